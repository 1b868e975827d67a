from pathlib import Path

import numpy as np
import pytest

from t4exp import InputError
from t4exp.lab.keys import LogKeys
from t4exp.live.devices.base import Setup
from t4exp.live.devices.export import Export
from t4exp.live.journal import exclusive
from tests.live.rigs import Tank, live
from tests.support import TANK, column, experiment_of, rows_of

FILES = ("device=files", "device.readings=export.csv", "device.doses=doses.csv")


def instrument(tank, monkeypatch, line_of):
    """Follows the file of doses, and appends to its export just before each hour."""
    wells = {"A1": tank, "A2": Tank()}
    sleep = tank.time.sleep
    followed = []

    def append(hour):
        with Path("export.csv").open("a") as export:
            export.write(line_of(hour, *(well.read() for well in wells.values())))

    def sleeping(seconds):
        rows = rows_of("doses.csv")
        if rows[0]["dose_id"] not in followed:
            followed.append(rows[0]["dose_id"])
            for row in rows:
                wells[row["culture"].replace("0", "")].apply(float(row["amplitude"]))
        before = tank.hour
        sleep(seconds)
        if tank.hour != before and tank.hour % 1 == 0:
            append(int(tank.hour))

    Path("export.csv").write_text("Time (h),A1,A2,H1\n")
    append(0)
    monkeypatch.setattr(tank.time, "sleep", sleeping)
    return wells


def test_a_plate_is_driven_through_files_with_its_blank_taken_off(tank, monkeypatch):
    wells = instrument(tank, monkeypatch, lambda hour, a, b: f"{hour},{a + 5},{b + 5},5\n")
    live(*FILES, "log.blanks=[H1]", "study.cultures={A01:15,A2:25}")
    assert [well.level for well in wells.values()] == pytest.approx([15, 25], abs=0.5)
    assert column(rows_of("doses.csv"), "amplitude").tolist() == [0, 0]
    assert not list(Path().glob(".doses.csv.d*"))


def test_a_reading_counts_once_and_never_while_it_is_half_written(tank, monkeypatch):
    def line_of(hour, a, b):
        whole = f"{hour},{a},{b},5\n"
        return {3: "", 5: "5,1", 6: f"9.5,19.5,5\n{whole}"}.get(hour, whole)

    instrument(tank, monkeypatch, line_of)
    live(*FILES, "log.ignore=[H1]", "horizon_h=7")
    own = [row for row in rows_of("run/samples.csv") if row["culture"] == "A1"]
    assert np.flatnonzero(np.isnan(column(own, "output_raw"))).tolist() == [3, 5]


def test_two_runs_cannot_write_one_file_of_doses(tank):
    with exclusive(Path("doses.csv").absolute(), ""), pytest.raises(InputError, match="another"):
        live(*FILES)
    with pytest.raises(InputError, match="would replace the readings"):
        live(*FILES, "device.doses=./export.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", ["wide", "long", "grids"])
def test_a_growing_export_gives_its_newest_readings_without_its_middle(form, encoding, monkeypatch):
    monkeypatch.setattr("t4exp.live.devices.export._KEPT_BYTES", 300)
    header, visit = {
        "wide": ("Time (h),A1,A2,B1,B2\n", "{0},{1},{2},1.5,2.5\n"),
        "long": ("time_h,well,x\n", "{0},A1,{1}\n{0},A2,{2}\n"),
        "grids": ("", "Time: {0} h\n,1,2,3\nA,{1},{2},1.5\nB,1.5,2.5,3.5\n\n"),
    }[form]
    path = Path("export.csv")
    setup = Setup(experiment_of(*TANK).plant, [], LogKeys(), 1.0, 60.0, 1.0, False, print)
    export = Export(path, setup)
    text = header + visit.format(0, 1, 2)
    for hour in range(1, 90):
        text += visit.format(hour, hour + 0.25, hour + 0.5)
        path.write_text(text, encoding)
        found = export.latest()
        assert (found["A1"], found["A2"]) == (hour + 0.25, hour + 0.5)
    assert len(export._content()) < path.stat().st_size / 2 or form == "grids"
    path.write_text(header + visit.format(0, 1, 2) + visit.format(90, 7, 8), encoding)
    assert export.latest()["A1"] == 7


@pytest.mark.parametrize(("line", "warned"), [("{0},{0}.5\n", 0), ("\n{0},{0}.5", 1)])
def test_it_says_so_if_an_instrument_ends_a_line_only_with_the_next(line, warned):
    warnings = []
    plant = experiment_of(*TANK).plant
    setup = Setup(plant, [], LogKeys(), 1.0, 3600.0, 1.0, False, warnings.append)
    export = Export(Path("export.csv"), setup)
    for hours in range(2, 8):
        Path("export.csv").write_text("time_h,x\n" + "".join(map(line.format, range(hours))))
        export.latest()
    assert sum("a sample late" in warning for warning in warnings) == warned


@pytest.mark.parametrize(
    ("text", "cause"),
    [(None, "start the instrument first"), ("h;A1;A2\n0;13,050;1\n", "not begun")],
)
def test_no_dose_is_given_if_the_export_cannot_be_read_at_the_start(tank, text, cause):
    if text:
        Path("export.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        live(*FILES)
    assert not Path("doses.csv").exists()
    Path("export.csv").write_text("time_h,A1,A2\n0,0.1,0.2\n")
    assert live(*FILES, "horizon_h=1")["samples_missed"] == 0
