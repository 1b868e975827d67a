import numpy as np
import pytest

from t4exp.differences import linearised

TIMES = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(("central", "within"), [(False, 1e-3), (True, 1e-6)])
def test_the_jacobian_equals_the_exact_derivative_to_the_order_of_its_method(central, within):
    batches = []

    def decay(perturbations):
        batches.append(len(perturbations))
        height, rate = (perturbations + np.array([3, 0.5])).T[..., None, None]
        return height * np.exp(-rate * TIMES)

    value, jacobian = linearised(decay, np.array([-1e-3, 2e-4]), central)
    shape = np.exp(-0.5 * TIMES)
    assert value == pytest.approx(3 * shape, rel=1e-14)
    assert jacobian == pytest.approx(np.stack([shape, -3 * TIMES * shape], axis=-1), rel=within)
    assert batches == [5 if central else 3]


def test_a_lane_that_fails_spoils_only_its_own_column():
    def walled(perturbations):
        return np.where(perturbations[:, 0] > 0, np.nan, 2 * perturbations[:, 1])

    _, jacobian = linearised(walled, np.ones(2))
    assert jacobian == pytest.approx([np.nan, 2], nan_ok=True)
