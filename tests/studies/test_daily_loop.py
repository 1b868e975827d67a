"""Advice from a lab's files: x' = 20 u - x / 2 is held at 20 by the dose 0.5."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import t4exp
from t4exp import InputError
from t4exp.config.compose import compose
from t4exp.output.drawing import draw
from t4exp.output.outcome import Figure, Panel, PlateMap
from t4exp.studies.base import Job
from tests.support import RECORDS, TANK, column, command, rows_of, run_job


def advise(data, *keys, folder="advice"):
    keys = [key.replace("@", f"{RECORDS}/") for key in (f"data={data}", *keys)]
    return run_job(folder, "study=advise", *TANK, *keys)


def report():
    return Path("advice/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("data", "keys", "dose", "hour"),
    [
        ("plate", ["log.doses=@doses_rows.csv"], 0.652, 7),
        ("diluted", ["log.doses=@doses_half.csv", "log.dilution=dilution"], 0.5, 12),
        ("medium_changed", ["log.doses=@doses_half.csv"], 1.0, 12),
        ("diluted_with_blank", ["log.dilution=dilution", "log.blanks=[H1]"], 0.5, 12),
        ("blank_starts_earlier", ["log.blanks=[H1]"], 0.5, 12),
    ],
)
def test_each_case_gets_its_dose(data, keys, dose, hour):
    advise(f"@{data}.csv", *keys)
    first = rows_of("advice/next_doses.csv")[0]
    assert (first["culture"], float(first["time_h"])) == ("A1", hour)
    assert float(first["amplitude"]) == pytest.approx(dose, abs=0.02)


def test_a_blank_that_stops_is_said_first():
    found = advise("@blank_stops.csv", "log.doses=@doses_one_well.csv", "log.blanks=[H1]")
    assert found["next_amplitude"] == pytest.approx(0.5, abs=0.05)
    assert 'class="caution">No blank was read near' in report()


def test_rows_that_await_their_results_count_as_in_a_log_made_by_hand():
    rows = [
        f"{row['Time (h)']},{0.1 if float(row['Time (h)']) < 10 else 1},{row['A1']}\n"
        for row in rows_of(RECORDS / "late.csv")
    ]
    Path("log.csv").write_text("time_h,amplitude,reading\n" + "".join(rows))
    by_hand = advise("log.csv")
    found = advise("@late.csv", "log.doses=@late_doses.csv")
    assert (found["A1.time_h"], found["A1.next_amplitude"]) == (12, by_hand["next_amplitude"])
    assert found["A1.output_estimate"] == pytest.approx(40 - 36.03 / math.e, rel=0.01)


def test_advice_says_how_old_its_reading_is_and_which_files_it_read():
    found = advise("@late.csv", "log.doses=@late_doses.csv")
    assert found["A1.reading_age_h"] == 3
    assert re.search("Treat this with care for A1: .* its last reading is 3 h old", report())
    assert re.search(r"<footer>.*late\.csv, late_doses\.csv", report())


def test_doses_keep_the_files_clock_and_all_doses_is_the_next_history():
    first = advise("@late_start.csv", "log.doses=@late_start_doses.csv", "log.start_h=4")
    assert column(rows_of("advice/next_doses.csv"), "time_h").tolist() == [12, 12]
    assert column(rows_of("advice/all_doses.csv"), "time_h").tolist() == [4, 4, 12, 12]
    keys = ("log.doses=advice/all_doses.csv", "log.start_h=4", "log.only=[A2]")
    again = advise("@late_start.csv", *keys, folder="again")
    assert again["next_amplitude"] == first["A2.next_amplitude"]
    assert rows_of("again/all_doses.csv") == rows_of("advice/all_doses.csv")


def test_all_doses_serves_under_the_keys_of_the_file_that_it_replaces():
    Path("given.csv").write_text(
        "Stunde;Probe;amplitude_V\n0;A1;0,4\n0;A2;0,4\n6;A1;0,5\n6;A2;0,5\n"
    )
    keys = ("log.amplitude=amplitude_V", "log.culture=Probe", "log.time=Stunde", "log.time_unit=h")
    first = advise("@plate.csv", "log.doses=given.csv", *keys)
    assert advise("@plate.csv", "log.doses=advice/all_doses.csv", *keys, folder="again") == first


def test_a_slip_in_a_key_is_refused_beside_all_doses_too():
    advise("@plate.csv", "log.doses=@doses_rows.csv")
    with pytest.raises(InputError, match=r"log\.ignore=A22"):
        advise("@plate.csv", "log.doses=advice/all_doses.csv", "log.ignore=A22", folder="again")


def test_a_log_that_ends_before_the_others_is_said_first():
    rows = [
        f"{hour},{well},0,0\n" for well, end in {"A1": 6, "A2": 3}.items() for hour in range(end)
    ]
    Path("log.csv").write_text("time_h,well,amplitude,reading\n" + "".join(rows))
    advise("log.csv")
    assert "The log ends early for A2" in report()


def test_each_culture_gets_the_dose_that_its_own_target_would_give_it_alone():
    Path("targets.csv").write_text(",1,2\nA,12,19\n")
    doses = "log.doses=@doses_rows.csv"
    together = advise("@plate.csv", doses, "log.targets=targets.csv")
    for well, target in {"A1": 12, "A2": 19}.items():
        alone = advise("@plate.csv", doses, f"log.only={well}", f"setpoint={target}")
        assert together[f"{well}.next_amplitude"] == alone["next_amplitude"]


def write_plate(hours, doses, gain=20, drift_per_h=0):
    """Each well has been given its dose from hour 0 on, and H1 is the blank."""
    levels = {well: 2 * gain * dose * (1 - np.exp(-hours / 2)) for well, dose in doses.items()}
    columns = [hours, *(own + drift_per_h * hours for own in (*levels.values(), 0))]
    header = f"time_h,{','.join(doses)},H1"
    np.savetxt("plate.csv", np.transpose(columns), "%.6f", ",", header=header, comments="")
    rows = [f"0,{well},{dose}\n" for well, dose in doses.items()]
    Path("doses.csv").write_text("time_h,culture,amplitude\n" + "".join(rows))
    return "plate.csv", "log.doses=doses.csv", "log.blanks=H1"


def test_own_targets_are_held_by_their_own_doses_in_a_schedule_that_becomes_the_history():
    Path("targets.csv").write_text(",1,2\nA,10,30\n")
    keys = (*write_plate(np.arange(17.0), {"A1": 0.25, "A2": 0.75}), "log.targets=targets.csv")
    advise(*keys, "study.plan=schedule", "study.next_visit_h=19")
    history = [row for row in rows_of("advice/all_doses.csv") if row["culture"] == "A2"]
    assert column(history, "time_h").tolist() == [0, 16, 17, 18]
    for row in rows_of("advice/all_doses.csv"):
        steady = {"A1": 0.25, "A2": 0.75}[row["culture"]]
        assert float(row["amplitude"]) == pytest.approx(steady, abs=0.01)


@pytest.mark.long
def test_a_dense_plate_with_a_drifting_blank_is_binned_fitted_and_advised_to_own_targets():
    """The true gain is 25, so a dose holds 50 times itself."""
    Path("targets.csv").write_text(",1,2\nA,10,30\n")
    keys = write_plate(np.linspace(0, 16, 2881), {"A1": 0.2, "A2": 0.6}, gain=25, drift_per_h=0.3)
    found = advise(*keys, "log.targets=targets.csv", "study.fit_first=true")
    doses = [found["A1.next_amplitude"], found["A2.next_amplitude"]]
    assert doses == pytest.approx([0.2, 0.6], abs=0.01)
    assert "averaged over 1 min" in report()


def test_a_well_that_is_at_its_target_by_the_next_visit_needs_no_look():
    found = advise(*write_plate(np.arange(7.0), {"A1": 0.4, "A2": 0.4}))
    assert found["A1.output_estimate"] < 16
    assert "Of 2 cultures, 0 need a look" in report()


def test_a_bolus_at_this_visit_is_said_first():
    Path("log.csv").write_text("time_h,amplitude,reading\n0,1,0\n1,1,12\n2,1,19\n")
    bolus = [key.replace("=hold", "=bolus") for key in TANK]
    run_job("advice", "study=advise", "data=log.csv", *bolus)
    assert "The log has a bolus at this visit already" in report()


def test_a_mapping_must_have_the_plants_names():
    with pytest.raises(InputError, match=r"log\.reading: maps y, but the plant has x"):
        advise("@plate.csv", "log.doses=@doses_one_well.csv", "log.reading={y:A1}")


def test_advice_does_not_replace_the_history_that_it_reads():
    advise("@plate.csv", "log.doses=@doses_rows.csv")
    before = Path("advice/all_doses.csv").read_bytes()
    with pytest.raises(InputError, match=r"all_doses\.csv"):
        advise("@plate.csv", "log.doses=advice/all_doses.csv")
    assert Path("advice/all_doses.csv").read_bytes() == before


def test_a_culture_with_no_target_needs_a_setpoint():
    Path("targets.csv").write_text("well,target\nA1,12\n")
    keys = [key for key in TANK if key != "setpoint=20"]
    log = {"doses": RECORDS / "doses_rows.csv", "targets": "targets.csv"}
    with pytest.raises(InputError, match="has none for A2"):
        t4exp.run("study=advise", *keys, data=RECORDS / "plate.csv", log=log)


def test_a_fit_refuses_targets():
    with pytest.raises(InputError, match=r"log\.targets: is for advice"):
        run_job("fit", "study=calibrate", *TANK, "data=log.csv", "log.targets=targets.csv")


def test_a_saved_config_keeps_a_logs_names_and_mappings():
    Path("log.csv").write_text("time_h,well,gain set,a.b\n0,1.1,1,5\n0,1.10,1,6\n0,1.10,2,7\n")
    keys = ("log.only=1.10", "log.where={gain set:1}", "log.reading={x:a.b}", "log.rows=[1,4]")
    run_job("first", "study=log", "data=log.csv", *keys)
    run_job("again", "first/config.yaml")
    for folder in ("first", "again"):
        (row,) = rows_of(f"{folder}/log_as_read.csv")
        assert (row["culture"], row["reading"]) == ("1.10", "6.0")


def test_a_fitted_bias_is_taken_off_once():
    rows = [f"{hour},0.5,{5 + 20 * (1 - math.exp(-hour / 2)):.3f},5" for hour in range(13)]
    Path("log.csv").write_text("\n".join(["time_h,amplitude,A1,H1", *rows, ""]))
    fit = (
        "study=calibrate",
        *TANK,
        "data=log.csv",
        "study.profiles=none",
        "study.fit=[k,sensor_bias]",
        "study.prior_bias_sd=50",
    )
    for folder, key in {"raw": "log.ignore=H1", "blanked": "log.blanks=H1"}.items():
        run_job(folder, *fit, key)
        fitted = [f"{group}={folder}/{group}.yaml" for group in ("plant", "uncertainty")]
        advice = ("advice", "study=advise", "data=log.csv", "setpoint=20", *fitted)
        assert run_job(*advice, "log.blanks=H1")["next_amplitude"] == pytest.approx(0.5, abs=0.02)
        assert ("is not taken off again" in report()) == (folder == "raw")
    run_job(*advice, "log.ignore=H1")
    assert "fitted to readings less their blanks" in report()


@pytest.mark.parametrize("name", ["1.10", "1_2", "NO", "007", "1e3", "true", "OD:600"])
def test_names_stay_as_typed(name):
    Path("keys.yaml").write_text(f"log:\n  only: [{name}]\n  reading:\n    x: {name}\n")
    typed = [f"log.only=[{name}]", f"log.reading={{x:{name}}}"]
    for config in map(compose, (typed, ["keys.yaml"])):
        assert (config["log"]["only"], config["log"]["reading"]) == ([name], {"x": name})
    assert compose([f"log.reading={{x:[{name},b],y:{name}}}"])["log"]["reading"] == {
        "x": [name, "b"],
        "y": name,
    }
    assert compose([f"log.blanks={name}"])["log"]["blanks"] == name


@pytest.mark.long
def test_a_name_with_a_comma_is_met_with_how_to_quote_it():
    ended = command("study=log", f"data={RECORDS}/comma_channel.txt", "log.channel=GFP:485,528")
    assert """quote it as 'log.channel="GFP:485,528"'""" in ended.stderr


def plate_of(names, *keys):
    cells = ",".join("" if name == "B3" else str(k + 1) for k, name in enumerate(names))
    Path("log.csv").write_text(f"time_h,{','.join(names)}\n0,{cells}\n1,{cells}\n")
    job = Job(compose(["study=log", "data=log.csv", *keys]), quiet=True)
    return job.run().figures["plate.png"]


def test_a_small_plate_shows_its_values_its_blanks_and_its_unread_wells():
    figure = plate_of(["A1", "A2", "B1", "B3"], "log.blanks=[A1]")
    (axes,) = draw(figure).axes
    assert sorted(filter(None, (text.get_text() for text in axes.texts))) == ["1", "2"]
    hatches = {wells.get_hatch(): len(wells.get_paths()) for wells in axes.collections}
    assert hatches == {None: 2, "....": 1, "xxxx": 1}


@pytest.mark.parametrize(
    ("names", "titles", "vessels"),
    [
        (["p_A1", "p_A2", "q_A1"], ["p: The last reading", "q: The last reading"], []),
        (
            ["P06", "P07", "wt", "mutant", "K12"],
            ["The last reading"],
            ["P06", "P07", "wt", "mutant", "K12"],
        ),
        (["R1", "R2"], ["The last reading"], ["R1", "R2"]),
    ],
)
def test_several_plates_and_plain_vessels_are_drawn_as_what_they_are(names, titles, vessels):
    panels = plate_of(names).panels
    assert [panel.title for panel in panels] == titles
    assert list(panels[0].marks[0].names) == vessels


def test_a_well_in_trouble_is_not_green():
    kinds = ["first", "second", "third", "fourth"]
    places = [(0, column) for column in range(4)]
    plate = PlateMap(["A"], 4, places, range(4), [""] * 4, (0, 3), kinds=kinds)
    (axes,) = draw(Figure("", [Panel("", "", [plate])])).axes
    colours = set(map(to_rgb, axes.collections[0].get_facecolor()))
    assert len(colours) == 4
    assert all(green <= red for red, green, _ in colours)
