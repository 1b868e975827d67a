import numpy as np
import pytest

from t4exp import ControllerError, simulate


class Scripted:
    """Gives 0.01, but at hour 6 whatever `answer` makes of the sample."""

    def __init__(self, answer):
        self.answer = answer

    def start(self, context):
        pass

    def step(self, sample):
        return self.answer(sample) if sample.time_h == 6 else 0.01


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda _: 1 / 0, r"raised ZeroDivisionError.*test_driver\.py, line"),
        (lambda _: np.nan, "returned NaN"),
        (lambda _: None, "returned None"),
        (lambda _: [0.01, 0.02], r"returned shape \(2,\)"),
        (lambda _: "high", "raised ValueError"),
    ],
)
def test_a_fault_names_the_controller_and_the_hour(answer, cause):
    with pytest.raises(ControllerError, match=f"controller Scripted, at hour 6, {cause}"):
        simulate(controller=Scripted(answer))


@pytest.mark.parametrize(("wanted", "applied"), [(5, 0.1), (-5, 0)])
def test_the_loop_enforces_the_actuators_bounds(wanted, applied):
    assert simulate(controller=Scripted(lambda _: wanted)).samples["amplitude"][3] == applied


def test_the_true_state_has_one_door():
    peeking = Scripted(lambda sample: 0.0 if sample.true_state is None else 0.05)
    assert simulate(controller=peeking).samples["amplitude"][3] == 0
    peeking.needs_true_state = True
    assert simulate(controller=peeking).samples["amplitude"][3] == 0.05


def test_a_controller_cannot_change_the_record():
    def vandal(sample):
        sample.reading[:] = 0
        sample.true_state[:] = 0
        return 0.01

    controller = Scripted(vandal)
    controller.needs_true_state = True
    changed = simulate(controller=controller)
    plain = simulate(controller=Scripted(lambda _: 0.01))
    assert changed.samples["t4_raw"].tolist() == plain.samples["t4_raw"].tolist()
