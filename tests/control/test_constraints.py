import numpy as np
import pytest

from t4exp import Advisor, run, simulate
from t4exp.control.budget import water_level
from tests.support import LAB_LOG, antimony, experiment_of

pytestmark = pytest.mark.filterwarnings("ignore:A constraint", "ignore:setpoint .* lies beyond")

TANK = "y' = (gain*u - y)/2; y = 0; u = 0; gain = 10"
DRAIN = "y' = (10 - gain*u - y)/2; y = 10; u = 0; gain = 10"
EXACT = ("uncertainty=none", "assumed.actuator.gain_error_max=0")


def mpc_on(text, *keys):
    return simulate(*antimony(text, "controller=mpc", "setpoint=5", "horizon_h=24", *keys))


def shortage(text, *keys):
    steps = "+uncertainty.steps.gain=[[12,0.3],[24,3.33333]]"
    return mpc_on(text, steps, "horizon_h=40", *keys)


def test_water_filling_cuts_the_highest_wishes_to_one_level():
    wanted = np.tile([1.0, 5.0, 3.0], (3, 1))
    levels = water_level(wanted, np.array([1.0, 1.0, 2.0]), np.array([13.0, 11.0, 7.0]))
    assert levels.tolist() == [np.inf, 4, 2]


@pytest.mark.parametrize("period_h", ["null", 0.5, 5.5, 100])
def test_mpc_spends_a_short_budget_and_no_more(period_h):
    budget = 0.3 * (24 if period_h in ("null", 100) else period_h)
    keys = [f"constraints.dose_max={budget}", f"constraints.dose_period_h={period_h}"]
    metrics = mpc_on(TANK, *EXACT, *keys).metrics
    assert metrics["constraint_broken"] == 0
    assert metrics["dose"] == pytest.approx(0.3 * 24, rel=0.03)


def test_a_budget_that_suffices_changes_nothing():
    falling = "setpoint=[[0,8],[8,2]]"
    free = mpc_on(TANK, *EXACT, falling).metrics
    bound = mpc_on(TANK, *EXACT, falling, f"constraints.dose_max={1.2 * free['dose']}").metrics
    assert bound["true_iae"] == pytest.approx(free["true_iae"], rel=0.01)


def test_the_budget_holds_under_bursts_with_any_stimulator_and_jitter():
    keys = ["constraints.dose_max=0.015", "constraints.dose_period_h=5", "horizon_h=20"]
    members = simulate("controller=mpc", "population=12", *keys).members
    assert 0.9 * 0.015 < members["peak_dose"].max() <= 0.015


def test_an_s_shaped_response_is_not_starved_throughout():
    budget = ["constraints.dose_max=0.08", "horizon_h=40", *EXACT]
    even = simulate("controller=open_loop", "controller.amplitude=0.0103", *budget).metrics
    assert even["dose"] == pytest.approx(0.08, rel=0.03)
    assert simulate("controller=mpc", *budget).metrics["true_iae"] < 0.8 * even["true_iae"]


def test_advice_counts_what_was_applied_against_the_budget():
    keys = [*EXACT, "setpoint=9", "constraints.dose_max=4", "constraints.dose_period_h=10"]
    advisor = Advisor(*antimony(TANK, *keys))
    advisor.step(0.0)
    assert advisor.step(None, 3.5, applied=1.0, next_visit_h=7.5) == pytest.approx(0.5 / 4)


@pytest.mark.parametrize(("weight", "dose"), [(5, 12), (15, 0)])
def test_mpc_gives_a_dose_only_if_that_is_worth_its_weight(weight, dose):
    metrics = mpc_on(TANK, *EXACT, f"controller.dose_weight={weight}").metrics  # It buys 10.
    assert metrics["dose"] == pytest.approx(dose, abs=1)


@pytest.mark.parametrize(
    ("text", "bound"),
    [(TANK, "ceiling=4"), (TANK, "floor=6"), (DRAIN, "ceiling=4"), (DRAIN, "floor=6")],
)
def test_a_bound_wins_over_the_target_whichever_way_the_input_drives(text, bound):
    metrics = mpc_on(text, "uncertainty=none", f"constraints.{bound}", "metrics.from_h=8").metrics
    assert metrics["constraint_broken"] == 0
    assert abs(metrics["true_final_error"]) < 1.7


def test_mpc_sees_a_falling_ceiling_coming():
    metrics = mpc_on(TANK, "uncertainty=none", "constraints.ceiling=[[0,8],[12,3]]").metrics
    assert metrics["constraint_broken"] == 0
    assert metrics["true_peak"] > 4.9


def test_a_floor_is_not_rushed_to_at_the_start():
    metrics = simulate("controller=mpc", "constraints.floor=22", "horizon_h=12").metrics
    assert metrics["true_overshoot_pct"] < 20


def test_a_recovery_stays_near_the_ceiling_only_because_it_is_awaited():
    def peak(*keys):
        return shortage(TANK, "constraints.ceiling=5.5", *keys).metrics["true_peak"]

    assert peak("controller.recovery_slack=0") <= 5.5
    assert peak() < 1.1 * 5.5 < peak("controller.recovery_h=0")


def test_the_floor_of_a_plant_that_the_input_lowers_is_guarded_likewise():
    assert shortage(DRAIN, "constraints.floor=4.5").metrics["true_trough"] > 0.9 * 4.5


def test_the_filter_forgets_a_shortage_that_has_passed():
    def iae(*keys):
        return shortage(TANK, "metrics.from_h=28", *keys).metrics["true_iae"]

    assert iae() < 0.8 * iae("controller.recovery_h=0")


def test_a_members_result_does_not_depend_on_who_else_awaits_a_recovery():
    keys = ["constraints.ceiling=5.5", "uncertainty.sensor.outlier_probability=0.2"]
    together = shortage(TANK, *keys, "population=3", "horizon_h=26").members["true_iae"]
    assert shortage(TANK, *keys, "member=2", "horizon_h=26").metrics["true_iae"] == pytest.approx(
        together[2]
    )


@pytest.mark.slow
@pytest.mark.parametrize("parameter", ["alpha_I", "alpha_Tg", "alpha"])
def test_the_thyroid_comes_out_of_a_shortage(parameter):
    keys = ["controller=mpc", "constraints.ceiling=30", "population=16", "horizon_h=192"]
    steps = f"+uncertainty.steps.{parameter}=[[48,0.3],[96,3.3333]]"
    assert simulate(*keys, steps).metrics["true_peak_median"] < 34
    name = "true_time_in_band_pct_mean"
    usual = simulate(*keys, "metrics.from_h=144").metrics[name]
    assert simulate(*keys, steps, "metrics.from_h=144").metrics[name] > usual - 5


def test_any_controller_is_judged_and_told_first_for_how_long():
    keys = ["controller=open_loop", "controller.amplitude=1", "controller.ceiling=5", "horizon_h=4"]
    hours = 4 - 2 * np.log(2)
    first_words = f"^A constraint was broken: true y was above the ceiling of 5 for {hours:.2f} h"
    with pytest.warns(UserWarning, match=first_words):
        simulate(*antimony(TANK, "uncertainty=none", "setpoint=4", *keys))


def test_the_controllers_ceiling_binds_its_rivals_too():
    keys = ["controller=mpc", "controller.ceiling=30", "study.controllers=[on_off]"]
    report = run("study=compare", *keys, "population=2", "horizon_h=12", "figures=false")
    assert report.metrics["on_off.constraint_broken_mean"] == 1
    assert (
        experiment_of(*keys[:2]).constraints == experiment_of("constraints.ceiling=30").constraints
    )


def test_advice_says_first_that_a_constraint_is_broken():
    keys = ["constraints.ceiling=22", "constraints.dose_max=0.1", "study.fit_first=false"]
    first_words = r"^A constraint is broken: .* ceiling of 22 .* dose reaches 0\.224"
    with pytest.warns(UserWarning, match=first_words):
        report = run("study=advise", f"data={LAB_LOG}", "figures=false", *keys)
    assert report.metrics["next_amplitude"] == 0


def test_the_budget_holds_for_a_visit_that_is_a_little_late():
    keys = [*EXACT, "setpoint=9", "constraints.dose_max=0.7", "constraints.dose_period_h=2"]
    assert 1.4 * Advisor(*antimony(TANK, *keys)).step(0.0, next_visit_h=1.4) <= 0.7


def test_advice_says_first_that_the_budget_has_cut_it():
    keys = ["constraints.dose_max=0.25", "study.next_visit_h=104", "study.fit_first=false"]
    with pytest.warns(UserWarning, match="^The budget cuts the dose"):
        run("study=advise", f"data={LAB_LOG}", "figures=false", *keys)


@pytest.mark.parametrize("study", ["protocol", "stalled"])
def test_a_study_of_many_runs_says_first_that_a_constraint_was_broken(study):
    keys = ["controller=rapid", "constraints.ceiling=3", "population=2", "horizon_h=8"]
    with pytest.warns(UserWarning, match="^A constraint was broken: under "):
        run(f"study={study}", "figures=false", *keys)


@pytest.mark.parametrize("drive", ["u^8/(0.5^8 + u^8)", "piecewise(2*(u - 0.5), u > 0.5, 0)"])
def test_mpc_leaves_a_dead_zone_after_a_target_of_0(drive):
    plant = f"y' = (10*{drive} - y)/2; y = 0; u = 0"
    metrics = mpc_on(plant, "uncertainty=none", "setpoint=[[0,0],[14,5]]").metrics
    assert metrics["true_iae"] < 8  # With no input it is 50.


def test_a_lasting_loss_is_not_forgotten_while_the_input_is_off():
    keys = ["+uncertainty.steps.gain=[[10,0.5]]", "setpoint=[[0,4],[22,0],[40,4]]", "horizon_h=50"]
    awaiting = mpc_on(TANK, *keys, "metrics.from_h=38").metrics
    lasting = mpc_on(TANK, *keys, "metrics.from_h=38", "controller.recovery_h=0").metrics
    assert awaiting["true_iae"] < 1.05 * lasting["true_iae"]


def test_mpc_holds_a_target_far_beyond_the_span_that_the_plant_declares():
    well = ["plant.gamma_ext=3.5e-5", "plant.output_scale=0.004", "horizon_h=48"]
    assert simulate("controller=mpc", *well).metrics["true_time_in_band_pct"] > 80


@pytest.mark.parametrize(
    ("rate", "keys"),
    [
        ("gain*u - 1", ["constraints.ceiling=6"]),
        ("0.3*y - gain*u", ["setpoint=1", "constraints.floor=0.7"]),
        ("0.3*y^2 + gain*u - 1", ["setpoint=1"]),
    ],
    ids=["integrates", "unstable", "blows up"],
)
def test_a_plant_that_never_forgets_awaits_no_recovery(rate, keys):
    def iae(*more):
        plant = f"y' = {rate}; y = 1; u = 0; gain = 3"
        world = ["uncertainty=sensor", "+uncertainty.steps.gain=[[8,0.4]]", "horizon_h=16"]
        return mpc_on(plant, *world, *keys, *more).metrics["true_iae"]

    assert iae() == iae("controller.recovery_h=0")


@pytest.mark.parametrize("period_h", ["null", 12])
def test_the_budget_keeps_back_what_the_lowest_amplitude_will_need(period_h):
    s_shaped = "y' = (10*u^4/(0.5^4 + u^4) - y)/2; y = 0; u = 0"
    budget = 0.3 * (24 if period_h == "null" else period_h)
    keys = [f"constraints.dose_max={budget}", f"constraints.dose_period_h={period_h}"]
    metrics = mpc_on(s_shaped, *EXACT, "actuator.amplitude_min=0.2", *keys).metrics
    assert metrics["peak_dose"] == pytest.approx(budget)
