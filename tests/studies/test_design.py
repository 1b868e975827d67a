"""study=design, against closed forms and against the fits that it is for."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import t4exp
from t4exp import InputError
from t4exp.benchmark import designs
from t4exp.output.files import write_csv
from tests.fitting.tanks import (
    AMPLITUDES,
    ONE_LOOP,
    TANK,
    fit,
    levels,
    noisy,
    report,
    write_plate,
    write_wells,
)
from tests.fitting.test_channels import KEYS, PAIR
from tests.support import CASES, column, experiment_of, rows_of, run_job

EXACTLY = ("uncertainty=none", "uncertainty.sensor.noise_sd=0.1")
NOMINAL = {"basal": 0.5, "gain": 2, "decay": 0.2}


def design(*keys, model=TANK, folder="design"):
    Path("tank.ant").write_text(model)
    return run_job(folder, "study=design", "plant=tank.ant", *ONE_LOOP, "horizon_h=12", *keys)


def schedules(name="amplitude"):
    rows = rows_of("design/design.csv")
    return column(rows, name).reshape(len({row["culture"] for row in rows}), -1)


def information(amplitudes, assays=1):
    """Of the tank's logarithms, with the fit's prior."""
    jacobian = [
        levels(amplitudes, **NOMINAL | {name: value * np.exp(1e-6)}) - levels(amplitudes, **NOMINAL)
        for name, value in NOMINAL.items()
    ]
    scaled = np.array(jacobian) / 1e-6 / 0.1
    return (scaled * assays) @ scaled.T + np.eye(3) / 1.5**2


def test_a_design_on_two_levels_is_the_best_of_all_and_has_fishers_intervals():
    metrics = design(*EXACTLY, "horizon_h=10", "actuator.levels=[0,1]")
    (found,) = schedules()
    best = max(
        np.linalg.slogdet(information(own))[1] for own in itertools.product([0, 1], repeat=10)
    )
    assert np.linalg.slogdet(information(found))[1] == pytest.approx(best, abs=1e-3)
    assert metrics["log_determinant"] == pytest.approx(best, abs=0.01)
    sd = np.sqrt(np.diag(np.linalg.inv(information(found))))
    assert [metrics[f"log_sd.{name}"] for name in NOMINAL] == pytest.approx(sd, rel=0.01)
    of_step = np.exp((np.linalg.slogdet(information(np.ones(10)))[1] - best) / 3)
    assert metrics["step.d_efficiency"] == pytest.approx(of_step, rel=0.02)


def test_only_the_readings_of_the_protocol_count():
    protocol = ("protocol.read_every_h=3", "protocol.replicates=2", "horizon_h=13")
    metrics = design(*EXACTLY, *protocol, "study.hold_h=2")
    (found,) = schedules()
    assert len(found) == 12
    assert found[::2].tolist() == found[1::2].tolist()
    exact = np.linalg.slogdet(information(found, 2 * (np.arange(13) % 3 == 0)))[1]
    assert metrics["log_determinant"] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("cultures", [2, pytest.param(9, marks=pytest.mark.slow)])
def test_the_information_of_several_cultures_adds_up(cultures):
    metrics = design(*EXACTLY, f"study.cultures={cultures}", "horizon_h=6", "figures=true")
    total = sum(map(information, schedules())) - (cultures - 1) * np.eye(3) / 1.5**2
    assert len(schedules()) == cultures
    assert metrics["log_determinant"] == pytest.approx(np.linalg.slogdet(total)[1], abs=0.01)
    assert len(np.unique(schedules(), axis=0)) > 1


@pytest.mark.parametrize("keys", [[], ["actuator.levels=[0,0.5,1]"]])
def test_a_design_keeps_the_range_and_the_budget_in_drawn_cultures(keys):
    constraints = ("constraints.ceiling=6", "constraints.dose_max=2", "constraints.dose_period_h=4")
    metrics = design(*constraints, *keys)
    (found,) = schedules()
    experiment = experiment_of("design/config.yaml", "seed=5")
    cultures = experiment.cultures(np.arange(100))
    start = experiment.plant.initial_state(cultures)
    times_s = np.arange(721) * 60.0
    _, true = experiment.truth.one_loop.follow(cultures, start, times_s[:-1:60], found, times_s)
    assert 5.7 < true.max() < 6.3
    assert np.mean(true.max(axis=1) > 6) <= 0.03
    assert np.convolve(found, np.ones(4)).max() <= 2
    assert metrics["out_of_range_pct"] <= 3
    assert max(metrics[f"{name}.d_efficiency"] for name in ("step", "staircase", "random")) < 1


def test_a_budget_is_spent_as_well_as_any_schedule_on_the_levels_could():
    design(*EXACTLY, "horizon_h=10", "actuator.levels=[0,1]", "constraints.dose_max=2")
    allowed = [own for own in itertools.product([0, 1], repeat=10) if sum(own) <= 2]
    best = max(np.linalg.slogdet(information(own))[1] for own in allowed)
    assert np.linalg.slogdet(information(schedules()[0]))[1] == pytest.approx(best, abs=0.03)


@pytest.mark.parametrize("keys", [[], ["actuator.levels=[0,1e-4,1e-3,1e-2,0.1,1]"]])
def test_amplitudes_far_below_the_strongest_are_used_where_they_tell(keys):
    model = TANK.replace("gain*u", "gain*u^4/(half^4 + u^4)") + "; half = 1e-4"
    assert design(*EXACTLY, *keys, model=model)["log_sd.half"] < 0.05


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_budget_on_a_free_range_is_spent_no_worse_than_on_its_best_pulse(seed):
    design(*EXACTLY, "horizon_h=24", "constraints.dose_max=3", f"seed={seed}")
    pulses = [np.isin(np.arange(24) - first, range(3)) for first in range(22)]
    best = max(np.linalg.slogdet(information(own))[1] for own in pulses)
    assert schedules().sum() <= 3 + 1e-9
    assert np.linalg.slogdet(information(schedules()[0]))[1] > best - 0.03


def test_a_budget_for_short_periods_is_spent_no_worse_than_on_a_train_of_pulses():
    budget = ("constraints.dose_max=0.5", "constraints.dose_period_h=4")
    metrics = design(*EXACTLY, *budget, "horizon_h=24")
    trains = [0.5 * np.isin(np.arange(24) - first, [0, 4, 8]) for first in range(16)]
    train = max(np.linalg.slogdet(information(own))[1] for own in trains)
    assert metrics["log_determinant"] > train - 0.03
    assert design(*EXACTLY, "constraints.dose_max=0.0005")["step.d_efficiency"] <= 1


@pytest.mark.parametrize(
    "keys",
    [
        ["constraints.dose_max=0"],
        ["constraints.dose_max=1", "actuator=bolus", "actuator.amplitude_min=0.3"],
    ],
)
def test_the_usual_experiments_are_made_to_keep_any_budget(keys):
    metrics = design(*EXACTLY, *keys)
    assert "Weakened until" in report("design")
    assert "however weak" not in report("design")
    assert metrics["step.d_efficiency"] <= 1


def test_an_even_step_of_boluses_stays_even_and_a_barred_input_is_a_blind_spot():
    assert design(*EXACTLY, "actuator=bolus", "constraints.dose_max=2")["step.d_efficiency"] < 0.9
    design(*EXACTLY, "constraints.dose_max=0")
    assert "could say anything of gain" in report("design")


def test_a_range_that_cannot_be_kept_is_said_first():
    assert design("constraints.floor=3")["out_of_range_pct"] == 100
    assert "100% of the drawn cultures would leave the range" in report("design")
    assert design("constraints.floor=3", "metrics.from_h=4")["out_of_range_pct"] <= 3


def test_what_no_experiment_could_tell_apart_is_named():
    model = TANK.replace("gain*u", "pump*gain*u") + "; pump = 7; y' = -unseen*y; y = 0; unseen = 1"
    assert design(model=model)["blind_spots"] == 2
    assert "tell pump and gain apart: only their product shows" in report("design")
    assert "say anything of unseen" in report("design")
    assert design("study.hold=[pump,unseen]", model=model)["blind_spots"] == 0


def test_a_quiet_sensor_gives_no_information_along_a_ridge():
    model = TANK.replace("decay*x", "decay*q*q*q*x") + "; q = 1"
    metrics = design("uncertainty=none", "uncertainty.sensor.noise_sd=1e-4", model=model)
    assert metrics["log_sd.decay"] == pytest.approx(1.5 * 3 / np.hypot(1, 3), rel=0.01)
    write_wells({"A1": (AMPLITUDES, noisy(levels(), sd=1e-3))})
    fit(model=model)
    assert "cannot tell decay and q apart" in report()


def test_a_design_averages_over_a_held_value_that_is_uncertain():
    model = "x' = gain*u*exp(-u/peak) - x; x = 0; u = 0; gain = 2; peak = 0.3"
    sure = design(*EXACTLY, "study.fit=[gain]", model=model)
    assert np.median(schedules()) == pytest.approx(0.3, abs=0.03)
    unsure = design(*EXACTLY, "study.fit=[gain]", "+uncertainty.parameters.peak=0.9", model=model)
    assert unsure["log_sd.gain"] > 1.2 * sure["log_sd.gain"]


def test_earlier_data_is_built_on_and_the_fit_to_both_has_the_promised_intervals():
    wells = write_plate([3], dosed=1)
    earlier = fit("study.profiles=none")
    metrics = design("data=log.csv", "horizon_h=32")
    rows = {(row["experiment"], row["name"]): row for row in rows_of("design/intervals.csv")}
    assert float(rows["before", "gain"]["value"]) == earlier["plant.parameters.gain"]

    (found,) = schedules()
    doses = [["A1", hour, own] for hour, own in enumerate(wells["A1"][0].tolist())]
    doses += [["new", hour, own] for hour, own in enumerate(found.tolist())]
    write_csv(Path("doses.csv"), ["culture", "time_h", "amplitude"], doses)
    series = {"A1": wells["A1"][1], "new": noisy(levels(found), 9)}
    readings = [[name, hour, x] for name, own in series.items() for hour, x in enumerate(own)]
    write_csv(Path("log.csv"), ["culture", "time_h", "reading"], readings)
    both = fit("log.doses=doses.csv")
    noise = "uncertainty.sensor.noise_sd"
    for name in NOMINAL:
        low, high = (both[f"plant.parameters.{name}_{end}"] for end in ("low", "high"))
        promised = metrics[f"log_sd.{name}"] * both[noise] / earlier[noise]
        assert np.log(high / low) / 2 / 1.645 == pytest.approx(promised, rel=0.1)


def test_a_value_in_which_earlier_cultures_differed_is_pinned_down_only_by_more_cultures():
    write_plate([2, 2.4, 2.8, 3.2, 3.7, 4.3])
    spread = fit()["spread_pct.gain"] / 100
    metrics = design("data=log.csv", "study.cultures=2", "horizon_h=8")
    assert metrics["log_sd.gain"] == pytest.approx(spread / np.sqrt(6 + 2), rel=0.02)


def test_a_design_of_several_channels_is_read_back_as_doses():
    Path("pair.ant").write_text(PAIR)
    run_job("design", "study=design", *KEYS, "horizon_h=10", "study.cultures=2", "figures=true")
    assert schedules("amplitude_v").max() == 50
    header = ["time_h", "culture", "x", "y"]
    rows = [
        [row["time_h"], row["culture"], row["expected_x"], row["expected_y"]]
        for row in rows_of("design/expected_readings.csv")
    ]
    write_csv(Path("log.csv"), header, [[float(t), c, float(x), float(y)] for t, c, x, y in rows])
    scoring = ("study=calibrate", "data=log.csv", "log.doses=design/design.csv", "study.starts=0")
    assert run_job("fit", *scoring, *KEYS)["fit_rmse"] < 0.01


@pytest.mark.parametrize("keys", [["actuator=bolus"], ["actuator.amplitude_min=-1"]])
def test_boluses_and_signed_inputs_are_used_to_their_ends(keys):
    metrics = design(*keys)
    assert (schedules().min(), schedules().max()) == (-1 if "min" in keys[0] else 0, 1)
    assert metrics["random.d_efficiency"] < 0.9


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("study.fit=[gian]", "no value gian.*did you mean gain"),
        ("study.fit=[]", "takes 1 to 60 values"),
        ("study.hold_h=1.5", "multiple of the window"),
        ("horizon_h=0.5", "the last reading must come after"),
        (f"data={CASES}/fits/deep_decay/problem.yaml", "not on a PEtab problem"),
    ],
)
def test_keys_that_make_no_sense_are_refused(key, message):
    with pytest.raises(InputError, match=message):
        design(key)
    assert not Path("design").exists()


@pytest.mark.slow
def test_the_thyroids_design_is_worth_more_than_twice_the_cultures():
    metrics = t4exp.run(study="design").metrics
    assert max(metrics[f"{name}.d_efficiency"] for name in ("step", "staircase", "random")) < 0.5


@pytest.mark.parametrize(
    "seed", [100, *(pytest.param(k, marks=pytest.mark.slow) for k in range(101, 110))]
)
def test_a_design_is_as_good_as_a_plain_search(seed, tmp_path):
    assert designs.efficiency(seed, tmp_path) > 0.95


@pytest.mark.slow
def test_the_fits_scatter_as_the_thyroids_design_says(tmp_path):
    found = designs.scatter(100, 2027, tmp_path).values()
    for own in found:
        assert own.under_design == pytest.approx(own.predicted, rel=0.25)
        assert own.under_design < own.under_random_levels
