"""Plate readers' exports, files of doses, and the spellings of time."""

from datetime import datetime, time
from pathlib import Path

import openpyxl
import pytest

from t4exp import InputError
from t4exp.lab.entries import Needs
from t4exp.lab.keys import LogKeys
from t4exp.lab.reader import read_logs
from tests.support import real_data, rows_of, run_job

HOURS = [0, 1 / 6, 1 / 3]
READINGS = {"A1": [0.1, 0.2, 0.3], "A2": [0.4, 0.5, 0.6], "B1": [1, 2, 3], "B2": [4, 5, 6]}
EXPORTS = {
    "wells as columns": "Software\t3\nTime\t9:10:29 PM\n\nRead 1\n\nTime\tT° 600\tA1\tA2\tB1\tB2\n"
    "0:00:00\t30\t0.1\t0.4\t1\t4\n0:10:00\t30\t0.2\t0.5\t2\t5\n0:20:00\t30\t0.3\t0.6\t3\t6\n"
    "0:00:00\n0:00:00\n\nResults\n\t1\t2\nA\t7\t8\nB\t9\t10\n",
    "cut in two": "600\nTime;A01;A02\n0:00:00;0,1;0,4\n0:10:00;0,2;0,5\n0:20:00;0,3;0,6\n\n"
    "600\nTime;B01;B02\n0:00:00;1;4\n0:10:00;2;5\n0:20:00;3;6\n",
    "cycles as rows": "Cycle Nr.,Time [s],Temp. [°C],A1,A2,B1,B2\n"
    "1,0,37,0.1,0.4,1,4\n2,600,37,0.2,0.5,2,5\n3,1200,37,0.3,0.6,3,6\n\nEnd Time:,2026-01-01\n",
    "a duration": "UNIX Timestamp,Duration (Minutes),A1,A2,B1,B2\n"
    "1700000000,0,0.1,0.4,1,4\n1700000600,10,0.2,0.5,2,5\n1700001200,20,0.3,0.6,3,6\n",
    "wells as rows": "OD\nCycle Nr.,1,2,3\nTime [s],0,600,1200\nTemp. [°C],36.9,37,37.1\n"
    "A1,0.1,0.2,0.3\nA2,0.4,0.5,0.6\nB1,1,2,3\nB2,4,5,6\n",
    "with contents": "Well,Content,Raw,Raw,Raw\n,Time,0 h ,0 h 10 min,0 h 20 min\n"
    "A01,X1,0.1,0.2,0.3\nA02,X2,0.4,0.5,0.6\nB01,X3,1,2,3\nB02,X4,4,5,6\n",
    "letter and number": "Row,Col,Content,Raw,Raw,Raw\n,,Time [min],0,10,20\n"
    "A,1,X,0.1,0.2,0.3\nA,2,X,0.4,0.5,0.6\nB,1,X,1,2,3\nB,2,X,4,5,6\n",
    "plates beside times": "##BLOCKS= 1\n\tTemperature\t1\t2\n0:00\t37\t0.1\t0.4\n\t\t1\t4\n\n"
    "10:00\t37\t0.2\t0.5\n\t\t2\t5\n\n20:00\t37\t0.3\t0.6\n\t\t3\t6\n~End\n",
    "plates under titles": "Cycle 1 (0 min)\n,1,2\nA,0.1,0.4\nB,1,4\n\nCycle 2 (10 min)\n,1,2\n"
    "A,0.2,0.5\nB,2,5\n\nCycle 3 (20 min)\n,1,2\nA,0.3,0.6\nB,3,6\n",
    "one long table": "well,time_min,reading\n"
    + "".join(f"{w},{10 * k},{x}\n" for w, own in READINGS.items() for k, x in enumerate(own)),
}
EXPORT = EXPORTS["wells as columns"]


def read(export, doses=None, **keys):
    Path("export.txt").write_text(export, encoding="utf-8")
    if doses:
        Path("doses.csv").write_text(doses)
        keys["doses"] = "doses.csv"
    return read_logs("export.txt", LogKeys(**keys), Needs(1.0, for_a_model=False))


def hours_of(*times, header="time", **keys):
    rows = "".join(f"{text};0;{k}\n" for k, text in enumerate(times))
    return read(f"{header};amplitude;reading\n{rows}", **keys).cultures[""].times_h


@pytest.mark.parametrize("form", EXPORTS)
def test_every_form_of_export_gives_the_same_wells(form):
    cultures = read(EXPORTS[form]).cultures
    assert {name: log.readings.tolist() for name, log in cultures.items()} == READINGS
    assert cultures["B2"].times_h == pytest.approx(HOURS)


def test_a_workbook_may_hold_times_and_durations_as_a_spreadsheet_does():
    book = openpyxl.Workbook()
    for row in (["Time", "A1", "A2"], [time(0, 5), 1, 2], [datetime(1900, 1, 1, 2), 3, "OVRFLW"]):
        book.active.append(row)
    book.save("export.xlsx")
    cultures = read_logs("export.xlsx", LogKeys(), Needs(for_a_model=False)).cultures
    assert cultures["A1"].times_h == pytest.approx([5 / 60, 26])
    assert cultures["A2"].readings.tolist() == [2]


def test_one_of_several_blocks_must_be_chosen():
    two = EXPORT + "\nGFP\n\nTime\tA1\tA2\n0:00:10\t70\t80\n0:10:10\t71\t81\n"
    with pytest.raises(InputError, match=r"set log\.channel to one of 1 'Read 1', 2 'GFP'"):
        read(two)
    for channel in ("gfp", 2):
        assert read(two, channel=channel).cultures["A2"].readings.tolist() == [80, 81]


def test_channels_may_stand_side_by_side():
    export = "Well,OD,OD,GFP,GFP\nTime [min],0,10,0,10\nA1,0.1,0.2,30,40\nA2,0.4,0.5,60,70\n"
    with pytest.raises(InputError, match="one of 1 'OD', 2 'GFP'"):
        read(export)
    assert read(export, channel="GFP").cultures["A2"].readings.tolist() == [60, 70]


def test_the_blanks_mean_is_taken_from_the_other_wells():
    cultures = read(EXPORT, blanks=["A1", "a02"]).cultures
    assert list(cultures) == ["B1", "B2"]
    assert cultures["B1"].readings == pytest.approx([0.75, 1.65, 2.55])


@pytest.mark.parametrize(
    ("doses", "amplitudes"),
    [
        (",1,2\nA,0.5,0\nB,0,0\n", [0.5, 0.5, 0.5]),
        ("well,dose\nA1,0.5\n", [0.5, 0.5, 0.5]),
        ("time_min,well,amplitude\n10,A01,0.5\n20,A01,1\n30,A01,0\n", [0, 0.5, 1]),
        ("time_h,A1,A2\n0,0.2,0\n0.16667,0.5,0\n", [0.2, 0.5, 0.5]),
        ("time_h,culture,amplitude\n0,A1,1\ntime_h,culture,amplitude\n0.3333,A1,0\n", [1, 1, 0]),
    ],
)
def test_doses_may_be_a_plate_map_or_a_table(doses, amplitudes):
    assert read(EXPORT, doses).cultures["A1"].amplitudes.tolist() == amplitudes


def test_a_dose_between_readings_keeps_its_time():
    log = read(EXPORT, "time_min,well,amplitude\n15,A1,1\n").cultures["A1"]
    assert log.times_h == pytest.approx([0, 1 / 6, 1 / 4, 1 / 3])
    assert log.reading_at.tolist() == [0, 1, 3]


def test_timestamps_of_the_two_files_share_one_clock():
    export = "Time,A1,A2\n2026-03-01 10:00,1,2\n2026-03-01 11:00,3,4\n"
    log = read(export, "time,well,amplitude\n2026-03-01 09:30,A1,1\n").cultures["A1"]
    assert log.times_h.tolist() == [0, 0.5, 1.5]
    assert log.amplitudes.tolist() == [1, 1, 1]


def test_wells_that_the_files_do_not_share_are_named():
    logs = read(EXPORT, "well,amplitude\nA1,1\nA2,1\nH7,0\n", blanks="B2")
    assert list(logs.cultures) == ["A1", "A2"]
    assert [warning.rpartition(": ")[2] for warning in logs.warnings] == ["B1", "H7"]


@pytest.mark.parametrize(
    ("export", "doses", "message"),
    [
        (EXPORT, "time_h,well,amplitude\n0,A1,1\n0,A1,0\n", "row 3.*differs from an earlier"),
        (EXPORT, "time_h,well,amplitude\n#REF!,A1,1\n1,A1,0\n", "row 2, time_h: '#REF!'"),
        (EXPORT, "time_h,well,amplitude\n0,A1,1\n1,A1,n/a\n", "row 3.*is no dose"),
        (EXPORT.replace("0:00:00", "#REF!"), None, "row 7.*is no time"),
        (EXPORT, "well,amplitude\nA1,7\n", "above actuator.amplitude_max"),
        (EXPORT, "well,amplitude\nC1,1\n", "has the cultures C1, but"),
        (EXPORT, "time,well,amplitude\n2026-03-01 09:30,A1,1\n", "has timestamps"),
        (EXPORT.replace("0:10:00", "0:1o:00"), None, "row 8.*is no time"),
        (EXPORT.replace("0:20:00", "0:05:00"), None, "row 9.*is not later"),
        (EXPORT.replace("B2", "B1"), None, "the well B1 twice"),
        (EXPORT.replace("0.5", "0.5x"), None, "row 8, A2: '0.5x' is not a number"),
    ],
)
def test_what_cannot_be_right_is_refused_with_its_place(export, doses, message):
    with pytest.raises(InputError, match=message):
        read(export, doses)


@pytest.mark.parametrize(
    "times",
    [
        ("0 days 00:00:00", "0 days 00:40:00", "1 days 01:20:00"),
        ("0:00:00", "0:40:00", "1 day, 1:20:00"),
        ("0.00:00:00", "0.00:40:00", "1.01:20:00"),
        ("0:00", "40:00", "25:20:00"),
        ("00:00.0", "40:00.0", "25:20:00.0"),
        ("P0DT0H0M0S", "P0DT0H40M0S", "P1DT1H20M0S"),
        ("0 min", "40 min", "25 h 20 min"),
        ("46000.5", "46000.5277778", "46001.5555556"),
        ("1774000000", "1774002400", "1774091200"),
    ],
)
def test_every_spelling_of_time_gives_the_same_hours(times):
    assert hours_of(*times) == pytest.approx([0, 2 / 3, 25 + 1 / 3])


@pytest.mark.parametrize("times", [("0:00", "20:00", "40:00"), ("0:00", "20:00", "24:00:00")])
def test_a_time_that_may_be_hours_or_minutes_needs_the_key(times):
    with pytest.raises(InputError, match=r"set log\.time_unit"):
        hours_of(*times)
    assert hours_of(*times, time_unit="h")[1] == 20
    assert hours_of(*times, time_unit="min")[1] == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("file", "keys", "wells", "readings", "duration_h"),
    [
        ("plates/2020-06-22-R1.asc", [], 96, 13_920, 24),
        ("plates/ER1_PM1-1.txt", ["log.time_unit=s"], 96, 9600, 16.5),
        ("plates/kinetic_helper_gene_growth_curve.txt", [], 24, 480, 1.273),
        ("plates/kinetic_multiplate.txt", ["log.channel=Plate 2/OD600:450"], 96, 576, 1 / 12),
        ("plates/spectramax340_kinetic_partial_plate.txt", [], 72, 216, 1 / 60),
        ("lemos/fl.csv", [], 24, 3168, 22.43),
        ("lemos/od.csv", [], 24, 2904, 22.44),
    ],
)
def test_real_exports_are_read(file, keys, wells, readings, duration_h):
    found = run_job("log", "study=log", f"data={real_data(file)}", *keys)
    assert (found["cultures"], found["readings"]) == (wells, readings)
    assert found["duration_h"] == pytest.approx(duration_h, rel=1e-3)
    assert list(rows_of("log/log_as_read.csv")[0]) == ["time_h", "culture", "amplitude", "reading"]
