"""Small problems in version 2 of PEtab, whose answers have closed forms."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import stats

from t4exp.errors import InputError, SolverError
from t4exp.fitting.parameters import Choices
from t4exp.fitting.petab.fit import fit_petab
from t4exp.fitting.petab.reader import read_petab
from t4exp.fitting.result import Effort

MODEL = "A' = supply - k*A; A = 2; k = 1; supply = 0"
HEADERS = {
    "parameter": "parameterId lowerBound upperBound nominalValue estimate"
    " priorDistribution priorParameters",
    "condition": "conditionId targetId targetValue",
    "experiment": "experimentId time conditionId",
    "observable": "observableId observableFormula noiseFormula noiseDistribution"
    " observablePlaceholders noisePlaceholders",
    "measurement": "observableId experimentId time measurement"
    " observableParameters noiseParameters",
}
ROWS = {
    "parameter": ["k 0.01 100 0.5 false"],
    "condition": ["fed supply 3", "starved supply 0", "dosed A A+10"],
    "experiment": ["e 0 starved"],
    "observable": ["obs A 0.1"],
    "measurement": ["obs e 1 1.2", "obs e 2 0.8"],
}
DECAYED = 2 * np.exp(-0.5 * np.array([1, 2]))


def fit(starts=0, model=MODEL, **rows):
    Path("model.ant").write_text(model)
    index = {"format_version": "2.0.0"}
    index["model_files"] = {"model": {"location": "model.ant", "language": "sbml"}}
    for kind, own in (ROWS | rows).items():
        Path(f"{kind}.tsv").write_text("\n".join([HEADERS[kind], *own]).replace(" ", "\t"))
        index[f"{kind}_files"] = [f"{kind}.tsv"]
    Path("problem.yaml").write_text(yaml.dump(index))
    return fit_petab(read_petab("problem.yaml", Choices()), Effort(starts, True, "none", 0))


def read_at(*times, experiment="e"):
    return [f"obs {experiment} {time} 1" for time in times]


def log_likelihood(found):
    return found.problem.readings.log_likelihood(found.expected)


def relaxed(start, steady, time):
    return steady + (start - steady) * np.exp(-0.5 * time)


def test_each_period_goes_on_from_the_last_and_keeps_what_it_does_not_set():
    experiments = ["e 0 fed", "e 2 dosed", "e 3 starved", "other 1 fed"]
    measurements = [*read_at(1, 2, 2.5, 5), *read_at(2, experiment="other")]
    dosed = relaxed(2, 6, 2) + 10
    exact = [relaxed(2, 6, 1), dosed, relaxed(dosed, 6, 0.5), relaxed(relaxed(dosed, 6, 1), 0, 2)]
    found = fit(experiment=experiments, measurement=measurements)
    assert found.expected.mean == pytest.approx([*exact, relaxed(2, 6, 1)], rel=1e-6)


@pytest.mark.parametrize("k", [1e-6, 0.5, 1e3])
def test_a_steady_start_is_reached_however_long_it_takes(k):
    experiments = ["e -inf fed", "e 0 starved"]
    found = fit(parameter=[f"k 0 1e4 {k} false"], experiment=experiments, measurement=read_at(0, 1))
    assert found.expected.mean == pytest.approx([3 / k, 3 / k * np.exp(-k)], rel=1e-6, abs=1e-9)


def test_the_clock_runs_on_towards_a_steady_reading():
    model = "A' = supply*time/(1 + time) - k*A; A = 2; k = 1; supply = 0"
    found = fit(model=model, experiment=["e 0 fed"], measurement=read_at("inf"))
    assert found.expected.mean == pytest.approx([6], rel=1e-5)


def test_a_start_that_grows_for_ever_is_not_steady():
    with pytest.raises(SolverError, match="no steady state"):
        fit(parameter=["k 0 1 0 false"], experiment=["e -inf fed", "e 0 starved"])


def test_each_measurement_fills_its_placeholders():
    found = fit(
        parameter=[*ROWS["parameter"], "gain 0 9 4 false", "spread 0 9 0.3 false"],
        observable=["obs scale*A+offset 2*sd normal scale;offset sd"],
        measurement=["obs e 1 5 gain;0.5 0.1", "obs e 2 6 3;gain spread"],
    )
    exact = stats.norm(DECAYED * [4, 3] + [0.5, 4], [0.2, 0.6]).logpdf([5, 6]).sum()
    assert log_likelihood(found) == pytest.approx(exact, rel=1e-6)


def test_log_normal_noise_has_its_density():
    exact = stats.lognorm(0.1, 0, DECAYED).logpdf([1.2, 0.8]).sum()
    assert log_likelihood(fit(observable=["obs A 0.1 log-normal"])) == pytest.approx(exact)


def test_a_normal_prior_gives_the_conjugate_posterior():
    parameters = [*ROWS["parameter"], "offset -10 10 0 true normal 1;0.2"]
    found = fit(starts=1, parameter=parameters, observable=["obs A+offset 0.1"])
    precision = 2 / 0.1**2 + 1 / 0.2**2
    mean = (([1.2, 0.8] - DECAYED).sum() / 0.1**2 + 1 / 0.2**2) / precision
    assert found.value_of("offset") == pytest.approx(mean, rel=1e-4)
    assert found.ends[:, 1] == pytest.approx(stats.norm(mean, precision**-0.5).interval(0.9), 1e-3)


def test_a_target_that_is_set_twice_at_once_is_refused():
    with pytest.raises(
        InputError, match=r"condition\.tsv, row 3, targetId: .* set twice at time 0"
    ):
        fit(experiment=["e 0 fed", "e 0 starved"])
