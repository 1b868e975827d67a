"""The Runge-Kutta method of the fast solver.

It is the L-stable, fourth-order ESDIRK part of ARK4(3)6L[2]SA, from Kennedy and Carpenter,
"Additive Runge-Kutta schemes for convection-diffusion-reaction equations" (2003).
"""

import numpy as np

from t4exp.settings import Array

STAGES = 6
DIAGONAL = 1 / 4
MATRIX = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 4, 1 / 4, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, 1 / 4, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4, 0, 0],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
            1 / 4,
            0,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ]
)
THIRD_ORDER_WEIGHTS = np.array(
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
)
EXPLICIT_PART = np.tril(MATRIX, -1)
ERROR_WEIGHTS = MATRIX[-1] - THIRD_ORDER_WEIGHTS


def _euler_weights() -> Array:
    """On a linear system, stage s is a weighted sum of 0, 1, ... 5 repeated implicit Euler steps.

    That form takes half the arithmetic. The weights follow from six values of y' = z·y.
    """
    shrink = np.array([-1.5, -1.0, -0.5, 0.5, 1.0, 1.5])  # the factor of one such step
    rates = (1 - 1 / shrink) / DIAGONAL
    stages = [np.linalg.solve(np.eye(STAGES) - z * MATRIX, np.ones(STAGES)) for z in rates]
    return np.linalg.solve(np.vander(shrink, increasing=True), stages).T.copy()


EULER_WEIGHTS = _euler_weights()
