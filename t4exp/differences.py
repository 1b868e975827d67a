"""Derivatives by finite differences, with all perturbations evaluated as one batch."""

from collections.abc import Callable

import numpy as np

from t4exp.settings import Array


def linearised(
    function: Callable[[Array], Array], steps: Array, central: bool = False
) -> tuple[Array, Array]:
    """Return a function's value at 0, of any shape, and its Jacobian (..., parameters).

    It maps perturbations (lanes, parameters) to outputs (lanes, ...). `steps` is (parameters,).
    """
    forward = np.diag(steps)
    moves = [forward, -forward] if central else [forward]
    outputs = function(np.vstack([np.zeros(len(steps)), *moves]))
    with np.errstate(all="ignore"):  # A lane that fails spoils only its own column.
        ahead, behind = np.split(outputs[1:], 2) if central else (outputs[1:], outputs[0])
        return outputs[0], np.moveaxis(ahead - behind, 0, -1) / (len(moves) * steps)
