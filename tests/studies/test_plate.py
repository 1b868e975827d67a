"""The daily job: an export and a file of doses in, the next doses out."""

from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from t4exp import InputError
from t4exp.benchmark.fits import write_log
from t4exp.output.files import write_csv
from t4exp.simulation.loop import Bench
from tests.fitting import tanks
from tests.support import CASES, TANK, antimony, column, experiment_of, rows_of, run_job

WELLS = ["A1", "A2", "A3", "B1", "B2", "B3"]
PLANT = (
    "plant=expression",
    "actuator=hold",
    "actuator.window_min=60",
    "actuator.amplitude_max=1",
    "setpoint=50",
)
FILES = ("study=advise", "data=export.csv", "log.doses=doses.csv", "log.blanks=[H12]")


def run_plate(hours, *overrides):
    """Read, advise and dose once an hour, through the files alone. Return the true levels."""
    bench = Bench(experiment_of(*PLANT, "controller=mpc"), np.arange(len(WELLS)))
    export = [f"Time,T° 600,{','.join(WELLS)},H12"]
    Path("doses.csv").write_text("time_h,culture,amplitude\n")
    with Path("doses.csv").open("a") as doses:
        doses.writelines(f"-1,{well},0\n" for well in WELLS)
    for hour in range(hours):
        background = 5 + 0.5 * hour
        readings = [*(bench.read()[0].value - bench.cultures["sensor_bias"])[:, 0], 0]
        export.append(f"{hour}:00:00,37," + ",".join(f"{x + background:.4f}" for x in readings))
        Path("export.csv").write_text("Reader,test\n\n" + "\n".join(export), encoding="utf-8")
        run_job("advice", *PLANT, *FILES, *overrides)
        with Path("doses.csv").open("a") as doses:
            doses.write(Path("advice/next_doses.csv").read_text())
        bench.stimulate(column(rows_of("advice/next_doses.csv"), "amplitude")[:, None])
    return bench.level[:, 0]


@pytest.mark.long
def test_a_plate_that_is_driven_through_its_files_for_a_day_reaches_the_target():
    assert run_plate(24) == pytest.approx([50] * len(WELLS), rel=0.08)


def test_each_well_gets_the_dose_that_it_would_get_alone():
    run_plate(5)
    together = run_job("all", *PLANT, *FILES)
    for well in WELLS[::2]:
        alone = run_job("one", *PLANT, *FILES, f"log.only=[{well}]")
        assert alone["next_amplitude"] == together[f"{well}.next_amplitude"]


def test_the_report_opens_on_the_plate_and_says_why_a_well_needs_a_look():
    run_plate(7)
    *lines, last = Path("export.csv").read_text(encoding="utf-8").splitlines()
    cells = last.split(",")
    cells[3] = "-40"
    Path("export.csv").write_text("\n".join([*lines, ",".join(cells)]), encoding="utf-8")
    run_job("advice", *PLANT, *FILES, "figures=true", "study.fit_first=false")
    report = Path("advice/report.html").read_text(encoding="utf-8")
    assert report.index("<img") < report.index("<table") < report.index("readings do not fit")
    assert "Treat this with care for A2" in report


def test_a_plant_that_is_far_from_the_plate_is_fitted_first():
    truths = [{"alpha": 150.0}] * 6
    write_log(Path("log.csv"), [*PLANT, "horizon_h=12"], truths, seed=0)
    found = run_job("advice", *PLANT, "study=advise", "data=log.csv", "setpoint=200")
    assert all(found[f"W{number}.readings_fit_model"] for number in range(1, 7))
    fitted = ("plant=advice/plant.yaml", "uncertainty=advice/uncertainty.yaml")
    again = run_job("again", *fitted, "study=advise", "data=log.csv", "setpoint=200")
    assert again["W1.next_amplitude"] == pytest.approx(found["W1.next_amplitude"], abs=1e-3)


def test_after_a_first_fit_wells_that_differ_each_get_the_dose_that_holds_them():
    gains = 4 * np.array([2, 2.4, 2.8, 3.2, 3.7, 4.3])
    amplitudes = np.append(tanks.AMPLITUDES[:16], np.zeros(16))
    holding = (0.3 * 20 - 1) / gains
    wells = {}
    for number, gain in enumerate(gains):
        amplitudes[16:] = holding[number]
        readings = tanks.noisy(tanks.levels(amplitudes, gain), number)
        wells[f"A{number + 1}"] = (amplitudes.copy(), readings)
    tanks.write_wells(wells)
    Path("tank.ant").write_text(tanks.TANK)
    keys = ("study=advise", "plant=tank.ant", *tanks.ONE_LOOP, "data=log.csv", "setpoint=20")
    found = run_job("advice", *keys)
    assert "fitted to this log first" in tanks.report("advice")
    assert [found[f"{well}.next_amplitude"] for well in wells] == pytest.approx(holding, rel=0.05)


@pytest.mark.parametrize("name", ["mixed", "days", "dotted"])
def test_the_spelling_of_its_times_does_not_change_the_dose(name):
    keys = antimony(
        (CASES / "zero_guess.ant").read_text(),
        *["plant.output=P", "plant.parameters.decay=0.9", "actuator.window_min=20", "setpoint=5"],
    )
    plain, other = (
        run_job("advice", *keys, "study=advise", f"data={CASES}/clock_{form}.csv")
        for form in ("plain", name)
    )
    assert other["next_amplitude"] == pytest.approx(plain["next_amplitude"], rel=1e-6)
    assert plain["next_amplitude"] == pytest.approx(0.4644, rel=0.02)


@pytest.mark.parametrize("dosed", [6, 1])
@pytest.mark.parametrize("spike", [0, 25])
def test_a_dead_well_sets_off_no_fit_and_is_not_trusted(spike, dosed):
    levels = 20 * (1 - np.exp(-0.5 * np.arange(8)))
    rows = [(hour, well, 0.5, level) for well in WELLS[:dosed] for hour, level in enumerate(levels)]
    rows += [(hour, well, 0, 0.01 * hour) for well in WELLS[dosed:] for hour in range(8)]
    rows += [(hour, "C1", 0.5, 0.1 * (-1) ** hour + spike * (hour == 4)) for hour in range(8)]
    write_csv(Path("log.csv"), ["time_h", "culture", "amplitude", "x"], rows)
    found = run_job("advice", *TANK, "study=advise", "data=log.csv")
    assert not Path("advice/plant.yaml").exists()
    assert (found["A1.advice_is_trusted"], found["C1.advice_is_trusted"]) == (1, 0)


@pytest.mark.parametrize(
    ("amplitudes", "gain"),
    [
        *(([1, 0.5, 0.25, 0.12, 0.06, 0], gain) for gain in (0.1, 3, 10)),
        *(([0.5, 0.5, *[0] * 6], gain) for gain in (0.1, 3, 10)),
        ([0.5, *[0] * 5], 10),
    ],
    ids=str,
)
def test_a_plant_that_is_far_off_is_fitted_though_few_wells_show_it(amplitudes, gain, monkeypatch):
    levels = 40 * gain * (1 - np.exp(-0.5 * np.arange(8)))
    rows = [
        (hour, f"A{well + 1}", amplitude, amplitude * level + 0.1 * (-1) ** hour)
        for well, amplitude in enumerate(amplitudes)
        for hour, level in enumerate(levels)
    ]
    write_csv(Path("log.csv"), ["time_h", "culture", "amplitude", "x"], rows)
    monkeypatch.setattr("t4exp.studies.advise.first_fit", Mock(side_effect=InputError("a fit")))
    with pytest.raises(InputError, match="a fit"):
        run_job("advice", *TANK, "study=advise", "data=log.csv")
