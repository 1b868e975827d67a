from pathlib import Path

import numpy as np
import pytest

from t4exp import InputError, simulate
from t4exp.analysis.tuning import measure_batched
from t4exp.config.compose import compose
from t4exp.studies.base import Job
from t4exp.studies.parts.search_space import experiment_with
from tests.support import QUICK, experiment_of, run_job


def test_fixed_pid_is_tuned_with_no_more_arguments():
    tuned = run_job("out", "study=tune", "controller=fixed_pid", "uncertainty=none", "figures=true")
    run = simulate("out/tuned.yaml")
    assert run.metrics["true_iae"] == tuned["objective"] <= 330
    assert run.metrics["true_overshoot_pct"] <= 10
    assert run.samples["kp"][0] == tuned["controller.kp"]


@pytest.mark.parametrize("method", ["differential_evolution", "nelder_mead"])
def test_cvar_of_a_nested_key_is_reported_on_members_that_it_did_not_train_on(method):
    settings = f"method={method} statistic=cvar cvar_quantile=0.5 max_overshoot_pct=null"
    settings += " candidates=5 generations=1 holdout_members=6"
    tuned = run_job(
        "out",
        "study=tune",
        "controller=apid",
        "population=4",
        "+study.bounds.adapt.ki.step_max=[1e-7,1e-6]",
        *(f"study.{s}" for s in settings.split()),
    )
    held_out = simulate("out/tuned.yaml", population=10).members["true_iae"][4:]
    assert 1e-7 <= tuned["controller.adapt.ki.step_max"] <= 1e-6
    assert tuned["objective"] == pytest.approx(np.sort(held_out)[3:].mean())
    assert tuned["objective"] < tuned["start_objective"]


def test_batched_candidates_equal_separate_runs():
    keys = [
        "kp",
        "lock.k_lock",
        "risk.cvar_quantile",
        "filter.reading_weight",
        "cost.overshoot_weight",
    ]
    candidates = [
        dict(zip(keys, values, strict=True))
        for values in ([1e-3, 4e-4, 0.5, 0.6, 1.0], [3e-3, 9e-4, 0.9, 0.2, 5.0])
    ]
    batched = measure_batched(experiment_of(), candidates, np.arange(3))["true_iae"]
    for row, candidate in zip(batched, candidates, strict=True):
        alone = simulate(*(f"controller.{k}={v}" for k, v in candidate.items()), population=3)
        assert row == pytest.approx(alone.members["true_iae"])


@pytest.mark.parametrize(
    ("bounds", "cause"), [("kq=[0,1]", "must be one of kp"), ("kp=[2,1]", "low < high")]
)
def test_bad_bounds_are_refused_by_name(bounds, cause):
    with pytest.raises(InputError, match=rf"study\.bounds\.k.*{cause}"):
        run_job("out", "study=tune", f"+study.bounds.{bounds}")


BRIEF = ("study=tune", "controller=open_loop", "horizon_h=12", "study.candidates=5")


def tuning(*overrides):
    job = Job(compose([*QUICK, *BRIEF, *overrides]), quiet=True)
    job.check()
    return job.run()


def test_a_tuning_that_finds_nothing_better_says_so_first_and_its_members_are_remembered():
    keys = ("population=3", "study.holdout_members=3", "study.generations=1")
    outcome = tuning(*keys, "+study.bounds.amplitude=[0.001,0.002]")
    assert outcome.shown[0].startswith("The tuning found nothing better")
    Path("tuned.yaml").write_text(outcome.files["tuned.yaml"])
    with pytest.warns(UserWarning, match="was tuned on 3 of these 5 members"):
        simulate("tuned.yaml", population=5)
    assert "tuned on" not in simulate("tuned.yaml", population=5, seed=1)._outcome.caution


def test_the_actuators_rest_is_tuned_within_the_constraints_on_a_target_with_no_step():
    keys = ("uncertainty=none", "study.generations=4", "+study.bounds.rest_share=[0.1,0.9]")
    outcome = tuning(*keys, "setpoint=25+t/10", "constraints.dose_max=0.035")
    assert outcome.metrics["actuator.rest_share"] > 0.5
    assert 0.031 < outcome.metrics["dose_mean"] <= 0.035
    assert "With no overshoot to cap, study.max_overshoot_pct has no effect." in outcome.blocks


@pytest.mark.parametrize("controller", ["mpc", "smith", "rapid"])
def test_the_default_ranges_hold_the_start_and_only_what_the_controller_takes(controller):
    job = Job(compose(["study=tune", f"controller={controller}"]))
    dimensions = job.study.dimensions(job)
    assert all(own.value(own.start_place()) == own.start for own in dimensions)
    for place in (0, 0.37, 1):
        assert experiment_with(job, {own.key: own.value(place) for own in dimensions})
