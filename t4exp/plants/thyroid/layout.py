"""The columns of a state. The N delay stages lie between the promoter and NKX2.1, which is last."""

from typing import Any

MAX_STAGES = 100
IODIDE, T4_INTERNAL, THYROGLOBULIN, T4, PROMOTER, FIRST_STAGE = range(6)
NKX = -1

# Those that may differ between members. N fixes the size of the state, so it may not.
PARAMETERS = (
    "alpha1",
    "K",
    "n",
    "gamma1",
    "a",
    "alpha",
    "beta",
    "c",
    "kappa",
    "K2",
    "h",
    "alpha_I",
    "gamma_I",
    "alpha_Tg",
    "gamma_Tg",
    "gamma_int",
    "omega",
    "gamma_ext",
)

# In compiled code, one record of a NumPy structured array. Python's types cannot name its fields.
Record = Any
