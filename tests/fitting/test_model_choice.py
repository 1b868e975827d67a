"""Sweeps over models."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from t4exp.analysis.model_choice import Candidate, Verdict, compared, p_value_of
from t4exp.app.sweep_models import FittedJob, ranking_blocks
from tests.fitting.tanks import AMPLITUDES, HOURS, ONE_LOOP, TANK, fit, levels, noisy, write_wells
from tests.fitting.test_petab_holdout import fit_problem, write_problem
from tests.support import QUICK, command

MODELS = {
    "right": TANK,
    "saturating": TANK.replace("gain*u", "gain*u/(half + u)") + "; half = 50",
    "bent": TANK.replace("gain*u", "gain*u^1.15"),
    "squared": TANK.replace("gain*u", "gain*u*u"),
}
ERRORS = np.random.default_rng(0).normal(size=40)
NONE = np.zeros(40, bool)


def test_independent_differences_get_students_test():
    differences = ERRORS + 0.3
    exact = stats.ttest_1samp(differences, 0).pvalue
    assert p_value_of(differences, np.zeros(40, int)) == pytest.approx(exact)
    assert p_value_of(np.sort(differences), np.zeros(40, int)) > 5 * exact


@pytest.mark.parametrize(
    ("rival", "verdict"),
    [
        (Candidate(2, 1, ERRORS), Verdict.UNDECIDED),
        (Candidate(12, 1, ERRORS), Verdict.WORSE),
        (Candidate(2, 1, 3 * ERRORS), Verdict.WORSE),
        (Candidate(2, 1, 1.01 * ERRORS), Verdict.UNDECIDED),
        (Candidate(12, 1, ERRORS / 3), Verdict.CONFLICT),
    ],
)
def test_either_judge_may_tell_models_apart(rival, verdict):
    assert compared(Candidate(0, 1, ERRORS), rival, ~NONE, np.arange(40)).verdict == verdict


def test_streaks_weaken_the_evidence_of_aic():
    first, rival = (Candidate(aic, 30, ERRORS) for aic in (0, 90))
    assert compared(first, rival, ~NONE, np.arange(40)).aic_above == 3


def fitted_jobs(*names, keys=()):
    return [
        FittedJob(name, Path(name), fit(*keys, model=MODELS[name], folder=name)) for name in names
    ]


@pytest.mark.parametrize("spike", [0, 3])  # which only a good fit takes for an outlier
def test_the_right_model_is_told_from_a_wrong_one_but_not_from_one_that_holds_it(spike):
    write_wells({"A1": (AMPLITUDES, noisy(levels()) + spike * (HOURS == 9))})
    verdict, table, _ = ranking_blocks(fitted_jobs("squared", "saturating", "right"))
    assert [row[0] for row in table.rows] == ["right", "saturating", "squared"]
    assert "cannot tell it from saturating. The data tell it from squared" in verdict

    jobs = [*fitted_jobs("right"), *fitted_jobs("squared", keys=["study.holdout_share=0.5"])]
    assert list(ranking_blocks(jobs)) == [
        "Fits whose readings or hold-outs differ are not ranked against each other."
    ]


def test_a_model_gains_nothing_by_calling_what_a_rival_explains_outliers():
    readings = noisy(levels()) + 3 * np.isin(HOURS, [5, 14])
    write_wells({"A1": (AMPLITUDES, readings)})
    model = f"{TANK}; y := x + size*piecewise(1, abs(abs(time - 9.5) - 4.5) < 0.5, 0); size = 1"
    spiked = FittedJob(
        "spiked", Path("spiked"), fit("plant.output=y", model=model, folder="spiked")
    )
    (plain,) = fitted_jobs("right")
    verdict, table, _ = ranking_blocks([spiked, plain])
    assert "spiked ranks first, by AIC. The data tell it from right" in verdict
    chance = 1 / len(readings) / np.ptp(np.percentile(readings, [5, 95]))
    charged = [spiked.metrics["aic"], plain.metrics["aic"] - 2 * np.log(chance**2)]
    assert [row[3] for row in table.rows] == pytest.approx(charged)


def test_a_poor_model_that_keeps_the_outliers_does_not_change_how_the_others_rank():
    write_wells({"A1": (AMPLITUDES, noisy(levels()) + 1.2 * np.isin(HOURS, [10, 30]))})
    jobs = fitted_jobs("right", "bent", "squared")
    _, of_two, _ = ranking_blocks(jobs[:2])
    verdict, of_three, _ = ranking_blocks(jobs)
    assert "leave out different outliers" in verdict
    for alone, beside in zip(of_two.rows, of_three.rows, strict=False):
        assert alone[:3] + alone[4:] == pytest.approx(beside[:3] + beside[4:])
    assert of_three.rows[0][:3] == ("right", pytest.approx(jobs[0].metrics["holdout_rmse"]), 1)


def test_fits_to_a_petab_problem_are_ranked_on_its_held_out_condition():
    write_problem()
    held_out = "study.holdout_cultures=[high]"
    keys = {"held": ["study.hold=[decay]"], "free": []}
    jobs = [
        FittedJob(name, Path(name), fit_problem(held_out, *own, folder=name))
        for name, own in keys.items()
    ]
    verdict, table, _ = ranking_blocks(jobs)
    assert "free ranks first, by AIC. The data tell it from held" in verdict
    assert [row[1:5] for row in table.rows] == [
        (pytest.approx(job.metrics["holdout_rmse"]), rank, job.metrics["aic"], rank)
        for rank, job in enumerate(reversed(jobs), 1)
    ]


@pytest.mark.long
def test_a_sweep_over_plants_opens_with_their_ranking():
    write_wells({"A1": (AMPLITUDES, noisy(levels()))})
    for name, model in MODELS.items():
        Path(f"{name}.ant").write_text(model)
    keys = ("study=calibrate", "data=log.csv", "plant=squared.ant,right.ant", "seed=0,1")
    done = command("-m", *keys, *ONE_LOOP, *QUICK, "hydra.sweep.dir=sweep")
    assert done.returncode == 0, done.stderr
    assert "plant=right ranks first, by AIC." in Path("sweep/report.html").read_text("utf-8")


def test_a_model_that_only_predicts_better_is_second_by_aic_and_first_held_out():
    write_wells({"A1": (AMPLITUDES, noisy(levels()))})
    right, bent = fitted_jobs("right", "bent")
    bent = bent._replace(metrics=bent.metrics | {"aic": right.metrics["aic"] - 1})
    _, table, _ = ranking_blocks([right, bent])
    assert [(row[0], row[2], row[4]) for row in table.rows] == [("bent", 2, 1), ("right", 1, 2)]
