"""The two rules of reading, and each step of the record, against values that are known."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from t4exp import InputError
from t4exp.lab.bins import mean_amplitudes
from t4exp.lab.cells import ABOVE, BELOW, EXACT
from t4exp.lab.entries import Needs
from t4exp.lab.keys import LogKeys
from t4exp.lab.reader import read_logs
from t4exp.output.files import write_csv
from tests.support import RECORDS, real_data

PLATE = "Time (h),A1,A2\n0,1.50,2.50\n1,3.50,4.50\n2,5.50,6.50\n"
SCHEDULE = "".join(f"{hour}.0,A1,0.5\n" for hour in range(4, 24))
SHOWING = Needs(for_a_model=False)


def read(data, needs=SHOWING, **keys):
    """`data`, `doses` and `targets` are a file's text, or the name of one of the cases."""

    def path_of(name, text):
        if "\n" not in text:
            return str(RECORDS / text)
        Path(f"{name}.csv").write_text(text, encoding="utf-8")
        return f"{name}.csv"

    keys |= {name: path_of(name, keys[name]) for name in ("doses", "targets") if name in keys}
    return read_logs(path_of("data", data), LogKeys(**keys), needs)


def readings_of(logs):
    return {name: log.readings.round(9).tolist() for name, log in logs.cultures.items()}


@pytest.mark.parametrize(
    ("file", "keys", "culture", "readings"),
    [
        ("blank_column.csv", {"blanks": ["blank"]}, "A1", [0.1, 0.28, 0.46]),
        ("channel_column.csv", {"channel": "GFP"}, "A1", [500, 1000, 1500]),
        ("stacked_channels.csv", {"channel": "GFP"}, "A1", [200, 400, 600]),
        ("comma_channel.txt", {"channel": "GFP:485,528"}, "A1", [100, 250, 600]),
        ("times_down_content.csv", {}, "A2", [0.12, 0.17, 0.25]),
        ("strain_names.csv", {}, "dLacI", [0.05, 0.09, 0.21]),
        ("inner_wells.txt", {}, "G11", [0.711, 0.731, 0.751]),
        ("reference_rows.csv", {"reading": "AMPLITUDE", "culture": "WELLNUM"}, "A01", [10, 20, 30]),
        ("time_per_channel.txt", {"reading": "GFP (Counts)"}, "A01", [900, 1800, 2700]),
        ("time_per_channel.txt", {"channel": "GFP"}, "A01", [900, 1800, 2700]),
        (
            "reactor_columns.csv",
            {"time_unit": "s", "reading": "od_measured", "amplitude": "pump_1_rate"},
            "",
            [0.1, 0.18, 0.31, 0.52],
        ),
    ],
)
def test_each_layout_gives_its_own_cells(file, keys, culture, readings):
    assert readings_of(read(file, **keys))[culture] == readings


def test_each_channel_has_the_time_that_stands_before_it():
    logs = read("time_per_channel.txt", reading={"OD": "Absorbance", "GFP": "GFP"})
    log = logs.cultures["A01"]
    assert 3600 * log.times_h[log.reading_at[:2]] == pytest.approx([10, 70])
    assert log.output_of.tolist() == [0, 1] * 3
    table = logs.as_read()
    assert list(table) == ["time_h", "culture", "amplitude", "reading_OD", "reading_GFP"]
    np.testing.assert_equal(table["reading_GFP"][:4], [np.nan, 900, np.nan, 1800])


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        ("time_h,well,od,gfp\n0,A1,1,10\n1,A1,2,20\n", {"reading": {"X": "od", "P": "gfp"}}),
        ("time_h,well,od,gfp\n0,A1,1,10\n1,A1,2,20\n", {"channel": {"X": "od", "P": "gfp"}}),
        ("time_h,well,reading_X,reading_P\n0,A1,1,10\n1,A1,2,20\n", {}),
        (
            "time_h,well,channel,reading\n0,A1,od,1\n0,A1,gfp,10\n1,A1,od,2\n1,A1,gfp,20\n",
            {"channel": {"X": "od", "P": "gfp"}},
        ),
        (
            "od\ntime_h,A1,A2\n0,1,0\n1,2,0\n\ngfp\ntime_h,A1,A2\n0,10,0\n1,20,0\n",
            {"channel": {"X": "od", "P": "gfp"}, "only": "A1"},
        ),
    ],
)
def test_several_channels_give_one_table_in_every_form(data, keys):
    doses = "time_h,well,atc,iptg\n0,A1,5,0\n1,A1,,1\n"
    needs = SHOWING._replace(outputs=("X", "P"))
    logs = read(data, needs, doses=doses, amplitude={"aTc": "atc", "IPTG": "iptg"}, **keys)
    assert {name: own.tolist() for name, own in logs.as_read().items()} == {
        "time_h": [0, 1],
        "culture": ["A1", "A1"],
        "amplitude_aTc": [5, 5],
        "amplitude_IPTG": [0, 1],
        "reading_X": [1, 2],
        "reading_P": [10, 20],
    }


@pytest.mark.parametrize(
    ("data", "keys", "readings"),
    [
        ("run 7\n0,1.5\n60,2.5\n", {"time": "1", "reading": "2", "rows": (2, 3)}, {"": [1.5, 2.5]}),
        ("t,0,0.5\n10,5,6\n20,7,8\n", {"time": "1"}, {"0": [5, 7], "0.5": [6, 8]}),
        ("Zyklus,x,y\n0,1,3\n60,2,4\n", {"time": "Zyklus"}, {"x": [1, 2], "y": [3, 4]}),
        ("strain,0,60\nwt,1,2\nmut,3,4\n", {"rows": (1, 3)}, {"wt": [1, 2], "mut": [3, 4]}),
        (
            "t,set,reading\n0,1,7\n1,2,70\n60,1,8\n61,2,80\n",
            {"where": {"set": "2"}},
            {"": [70, 80]},
        ),
        (
            "t,plate,A1,A2\n0,p,1,2\n0,q,3,4\n60,p,5,6\n60,q,7,8\n",
            {"culture": "plate", "only": ["p_A1", "q_A2"]},
            {"p_A1": [1, 5], "q_A2": [4, 8]},
        ),
    ],
)
def test_a_layout_may_be_declared(data, keys, readings):
    assert readings_of(read(data, time_unit="min", **keys)) == readings


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ("channel_column.csv", {}, "set log.channel to one of Biomass, GFP"),
        ("stacked_channels.csv", {}, "set log.channel to one of 1 'OD600', 2 'GFP'"),
        ("stacked_channels.csv", {"sort": True}, "set log.channel"),
        ("time_per_channel.txt", {}, "log.reading"),
        ("reactor_columns.csv", {"time_unit": "s"}, "choose with log.reading"),
        ("diluted.csv", {}, "name it in log.dilution"),
        ("diluted.csv", {"dilution": "dilution", "ignore": "dilution"}, "names that column too"),
        ("day,hour,A1\n1,8,1\n1,12,2\n2,16,3\n", {}, "'day' may be a part of the time"),
        ("time_h,wt,ko\n0,1,1\n1,1,1\n0,5,5\n1,6,6\n", {}, "makes time run back"),
        ("time_h,amplitude,t4\n0,1,1\n1,1,2\n\n2.5.,0,2\n", {}, "'2.5.' is not a number"),
        ("Time [ms],A1\n0,1\n600000,2\n", {"time_unit": "s"}, "says otherwise"),
        ("time_h,0,1,2\n1.1,5,6,7\n1.10,8,9,10\n", {}, "along it or down"),
        (
            "time_h,well,reading\n0,A1,1\n1,,2\n0,A2,3\n1,A2,4\n2,A1,5\n",
            {"culture": "well"},
            "names no culture",
        ),
        (
            "time_h,set,reading\n" + "".join(f"{k},{k % 2},{k}\n" for k in range(6)),
            {},
            "'set' may tell cultures or channels apart",
        ),
    ],
)
def test_what_may_mean_two_things_is_refused(data, keys, message):
    with pytest.raises(InputError, match=message):
        read(data, **keys)


def test_no_message_suggests_sorting_times_that_come_twice():
    with pytest.raises(InputError, match="makes time run back") as refusal:
        read("time_h,reading\n" + "".join(f"{k % 4},{k}\n" for k in range(8)))
    assert "log.sort" not in str(refusal.value)


def test_every_number_that_is_not_used_is_named():
    data = (
        "Gain,60\n\nCycle,Time (h),Temp,A1,A2,A3,exclude\n1,0,37,1,2,3,0\n2,1,37,4,5,6,1\n"
        "3,2,37,7,8,9,0\n\nResults\n,1,2\nA,7,8\n"
    )
    account = read(data, ignore="A3", start_h=0.5).account
    for text in (
        "From data.csv",
        "left out the rows 1, 8–10, around the table",
        "left out 'Cycle', 'Temp', 'A3'",
        "left out 2 readings before log.start_h (rows 4)",
        "left out 2 readings marked as excluded (rows 5)",
    ):
        assert text in account
    assert "the numbers in the columns 2 of the rows 5, 14, 23" in read("inner_wells.txt").account


@pytest.mark.parametrize(
    "keys",
    [
        *({key: "nothing"} for key in ("time", "reading", "sheet")),
        *({key: "nothing"} for key in ("amplitude", "culture", "only", "ignore", "exclude")),
        *({key: "nothing"} for key in ("dilution", "medium_change", "blanks", "channel")),
        {"where": {"nothing": "1"}},
        {"zone": "nothing"},
    ],
    ids=lambda keys: next(iter(keys)),
)
@pytest.mark.parametrize("doses", [{}, {"doses": "doses_half.csv"}])
def test_a_key_that_names_nothing_is_refused(keys, doses):
    with pytest.raises(ValueError, match="nothing"):
        read(PLATE, **keys, **doses)


def test_a_key_that_no_cell_needs_is_named():
    assert "no cell needed log.day_first" in read(PLATE, day_first=True).account


def test_a_key_beats_the_guess_of_an_instruments_unit():
    export = "##BLOCKS= 1\n\tTemperature\t1\t2\n0:00\t37\t1\t2\n\n0:30\t37\t3\t4\n"
    assert read(export).cultures["A1"].times_h[1] == pytest.approx(30 / 3600)
    assert read(export, time_unit="h").cultures["A1"].times_h[1] == 0.5


@pytest.mark.parametrize(
    ("data", "keys", "readings"),
    [
        ("time_h,T4 (ng/mL),O2 (%)\n0,1,20\n1,2,21\n", {}, {"": [1, 2]}),
        ("UNIX Timestamp,Duration (h),CO2 %,Lid,A1\n1767225600,0,5,0,1\n", {}, {"A1": [1]}),
        ("time_h,A1,A2,A3,A4,other\n0,1,2,3,4,5\n", {"only": "A4"}, {"A4": [4]}),
        ("time_h,amplitude,t4\n0,1,1\n\n2 h,0,2\n3 h,0,3\n", {}, {"": [1, 2, 3]}),
        ("time_h,t4,exclude\n0,1,0\n1,contaminated,1\n", {}, {"": [1]}),
        ("time_h,t4\n0,warming\n1,2\n", {"start_h": 1}, {"": [2]}),
        (
            "time_h,amplitude wt-1,t4_wt_1.1,t4_wt_1.2,amp_x,t4_x\n0,0,1,2,0,3\n",
            {"only": "wt_1"},
            {"wt-1": [1, 2]},
        ),
        (
            "t (h),vessel,amp,t4,exclude\n0,1,0,9,1\n1,1,0,2,0\n0,5,0,3,0\n1,5,0,4,0\n",
            {"ignore": "5"},
            {"1": [2]},
        ),
        (
            "well,strain,dilution,0 h,1 h\nA01,wt,1,1,2\nA02,ko,10,3,4\n",
            {"dilution": "dilution"},
            {"A1": [1, 2], "A2": [30, 40]},
        ),
        (
            "WELL No.;CHANNEL;;;\n;TIME [h] ->;0.1;0.3\nA01;1;10;11\nA01;2;7;6\n"
            "A02;1;12;13\nA02;2;5;4\n",
            {"channel": "2"},
            {"A1": [7, 6], "A2": [5, 4]},
        ),
        (
            "date,well,reading\n01/12/2026 20:00,A1,5\n01/13/2026 08:00,A1,7\n"
            "01/12/2026 20:00,H1,1\n",
            {"blanks": "H1", "culture": "well"},
            {"A1": [4, 6]},
        ),
    ],
)
def test_only_the_cultures_cells_are_their_readings(data, keys, readings):
    assert readings_of(read(data, **keys)) == readings


@pytest.mark.parametrize(
    "data",
    [
        "time_h,exclude,dilution,0,1\nwt,no,10,1,2\nko,yes,1,3,4\n",
        "well,0h,1h,exclude,dilution\nA1,1,2,no,10\nA2,3,4,yes,1\n",
        "well,exclude,0h,1h\nTemp,,37,37\nA1,no,1,2\nA2,yes,3,4\ndilution,,10,10\n",
    ],
)
def test_a_culture_in_a_row_may_have_remarks_on_any_side(data):
    assert list(readings_of(read(data, dilution="dilution")).values()) == [[10, 20], []]


@pytest.mark.parametrize("trait", ["Batch", "note"])
def test_a_column_beside_doses_that_run_along_a_row_is_named(trait):
    logs = read(PLATE, doses=f"Well,{trait},0 h,1 h\nA1,1,0.2,0.3\nA2,2,0.4,0.5\n")
    assert logs.cultures["A2"].amplitudes.tolist() == [0.4, 0.5, 0.5]
    assert f"left out '{trait}'" in logs.account


BY_NUMBER = {"time": "1", "time_unit": "h", "rows": (1, 4)}
GRIDS = "{}\n,1,2\nA,1,7\nB,7,7\n{}\n,1,2\nA,2,7\nB,7,7\n"


@pytest.mark.parametrize(
    ("data", "keys", "culture", "hours", "readings"),
    [
        ("0,1,0\n1,1,2\n2,1,3\n", BY_NUMBER | {"reading": "3"}, "", [0, 1, 2], [0, 2, 3]),
        (",1,2\n0,0,0\n1,6.3,7\n", BY_NUMBER, "1", [0, 1], [0, 6.3]),
        ("Zeit,1,2\n0,0,0\n1,6.3,7\n", BY_NUMBER, "1", [0, 1], [0, 6.3]),
        ("time_h,A1,,time_h,A3\n0,1,,0.5,3\n1,2,,1.5,4\n", {}, "A3", [0.5, 1.5], [3, 4]),
        ("time_h,A1,time_min,A3\n0,1,30,3\n1,2,90,4\n", {}, "A3", [0.5, 1.5], [3, 4]),
        ("time_h,A1,time_h,A3\n0,1,0,3\n1,2,,\n", {}, "A1", [0, 1], [1, 2]),
        ("time_h,wt,time_h,ko\n0,1,0,3\n1,2,1,4\n", {}, "ko", [0, 1], [3, 4]),
        ("time_h,wt,ko\n0,1,2\n1,3,4\nMean,2,3\n", {}, "wt", [0, 1], [1, 3]),
        (
            "time_h,A1,A2\n2,3,0\n3,4,0\n0,1,0\n1,2,0\n",
            {"sort": True},
            "A1",
            [0, 1, 2, 3],
            [1, 2, 3, 4],
        ),
        (
            "time_h,well,reading\n0,A1,1\n1,A1,2\n1h?,A2,3\n",
            {"only": "A1", "culture": "well"},
            "A1",
            [0, 1],
            [1, 2],
        ),
        (GRIDS.format("Time: 1 h", "Time: 2 h"), {}, "A1", [1, 2], [1, 2]),
        (GRIDS.format("30 min", "90 min"), {}, "A1", [0.5, 1.5], [1, 2]),
        (GRIDS.format("2026-03-02 08:00", "2026-03-02 11:00"), {}, "A1", [0, 3], [1, 2]),
    ],
)
def test_each_reading_has_its_own_time(data, keys, culture, hours, readings):
    log = read(data, **keys).cultures[culture]
    assert (log.times_h.tolist(), log.readings.tolist()) == (hours, readings)


def test_a_number_that_may_count_columns_or_head_one_is_refused():
    with pytest.raises(InputError, match="may be a header or a number"):
        read("Zeit,1,2\n0,0,0\n1,6.3,7\n", **BY_NUMBER, reading="2")


def test_a_point_that_may_mark_thousands_is_refused_or_said_first():
    data = "time_h;Temp;A1\n0;{};980\n1;37;1.234\n"
    with pytest.raises(InputError, match="a decimal mark or a thousands mark"):
        read(data.format("37,1"))
    assert "1.234 is taken as a decimal mark" in read(data.format("37")).warnings[0]
    assert not read(data.format("37.1")).warnings
    assert readings_of(read(data.format("37,1"), decimal="comma")) == {"A1": [980, 1234]}


def test_merged_cells_among_the_values_are_said_first():
    book = openpyxl.Workbook()
    for row in (["Plate 1"], ["time_h", "A1", "A2"], [0, 1, 2], [1, 3]):
        book.active.append(row)
    book.active.merge_cells("A1:C1")
    book.active.merge_cells("B4:C4")
    book.save("log.xlsx")
    (warning,) = read_logs("log.xlsx", LogKeys(), SHOWING).warnings
    assert warning.startswith("the cells B4:C4 are merged")


@pytest.mark.parametrize(
    ("data", "keys", "warning"),
    [
        ("time_h,A1\n0,1.45E+03\n1,1.47E+03\n2,1.52E+0", {}, "so it is left out"),
        ("time_h,A1\n0,1.25\n1,1.35\n2,1.4", {}, "but its 1.4 is used"),
        ("time_h,reading,df\n0,5,10\n1,6,100\n2,7,10", {"dilution": "df"}, "may be half-written"),
        (
            "time_h,reading,run\n0,5,1\n0,9,12\n1,6,1\n1,9,1",
            {"where": {"run": "1"}},
            "half-written",
        ),
        ("time_h,A1,A2\n0,10.25,11.25\n1,1\n2,14.25,15.25\n", {}, "row 3 has fewer cells"),
    ],
)
def test_a_row_that_may_be_cut_is_said_first(data, keys, warning):
    assert warning in read(data, **keys).warnings[0]


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ("time_h,reading,dose time (h),amplitude\n0,0,0,1\n2,9,1,2\n", {}, "amplitudes' own times"),
        ("time_h,plate,well,t4\n0,p1,A1,1\n0,,A2,2\n", {"culture": ["plate", "well"]}, "no plate"),
        ("time_h,A1,A2\ndilution,10,1\n0,2,2\n1,3,3\n", {}, "may bear on the readings"),
        ("time_h,A1,time_h,A3\n0,1,5,3\n1,2,6,4\n", {"time": "1"}, "may time the wells after it"),
        ("time_h,A1,exclude,time_h,A3\n0,1,1,5,3\n1,2,0,6,4\n", {}, "wells of several clocks"),
        (
            PLATE,
            {
                "doses": "time_h;p;well;amplitude\n0;b;A1;1\n0;a;A1;91.0,A1,0.25\n",
                "where": {"p": "b"},
            },
            "cannot be placed",
        ),
        ("time_h,reading,note\n0,9,\n1,1,234\n", {}, "may be the end of 1,234"),
        (PLATE, {"doses": "time_h,amplitude,note\n0,0,8\n"}, "may be the end of 0,8"),
        (
            PLATE,
            {"doses": "time_h,run,amplitude\n0,b,1\n1,,2\n", "where": {"run": "b"}},
            "may be meant",
        ),
        (
            PLATE,
            {"doses": "time_h,run,amplitude\n0,b,1\n1,B,2\n", "where": {"run": "b"}},
            "may be meant",
        ),
        (
            "time_h,plate,H1\n0,p1,1\n0,p2,1\n",
            {"culture": "plate", "blanks": "H1"},
            ": p1_H1, p2_H1",
        ),
    ],
)
def test_a_cell_that_would_be_lost_or_misplaced_is_refused(data, keys, message):
    with pytest.raises(InputError, match=message):
        read(data, **keys)


@pytest.mark.parametrize("above", ["3 h (new lid)", "lid changed\n3 h", "3 h\nlid changed"])
def test_a_last_grid_that_is_left_out_is_said_first(above):
    logs = read(GRIDS.format("1 h", "2 h") + f"{above}\n,1,2\nA,3,7\nB,7,7\n")
    assert "heads another table" in logs.warnings[0]


def test_a_well_has_its_spellings_on_any_plate():
    data = "time_h,plate,well,reading\n0,p1,A01,1\n0,p2,A01,2\n"
    doses = "time_h,plate,well,amplitude\n0,p1,A1,0.1\n0,p2,A1,0.2\n"
    logs = read(data, doses=doses, culture=["plate", "well"], only="p2_A1")
    assert history_of(logs, "p2_A01") == {0: 0.2}


def test_vessels_may_be_numbered():
    doses = "vessel,time_h,amplitude\n1,0,0.1\n2,0,0.1\n1,1,0.5\n2,1,0.4\n"
    logs = read("time_h,1,2\n0,5,6\n1,7,8\n2,9,10\n", doses=doses)
    assert logs.cultures["2"].amplitudes.tolist() == [0.1, 0.4, 0.4]
    with pytest.raises(InputError, match=r"like those of next_doses\.csv"):
        read("time_h,1,2\n0,5,6\n1,7,8\n2,9,10\n", doses="time_h,1,2\n0,0.3,0.3\n2.0,1,0.5\n")


@pytest.mark.parametrize(
    ("others", "keys", "last_h"),
    [
        ("0,A2,1\n71.5,A2,1\n", {}, 71.5),
        ("0,A2,1\n48.1,A2,1\n", {}, 48),
        ("0,A2,1\n480,A2,1\n", {"ignore": "A2"}, 48),
        ("100,A2,1\n124,A2,1\n", {}, 48),
    ],
)
def test_the_present_is_the_last_visit_to_the_cultures_that_ran_together(others, keys, last_h):
    data = "time_h,well,reading\n0,A1,1\n24,A1,1\n48,A1,1\n" + others
    logs = read(data, doses="time_h,amplitude\n0,1\n", culture="well", **keys)
    assert logs.cultures["A1"].times_h[-1] == last_h


def test_a_second_table_that_is_left_out_is_said_first():
    logs = read("time_h,amplitude,t4\n0,1,1\n1,1,2\n\ntime_h,t4\n2,3\n3,4\n")
    assert "row 5 heads another table of readings" in logs.warnings[0]


def test_a_label_among_the_rows_is_no_visit():
    logs = read("time_h,A1,A2\n0,1,2\n1,2,3\nDay 2\n24,4,5\n25,,\n")
    assert logs.cultures["A1"].times_h.tolist() == [0, 1, 24, 25]


@pytest.mark.parametrize("keys", [{}, {"only": "A2"}])
def test_a_culture_whose_rows_stop_goes_on_to_the_last_visit(keys):
    data = "time_h,well,reading\n0,A1,1\n0,A2,1\n1,A1,2\n1,A2,2\n2,A1,3\n3,A1,4\n"
    log = read(data, doses="time_h,amplitude\n0,0.2\n2,0.3\n", **keys).cultures["A2"]
    assert (log.times_h.tolist(), log.amplitudes.tolist()) == ([0, 1, 2, 3], [0.2, 0.2, 0.3, 0.3])


def test_ignoring_a_logs_amplitudes_leaves_those_of_the_doses():
    logs = read(
        "time_h,amplitude,t4\n0,9,1\n1,9,2\n", doses="time_h,amplitude\n0,1\n", ignore="amplitude"
    )
    assert logs.cultures[""].amplitudes.tolist() == [1, 1]


def test_a_remark_may_be_of_one_culture():
    data = "time_h,A01,A02,dilution_A02,medium_change_a1\n0,1,2,1,1\n1,3,4,10,0\n"
    logs = read(data, dilution="dilution")
    assert readings_of(logs) == {"A1": [1, 3], "A2": [2, 40]}
    assert [log.medium_changes_h for log in logs.cultures.values()] == [(0,), ()]


def test_hidden_rows_and_sheets_are_mentioned():
    book = openpyxl.Workbook()
    for row in (["time_h", "A1", "A2", "note"], [0, 1, 2], [1, 3, 4], [2, 5, 6]):
        book.active.append(row)
    book.active.row_dimensions[3].hidden = True
    book.active.column_dimensions["C"].hidden = True
    book.create_sheet("old").append([7])
    book["old"].sheet_state = "hidden"
    book.save("data.xlsx")
    logs = read_logs("data.xlsx", LogKeys(), SHOWING)
    assert readings_of(logs) == {"A1": [1, 3, 5], "A2": [2, 4, 6]}
    assert "'Sheet' hides the rows 3 and the columns 3" in logs.account
    assert "left out the sheet 'old'; the sheet 'old' hides all of itself" in logs.account


@pytest.mark.parametrize(
    "last_row", ["3", "3,7", "3,7.5", "3,7.50", "3,7.50,8", "3,7.50,8.", "3,7.50,8.5"]
)
def test_a_last_row_that_was_cut_is_left_out(last_row):
    logs = read(PLATE + last_row)
    assert readings_of(logs) == readings_of(read(PLATE))
    assert logs.cultures["A1"].times_h[-1] == 2
    assert "row 5 has no line break after it" in logs.warnings[0]


def test_a_count_that_lost_a_digit_is_left_out_and_a_whole_row_is_not():
    counts = "time_h,A1\n0,980\n1,1040\n2,1100\n3,"
    assert readings_of(read(counts + "11")) == {"A1": [980, 1040, 1100]}
    assert readings_of(read(counts + "990")) == {"A1": [980, 1040, 1100, 990]}
    assert not read(PLATE + "3,7.50,8.50").warnings


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        ("doses_map_appended.csv", "row 3, outside the table: .* cannot be placed"),
        ("doses_minutes_appended.csv", "row 4, .*'6.0' may be in hours"),
        ("Time (d),culture,amplitude\n0,A1,0.4\n6.0,A1,0.5\n", "may be in hours"),
        ("Time (min),well,amplitude\n0,A1,0.4\n300,A1,0\n1,A1,1\n400,A1,0\n", "may be in hours"),
        ("time_h,culture,amplitude\n0,A1,0.4\n# given6.0,A1,0.5\n", "cannot be placed"),
        ("time_h;well;amplitude;note\n0;A1;0,4;fine6.0,A1,0.5\n", "cannot be placed"),
        ("time_h,culture,amplitude\n0,A1,0.4\n6,A21,0.5\n", "is for A21, which has no readings"),
        ("time_h,culture,amplitude\n0,A1,0.4\n0,flask,0.5\n", "is for flask"),
        ("time_h,culture,amplitude\n0,A1,0.4\n,A1,0.5\n", "gives no time"),
        ("time_h,culture,amplitude\n0,A1,0.4\n6,A1,0.", "may be half-written"),
        ("time_h,culture,amplitude\n0,A1,0.4\n6,A1,", "may be half-written"),
        ("time_h,well,by,amplitude\n0,A1,me,0.4\n6.0,A1,0.5\n", "like those of next_doses.csv"),
        ("amplitude,well,time_h\n0.4,A1,0\n1,A1,0.5\n", "like those of next_doses.csv"),
        ("time_min,well,amplitude\n0,A1,0.4\n6.5,A1,0.5\n", "may be in hours"),
        ("time_min,well,dose\n0,A01,0.4\n90,A01,0.2\n2.5,A1,0.5\n", "may be in hours"),
        ("time_min,well,dose\n0,A1,0.4\n6.5,A1,0.2\n7.5,A1,0.5\n", "may be in hours"),
        ("well,dose,duration (h)\nA1,1,2\n", "may hold times"),
        ("time_h,well,dose,status\n0,A1,1,done\n1,A1,1,cancelled\n", "may bear on the amp"),
        ("time_h,well,amplitude,exclude\n0,A1,0.4,1\n", "is marked as excluded"),
    ],
)
def test_a_dose_that_cannot_be_placed_is_an_error(doses, message):
    with pytest.raises(InputError, match=message):
        read("plate.csv", doses=doses)


@pytest.mark.parametrize(
    ("hours", "doses", "message"),
    [
        ((0, 4, 6), "time_min,culture,amplitude\n0.0,A1,1\n" + SCHEDULE, "'4.0' may be in hours"),
        ((0, 2.5, 72), "time_d,culture,amplitude\n0,A1,1\n2.5,A1,0\n", "'2.5' may be in hours"),
        ((4, 6.5, 9), "time_h,culture,amplitude\n" + SCHEDULE + "6.5,A1,0\n", "after later doses"),
    ],
)
def test_an_appended_row_that_would_give_another_history_is_refused(hours, doses, message):
    with pytest.raises(InputError, match=message):
        read("time_h,A1\n" + "".join(f"{hour},1\n" for hour in hours), doses=doses)


def history_of(logs, culture="A1"):
    log = logs.cultures[culture]
    return dict(zip(log.times_h.tolist(), log.amplitudes.tolist(), strict=True))


@pytest.mark.parametrize(
    ("doses", "keys"),
    [
        ("time_h,culture,amplitude\n0,A1,1\n2.0,A1,3\n1.0,A1,2\n", {"sort": True}),
        ("time_h,culture,amplitude\n2.0,A1,3\n1.0,A1,2\n0.0,A1,1\n", {}),
        ("time_h,well,amplitude,given\n0,A1,9,1\n1,A1,9,2\n2,A1,9,3\n", {"amplitude": "given"}),
        (
            "time_h,plate,well,amplitude\n0,p1,A1,9\n0,p2,A1,1\n1,p2,A1,2\n2,p2,A1,3\n",
            {"where": {"plate": "p2"}, "culture": "well"},
        ),
    ],
)
@pytest.mark.parametrize("name", ["mine.csv", "all_doses.csv"])
def test_keys_act_on_a_file_of_doses_whatever_it_is_called(doses, keys, name):
    Path(name).write_text(doses)
    Path("data.csv").write_text("time_h,well,reading\n0,A1,1\n1,A1,1\n2,A1,1\n")
    logs = read_logs("data.csv", LogKeys(doses=name, **keys), SHOWING)
    assert history_of(logs) == {0: 1, 1: 2, 2: 3}


def test_a_column_that_both_files_have_is_ignored_in_both():
    data = "timestamp,time_h,notes,A1\n2026-03-02 08:00,0,,1\n2026-03-02 10:00,2,fine,2\n"
    doses = "timestamp,time_h,notes,amplitude\n2026-03-02 09:30,1,medium not changed,0.5\n"
    with pytest.raises(InputError, match="could each be the time"):
        read(data, doses=doses, ignore=["time_h", "notes"])
    logs = read(data, doses=doses, ignore=["time_h", "notes"], time="timestamp")
    assert history_of(logs) == {0: 0, 1.5: 0.5, 2: 0.5}


@pytest.mark.parametrize(
    ("time", "doses"),
    [
        ("Time", "Day,Time,amplitude\n0,0:00,1\n1,9:30,0.5\n"),
        ("date", "date,clock,amplitude\n2026-03-02,08:00,1\n2026-03-03,08:00,0.5\n"),
    ],
)
def test_the_readings_time_key_does_not_take_half_of_the_doses_time(time, doses):
    data = f"{time},A1\n2026-03-02 08:00,1\n2026-03-04 08:00,2\n"
    with pytest.raises(InputError, match="may be a part of the time"):
        read(data, doses=doses, time=time, time_unit="h")


def test_a_culture_does_not_take_anothers_amplitude_or_lose_its_change_of_medium():
    data = "time_h,amplitude_A1,t4_A1,t4_ctrl,medium_change_A1\n0,1,2,3,0\n1,1,4,5,1\n"
    with pytest.raises(InputError, match="has no column amplitude"):
        read(data, Needs(1.0), reading="t4_ctrl", ignore="medium_change_A1")
    with pytest.raises(InputError, match="may mark changes of medium"):
        read(data, reading="t4_A1")
    log = read(data, reading="t4_A1", medium_change="medium_change_A1").cultures[""]
    assert (log.amplitudes.tolist(), log.medium_changes_h) == ([1, 1], (1,))


@pytest.mark.parametrize(
    ("doses", "keys"),
    [
        ("time_h,culture,well,amplitude\n0,wt,A1,1\n1,wt,A2,2\n", {"ignore": "culture"}),
        ("time_h,culture,well,amplitude\n0,wt,A1,1\n1,wt,A2,2\n", {"where": {"culture": "wt"}}),
        (
            "time_h,well,amplitude,V\n0,A1,9,1\n1,A2,9,2\n",
            {"amplitude": "V", "ignore": "amplitude"},
        ),
    ],
)
def test_the_keys_of_the_replaced_file_leave_the_columns_of_all_doses_alone(doses, keys):
    data = "time_h,well,reading\n0,A1,1\n0,A2,1\n2,A1,1\n2,A2,1\n"
    table = read(data, doses=doses, culture="well", **keys).all_doses({})
    write_csv(Path("all_doses.csv"), list(table), zip(*table.values(), strict=True))
    logs = read_logs("data.csv", LogKeys(doses="all_doses.csv", culture="well", **keys), SHOWING)
    assert (history_of(logs), history_of(logs, "A2")) == ({0: 1, 2: 1}, {0: 0, 1: 2, 2: 2})


@pytest.mark.parametrize(
    ("doses", "keys", "hours"),
    [
        (
            "time_min,well,amplitude\n" + "".join(f"{k}0,A1,{k % 2}\n" for k in range(1, 4)),
            {},
            [1 / 6, 1 / 3],
        ),
        ("time_h,well,amplitude\n" + 2 * "2.0,A1,1\n3.0,A1,2\n", {}, [2, 3]),
        ("time_h,well,amplitude\n0,A1,0\n4,A1,2\n2.0,A1,1\n", {}, [2, 4]),
    ],
)
def test_an_ordinary_file_of_doses_is_not_taken_for_an_appended_one(doses, keys, hours):
    logs = read("time_h,A1\n" + "".join(f"{k},1\n" for k in range(13)), doses=doses, **keys)
    log = logs.cultures["A1"]
    changes_h = log.times_h[1:][np.diff(log.amplitudes) != 0]
    assert (changes_h[:2], logs.warnings) == (pytest.approx(hours), ())


def test_log_sort_lets_a_row_after_a_schedule_pass_with_a_warning():
    doses = "time_h,culture,amplitude\n" + SCHEDULE + "6.5,A1,0\n"
    logs = read("time_h,A1\n4,1\n6.5,1\n24,1\n", doses=doses, sort=True)
    assert "row 22 of log.doses comes after later doses" in logs.warnings[0]


def test_a_date_that_the_readings_settle_is_written_in_full():
    data = "timestamp,A1\n2026-03-04 08:00,0\n2026-03-05 08:00,1\n"
    logs = read(data, doses="timestamp,amplitude\n04/03/2026 08:00,0.5\n")
    table = logs.all_doses({"A1": {"time_h": np.array([24.0]), "amplitude": np.ones(1)}})
    assert table["timestamp"].tolist() == ["2026-03-04 08:00:00", "2026-03-05 08:00:00"]


def test_a_column_that_is_not_read_scales_no_reading():
    logs = read("time_h;reading;cells\n0;1.234;1.200.000\n1;2.345;1.300.000\n")
    assert readings_of(logs) == {"": [1.234, 2.345]}
    assert "taken as a decimal mark" in logs.warnings[0]


def test_the_rows_of_one_plate_share_their_blanks():
    data = "time_h,row,col,reading\n0,A,1,11\n0,A,12,1\n0,B,1,11\n0,B,12,3\n"
    logs = read(data, culture=["row", "col"], blanks=["A_12", "B_12"])
    assert readings_of(logs) == {"A_1": [9], "B_1": [9]}


@pytest.mark.parametrize("others", ["t4_A1_1,t4_A1_2", "A01,x", "t4_A1,amplitude_A2"])
def test_a_control_takes_no_amplitude_of_another_culture(others):
    with pytest.raises(InputError, match=r"log\.amplitude"):
        read(f"time_h,amplitude_A1,t4_ctrl,{others}\n0,1,2,3,4\n", Needs(1.0), reading="t4_ctrl")


def test_a_column_of_changes_may_mark_none():
    log = read("time_h,reading,medium_change\n0,1,0\n1,2,\n2,3,no\n").cultures[""]
    assert log.medium_changes_h == ()


def test_doses_in_minutes_are_read_where_they_cannot_be_hours():
    doses = "Time (min),culture,amplitude\n0,A1,0.4\n5,A1,0.2\n6 min,A1,0.3\n120,A1,0.5\n"
    log = read("plate.csv", doses=doses, only="A1").cultures["A1"]
    assert log.amplitudes[:5].tolist() == [0.4, 0.2, 0.3, 0.3, 0.5]


def test_doses_after_the_last_time_are_named_first():
    logs = read(PLATE, doses="time_h,amplitude\n0,0.4\n5,1\n")
    assert "the rows 3 of log.doses come after the last time" in logs.warnings[0]


def test_a_logs_own_amplitudes_must_agree_with_the_file_of_doses():
    log = "time_h,amplitude,reading\n0,0.333,1\n1,,2\n2,0.5,3\n3,,4\n"
    logs = read(log, doses="time_h,amplitude\n0,0.33333\n2,0.5\n")
    assert logs.cultures[""].amplitudes.tolist() == [0.33333, 0.33333, 0.5, 0.5]
    with pytest.raises(InputError, match=r"row 4, amplitude: '0.5' in the log differs from 0.7"):
        read(log, doses="time_h,amplitude\n0,0.33333\n2,0.7\n")


def test_a_blank_is_not_carried_far_and_another_takes_over():
    rows = [f"{hour},{10 + hour},{hour if hour < 3 else ''}" for hour in range(7)]
    logs = read("time_h,A1,H1\n" + "\n".join(rows) + "\n", blanks="H1")
    assert readings_of(logs) == {"A1": [10, 10, 10, 11]}
    assert "no blank was read near the file's hours 4 to 6" in logs.warnings[0]
    both = "time_h,A1,H1,H2\n" + "".join(f"{row},{k}\n" for k, row in enumerate(rows))
    assert readings_of(read(both, blanks=["H1", "H2"])) == {"A1": [10, 10, 10, 10.5, 10, 10, 10]}


def test_a_long_gap_in_a_blank_is_bridged_and_said_first():
    rows = [f"{hour},{10 + hour},{'' if 3 < hour < 9 else hour}\n" for hour in range(13)]
    logs = read("time_h,A1,H1\n" + "".join(rows), blanks="H1")
    assert readings_of(logs) == {"A1": [10] * 13}
    assert "hours 5 to 7, so its level then is interpolated" in logs.warnings[0]


def test_a_blank_that_is_read_twice_is_not_carried_as_long_again():
    rows = [f"{hour},11,{1 if hour in (0, 24) else ''}\n" for hour in range(49)]
    assert readings_of(read("time_h,A1,H1\n" + "".join(rows), blanks="H1")) == {"A1": [10] * 31}


@pytest.mark.parametrize(
    ("data", "culture"),
    [
        ("plate,well,0 h,1 h\np1,A1,11,\np1,H1,1,1\np2,A1,14,\np2,H1,4,4\n", ["plate", "well"]),
        ("well,plate,0 h,1 h\nA1,p1,11,\nH1,p1,1,1\nA1,p2,14,\nH1,p2,4,4\n", ["plate", "well"]),
        ("time_h,plate,A1,H1\n0,p1,11,1\n0,p2,14,4\n", "plate"),
        ("time_h,well,plate,t4\n0,A1,p1,11\n0,H1,p1,1\n0,A1,p2,14\n0,H1,p2,4\n", ["plate", "well"]),
    ],
)
def test_each_plate_has_its_own_blanks(data, culture):
    logs = read(data, culture=culture, blanks=["p1_H1", "p2_H1"])
    assert (readings_of(logs), logs.warnings) == ({"p1_A1": [10], "p2_A1": [10]}, ())
    logs = read(data, culture=culture, blanks="p1_H1", ignore="p2_H1")
    assert readings_of(logs) == {"p1_A1": [10], "p2_A1": [13]}
    assert "the plates p2 have no blank" in logs.warnings[0]


def test_a_plates_own_blank_comes_off_before_its_dilution_and_beside_its_doses():
    wells = {"p1,A01": "3,10", "p1,H1": "1,1", "p2,A01": "9,2", "p2,H1": "4,1"}
    rows = [f"{hour},{well},{cells}\n" for hour in (0, 1) for well, cells in wells.items()]
    data = "time_h,barcode,well,reading,df\n" + "".join(rows)
    doses = "time_h,barcode,well,amplitude\n0,p1,A1,0.1\n0,p2,A1,0.2\n"
    keys = {"culture": ["barcode", "well"], "blanks": ["p1_H1", "p2_H1"], "dilution": "df"}
    logs = read(data, doses=doses, **keys)
    assert readings_of(logs) == {"p1_A01": [20, 20], "p2_A01": [10, 10]}
    assert history_of(logs, "p2_A01") == {0: 0.2, 1: 0.2}
    alone = read(data, doses=doses, only="p2_A1", **keys)
    assert readings_of(alone) == {"p2_A01": [10, 10]}
    assert "left out the blanks p1_H1" in alone.account


def test_a_blank_of_no_plate_serves_them_all():
    data = "time_h,plate,well,reading\n0,p1,A1,11\n0,p2,A1,12\n0,,blank,1\n"
    logs = read(data, culture=["plate", "well"], blanks="blank")
    assert (readings_of(logs), logs.warnings) == ({"p1_A1": [10], "p2_A1": [11]}, ())


def test_a_table_at_the_side_meets_the_blank_and_the_doses_at_its_own_times():
    data = "time_h,H1,time_h,A3\n0,0,0.5,10.5\n1,1,1.5,11.5\n2,2,2,12\n"
    logs = read(data, blanks="H1", doses="time_h,amplitude\n0,1\n1,2\n")
    assert readings_of(logs) == {"A3": [10, 10, 10]}
    assert history_of(logs, "A3") == {0: 1, 0.5: 1, 1: 2, 1.5: 2, 2: 2}


def test_a_remark_in_a_file_where_it_cannot_act_is_named_or_refused():
    logs = read(PLATE, targets="time_h,target,medium_change\n0,5,0\n1,6,1\n")
    assert logs.cultures["A1"].medium_changes_h == ()
    assert "changes no medium in a file of targets" in logs.account
    with pytest.raises(InputError, match="in a file where it cannot act"):
        read(PLATE, doses="time_h,amplitude,dilution\n0,1,10\n", dilution="dilution")


def test_blanks_of_one_name_that_disagree_are_named():
    rows = [f"{k},S1,10\n{k},blank,1\n{k},blank,1\n{k},blank,9\n" for k in range(3)]
    logs = read("time_h,sample,reading\n" + "".join(rows), culture="sample", blanks="blank")
    assert "the blanks disagree" in logs.warnings[0]


def test_blanks_that_disagree_are_named_and_noise_is_not():
    noise = np.random.default_rng(0).normal(0, 0.2, (30, 3))

    def warnings(growth):
        rows = [
            f"{k},12,{2 + a},{2 + b},{2 + c + growth * k}\n" for k, (a, b, c) in enumerate(noise)
        ]
        return read("time_h,A1,H1,H2,H3\n" + "".join(rows), blanks=["H1", "H2", "H3"]).warnings

    assert warnings(0) == ()
    assert "the blanks disagree, H3 by up to" in warnings(0.2)[0]


def dense_log(count, amplitude_of):
    rows = [f"{5 * k},{amplitude_of(k)},{k}\n" for k in range(count)]
    return "time_s,amplitude,reading\n" + "".join(rows)


def test_dense_readings_are_read_whole_and_binned_for_a_model():
    data = dense_log(3001, lambda k: k % 2)
    assert len(read(data).cultures[""].readings) == 3001
    logs = read(data, Needs(1.0))
    log = logs.cultures[""]
    assert "averaged over 0.5 min" in logs.account
    assert log.readings == pytest.approx(720 * log.times_h[log.reading_at])  # as the line was
    assert log.times_h[-1] == pytest.approx(15000 / 3600)
    assert np.diff(log.times_h) @ log.amplitudes[:-1] == pytest.approx(7500 / 3600)


def test_no_bin_spans_a_bolus():
    data = dense_log(25, lambda k: 7.5 * (k == 6))
    log = read(data, Needs(10.0, bolus_h=12 / 3600), bin_min=1).cultures[""]
    assert log.readings.tolist() == [0, 3.5, 10.5, 18.5]
    assert log.amplitudes[log.amplitudes > 0].tolist() == [7.5]


def test_a_bin_that_holds_a_bound_is_a_bound():
    log = read("time_min,reading\n1,2\n2,<1\n3,4\n4,6\n5,8\n6,>9\n", bin_min=2).cultures[""]
    assert (log.readings.tolist(), log.bounds.tolist()) == ([1.5, 5, 8.5], [BELOW, EXACT, ABOVE])


def test_a_bin_of_opposite_bounds_is_refused():
    with pytest.raises(InputError, match="in a bin with an opposite bound"):
        read("time_min,reading\n1,<1\n2,>9\n", bin_min=2)


def test_averaged_amplitudes_give_each_stretch_its_own_dose():
    changes_h, amplitudes = np.array([0.0, 1, 2, 5, 6]), np.array([4.0, 0, 2, 6, 1])
    means = mean_amplitudes(changes_h, amplitudes, np.array([0.0, 2, 6]))
    assert means.tolist() == [4 / 2, (3 * 2 + 6) / 4, 1]


def test_a_model_takes_ten_thousand_times_with_its_boluses():
    def log_with(boluses):
        doses = "time_h,amplitude\n" + "".join(f"{k / 10},1\n" for k in range(boluses))
        needs = Needs(1.0, bolus_h=0.01)
        return read("time_h,reading\n0,1\n1500,2\n", needs, doses=doses).cultures[""]

    assert len(log_with(9999).times_h) == 10_000
    with pytest.raises(InputError, match="10,001 times, and the limit is 10,000"):
        log_with(10_000)


@pytest.mark.parametrize(
    ("read_on", "dosed_on", "side"),
    [("2026-03-02", "03/02/2026", "before"), ("03/02/2026", "2026-03-02", "after")],
)
def test_files_whose_day_and_month_may_be_swapped_are_refused(read_on, dosed_on, side):
    data = f"timestamp,reading\n{read_on} 08:00,1\n{read_on} 10:00,2\n"
    doses = f"timestamp,amplitude\n{dosed_on} 08:00,0.5\n"
    with pytest.raises(InputError, match=f"begins 648 h {side} the readings"):
        read(data, doses=doses)
    log = read(data, doses=doses, day_first=False).cultures[""]
    assert (log.times_h.tolist(), log.amplitudes.tolist()) == ([0, 2], [0.5, 0.5])


def test_dates_are_in_doubt_only_where_they_can_be_swapped():
    data = "timestamp,A1\n2026-02-03 08:00,1\n2026-03-10 08:00,2\n"
    with pytest.raises(InputError, match="unless day and month are swapped"):
        read(data, doses="timestamp,amplitude\n02/03/2026 08:00,1\n")
    logs = read(data, doses="timestamp,amplitude\n2026-01-03 08:00,1\n")
    assert history_of(logs) == {0: 1, 31 * 24: 1, 66 * 24: 1}
    assert "begin 744 h before the readings" in logs.warnings[0]


def test_all_doses_does_not_settle_a_date_that_may_be_swapped():
    data = "timestamp,A1\n4/3/2026 8:00,0\n4/3/2026 12:00,1\n"
    logs = read(data, doses="timestamp,amplitude\n4/3/2026 8:00,0.4\n")
    table = logs.all_doses({"A1": {"time_h": np.array([4.0]), "amplitude": np.array([0.7])}})
    rows = [f"{stamp},{dose}\n" for stamp, _, dose in zip(*table.values(), strict=True)]
    doses = "timestamp,amplitude\n" + "".join(rows)
    later = read(data + "4/4/2026 8:00,2\n", doses=doses, day_first=False)
    assert history_of(later) == {0: 0.4, 4: 0.7, 24: 0.7}
    with pytest.raises(InputError, match="go on to another date"):
        logs.all_doses({"A1": {"time_h": np.array([4.0, 20]), "amplitude": np.ones(2)}})


@pytest.mark.parametrize(
    ("first", "last", "hours"), [(46109.5, 46110.5, 23), (1774695600, 1774782000, 24)]
)
def test_a_spreadsheets_serial_dates_are_local_and_those_of_unix_are_not(first, last, hours):
    """The clocks of Berlin go forward between these two noons."""
    log = read(f"time,reading\n{first},1\n{last},2\n", zone="Europe/Berlin").cultures[""]
    assert log.times_h.tolist() == [0, hours]
    assert log.start == datetime(2026, 3, 28, 11, tzinfo=UTC)


def test_a_key_names_one_column_where_another_header_is_like_it():
    data = "time_h,reading,dilution,dilution (planned)\n0,1,10,5\n1,2,10,5\n"
    with pytest.raises(InputError, match=r"'dilution \(planned\)' may scale"):
        read(data, dilution="dilution")


def test_each_channel_loses_its_own_blank_before_the_dilution():
    rows = [f"{k},A1,{3 + k},{50 + k},10\n{k},H1,{1 + k},{20 + k},1\n" for k in range(2)]
    keys = {"reading": {"x": "od", "y": "gfp"}, "blanks": "H1", "dilution": "df"}
    table = read("time_h,well,od,gfp,df\n" + "".join(rows), **keys).as_read()
    assert (table["reading_x"].tolist(), table["reading_y"].tolist()) == ([20, 20], [300, 300])


def test_a_target_may_be_a_map_a_list_or_a_course():
    constant = {"A1": [(0, 5)], "A2": [(0, -7)]}
    assert read(PLATE, targets=",1,2\nA,5,-7\n").targets == constant
    assert read(PLATE, targets="well,strain,target\nA01,wt,5\nA02,mut,-7\n").targets == constant
    course = read(PLATE, targets="time_h,A1,A2\n0,1,5\n0.5,2,\n9,3,\n", start_h=1).targets
    assert read(PLATE, targets=",1,2\nA,5,-7\n", start_h=-2).targets == constant
    assert course == {"A1": [(0, 2), (8, 3)], "A2": [(0, 5)]}


@pytest.mark.parametrize(
    ("file", "keys", "cultures", "times", "culture", "first"),
    [
        ("plates/clariostar.xlsx", {}, 96, 409, "A1", 0.407),
        ("plates/victor.txt", {"reading": "Absorbance @ 600"}, 96, 17, "A01", 0.057),
        ("plates/stacked.csv", {"channel": "OD600"}, 80, 32, "A2", 0.1289),
        ("lemos/fl_per_od.csv", {"time_unit": "min"}, 13, 132, "G1", 1143.8787),
        (
            "reactors/chibio.csv",
            {"reading": "od_measured", "time_unit": "s"},
            1,
            9922,
            "",
            15880.75,
        ),
        ("reactors/pioreactor_od.csv", {"reading": "od_reading"}, 4, 5712, "P06", 0.0038328),
    ],
)
def test_real_files_are_read_whole(file, keys, cultures, times, culture, first):
    logs = read_logs(real_data(file), LogKeys(**keys), SHOWING)
    log = logs.cultures[culture]
    assert (len(logs.cultures), len(log.times_h)) == (cultures, times)
    assert log.readings[0] == pytest.approx(first, rel=1e-4)


def test_a_real_reactors_dilutions_are_boluses_at_which_its_density_falls():
    events = str(real_data("reactors/pioreactor_events.csv"))
    keys = LogKeys(reading="od_reading", doses=events, amplitude="volume")
    logs = read_logs(real_data("reactors/pioreactor_od.csv"), keys, Needs(10, bolus_h=1 / 60))
    falls = []
    for log in logs.cultures.values():
        for at in np.flatnonzero(log.amplitudes):
            assert log.amplitudes[at] == 7.5
            before = np.searchsorted(log.reading_at, at, "right") - 1
            falls.append(log.readings[before + 1] / log.readings[before - 1])
    assert len(falls) == 15
    assert max(falls) < 0.95
