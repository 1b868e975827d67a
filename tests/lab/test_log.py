from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from t4exp import InputError
from t4exp.lab import sheet
from t4exp.lab.entries import Needs
from t4exp.lab.keys import LogKeys
from t4exp.lab.reader import read_logs
from tests.support import CASES, LAB_LOG

CLEAN = LAB_LOG.read_text().replace("80,,", "80,0.017,")
HEADER, *LINES = CLEAN.splitlines()
ROWS = [[float(cell) for cell in line.split(",")] for line in LINES]
START = datetime(2026, 3, 11, 9, 30)


def read(content, **keys):
    return as_lists(logs_of(content, **keys).cultures[""])


def case(name):
    return (CASES / f"{name}.csv").read_text(encoding="utf-8")


def logs_of(content, **keys):
    path = Path("log.csv")
    saved = content if isinstance(content, bytes) else content.encode()
    path.write_bytes(saved)
    try:
        return read_logs(path, LogKeys(**keys), Needs(0.1, window_h=2))
    finally:
        assert path.read_bytes() == saved


def as_lists(log):
    return [
        values.tolist() for values in (log.times_h, log.amplitudes, log.readings, log.reading_at)
    ]


def with_times(header, time_text):
    return "\n".join([header, *(f"{time_text(t)},{a},{t4}" for t, a, t4 in ROWS)])


def stamped(pattern):
    return with_times("Timestamp,amplitude,t4", lambda t: f"{START + timedelta(hours=t):{pattern}}")


EXPECTED = [*map(list, zip(*ROWS, strict=True)), list(range(41))]
VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": f"Kultur Müller, 37 °C\n\n{CLEAN}".encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "other spelling": CLEAN.replace(HEADER, " Time (h) , AMPLITUDE ,T4 [a.u.]"),
    "other names": CLEAN.replace(HEADER, "Time (h),Field (mV/mm),T4 concentration"),
    "a unit in the name": CLEAN.replace("t4", "t4_ng_ml"),
    "a row of units": CLEAN.replace(HEADER, "time,amplitude,t4\nh,a.u.,ng/mL"),
    "off": CLEAN.replace(",0.0,", ",off,").replace(",0,", ",off,"),
    "days": with_times("Time (day),amplitude,t4", lambda t: t / 24),
    "each with its unit": with_times("time,amplitude,t4", lambda t: f"{t:g} h"),
    "durations": with_times("time,amplitude,t4", lambda t: f"{t:g}:00"),
    "extra columns": "\n".join(
        [f"id,{HEADER},note", *(f'7,{line},"a,\nb, c, 2"' for line in LINES)]
    ),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "reversed": "\n".join([HEADER, *reversed(LINES)]),
    "minutes": with_times("time_min,amplitude,t4", lambda t: 60 * t),
    "ISO timestamps": stamped("%Y-%m-%dT%H:%M"),
    "day first": stamped("%d.%m.%Y %H:%M"),
    "month first": stamped("%m/%d/%Y %I:%M %p"),
    "date and time": stamped("%Y-%m-%d,%H:%M").replace("Timestamp", "Date,Time"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_reads_the_same_however_it_was_saved(name):
    assert read(VARIANTS[name]) == EXPECTED


def test_a_workbook_may_have_a_title_dates_and_another_sheet():
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    page = book.create_sheet("Run 1")
    for row in [["Culture 7"], [], ["Time", "Amplitude", "T4"]]:
        page.append(row)
    for time_h, amplitude, t4 in ROWS:
        page.append([START + timedelta(hours=time_h), amplitude, t4])
    book.save("log.xlsx")
    assert as_lists(read_logs("log.xlsx", LogKeys(), Needs(0.1)).cultures[""]) == EXPECTED

    page["A6"] = "#REF!"
    book.save("log.xlsx")
    with pytest.raises(InputError, match="row 6, Time: '#REF!'"):
        read_logs("log.xlsx", LogKeys(), Needs(0.1))


def test_readings_may_be_missing_repeated_and_irregular():
    text = "time_h,amplitude,t4\n0,0.01,n/a\n1.5,0.02,7\n1.5,,5\n2,0,\n7.25,0,-0.3"
    assert read(text) == [[0, 1.5, 2, 7.25], [0.01, 0.02, 0, 0], [5, 7, -0.3], [1, 1, 3]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0,1\n2,-0.01,4", "row 3, amplitude: '-0.01' is negative"),
        ("0,0,1\n2,20,4", "row 3, amplitude: '20' is above"),
        ("0,0,1\n\n2,0,4x", "row 4, t4: '4x' is not a number"),
        ("0,0,1\n2,0,inf", "row 3, t4: 'inf' is not a number"),
        ('0,0.01,1.5\n2,0,"1,234"', "row 3, t4: .* thousands"),
        ("0,0,1\n2,0,4,5", "row 3, .* decimal comma"),
        ("0,,1\n2,0,4", "row 2, amplitude: .* gives no amplitude"),
        ("0,0,1\n0,0.01,4", "row 3, amplitude: .* differs"),
        ("0,0,1\n,0,4", "row 3, time_h: .* gives no time"),
        ("0,0,1\n-2,0,4", "row 3, time_h: '-2' must lie from 0"),
        ("01/02/2026 10:00,0,1\n02/02/2026 10:00,0,4", "row 3, .* day and month unclear"),
        ('0,0,"1\n2,0,4\n4,0,4\n6,0,4', "row 2: a quotation mark"),
        ('0,0,1,"cloudy\n2,0,4\n', "row 2: a quotation mark"),
        ("", "no rows"),
    ],
)
def test_what_is_ambiguous_or_impossible_names_its_row(rows, message):
    with pytest.raises(InputError, match=rf"^data=log\.csv: .*{message}"):
        read(f"{HEADER}\n{rows}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,amplitude,t4\n0,0,1\n2,0,1", "has no unit"),
        ("time_h,t4\n0,1", "no column amplitude"),
        (b"PK\x03\x04 damaged", "not a readable xlsx"),
        (CLEAN.encode("utf-16") + b"82.0,,0.5\n", "mixes two encodings"),
        (CLEAN.encode() + "82.0,,0.5\n".encode("utf-16"), "mixes two encodings"),
    ],
    ids=["unit", "column", "workbook", "narrow after wide", "wide after narrow"],
)
def test_a_file_that_cannot_be_a_log_is_refused_whole(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_a_file_past_a_limit_is_refused(limit, monkeypatch):
    monkeypatch.setattr(sheet, limit, 2)
    with pytest.raises(InputError, match="than the limit"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("cells", "keys", "values"),
    [
        (["1,234.5", "2,000", "987"], {}, [1234.5, 2000, 987]),
        (["1.234,5", "2.000", "0,5"], {}, [1234.5, 2000, 0.5]),
        (["1,234,567", "2,000"], {}, [1234567, 2000]),
        (["1 234,5", "1'234", "12\N{NO-BREAK SPACE}000"], {}, [1234.5, 1234, 12000]),
        (["1,234", "987"], {"decimal": "point"}, [1234, 987]),
        (["1,234", "987"], {"decimal": "comma"}, [1.234, 987]),
        (["1.234", "987"], {}, [1.234, 987]),
        (["1,234", "987"], {}, None),
        (["1,234.5", "2,000", "0,5"], {}, None),
        (["1.234", "0.5"], {"decimal": "comma"}, None),
    ],
)
def test_thousands_are_read_where_they_can_mean_only_one_thing(cells, keys, values):
    text = "time_h;amplitude;t4\n" + "".join(f"{k};0;{cell}\n" for k, cell in enumerate(cells))
    if values:
        assert read(text, **keys)[2] == values
    else:
        with pytest.raises(InputError, match="a decimal mark or a thousands mark"):
            read(text, **keys)


@pytest.mark.parametrize(
    ("name", "like"),
    [
        ("date_and_sample_time", "date_and_time"),
        ("zone_gmt", "zone_iso"),
        ("zone_names", "zone_iso"),
    ],
)
def test_two_ways_to_write_the_same_times_read_alike(name, like):
    np.testing.assert_equal(read(case(name)), read(case(like)))


def test_no_row_or_replicate_is_lost():
    assert read(case("hash_labels"))[0] == [0, 2, 4, 6]
    assert read(case("wide_replicates_a_to_d"))[2] == [1, 2, 3, 4, 30, 31, 32, 33]


def test_a_spread_is_no_reading_and_a_date_gives_way_to_the_timepoint():
    assert read(case("sd_column_only"))[2] == [1, 30]
    assert read(case("assay_date_timepoint"))[0] == [0, 8, 24]


def test_cultures_stay_apart_and_the_account_says_so():
    logs = logs_of(case("control_well"))
    np.testing.assert_equal(as_lists(logs.cultures["stim"]), read(case("one_well")))
    assert not logs.cultures["control"].amplitudes.any()
    for text in ("2 cultures (stim, control)", "'time_h', in hours", "cultures from 'well'"):
        assert text in logs.account
    assert list(logs_of(case("two_vessels"), only=["B"]).cultures) == ["B"]


def test_readings_beyond_the_assays_range_are_bounds_or_missing():
    cells = ["<3", "<LOD", "BLQ", "ND", ">ULOQ", "OVRFLW", ".", "> 35", "7"]
    logs = logs_of("\n".join([HEADER, *(f"{t},0,{cell}" for t, cell in enumerate(cells))]))
    log = logs.cultures[""]
    assert (log.readings.tolist(), log.bounds.tolist()) == ([3, 35, 7], [-1, 1, 0])
    assert "taken as missing: 5" in logs.account
    assert "bounds: 2" in logs.account


@pytest.mark.parametrize(
    ("content", "keys", "hours", "first"),
    [
        (case("raw_od_column"), {"reading": "T4 (ng/mL)"}, [0, 2], 2.6327),
        (f"{HEADER},dilution\n0,0,2,10\n2,0,3,1", {"dilution": "dilution"}, [0, 2], 20),
        (f"{HEADER},qc\n0,0,2,1\n2,0,3,0", {"exclude": "qc"}, [0, 2], 3),
        (f"{HEADER}\n-2,0,2\n0,0,3", {"start_h": -2}, [0, 2], 2),
        ("time,amplitude,t4\nDay 1,0,2\nDay 2,0,3", {"start_h": 24}, [0, 24], 2),
        ("time,amplitude,t4\n0:00,0,2\n1:30,0,3", {"time_unit": "h"}, [0, 1.5], 2),
        (
            "timestamp,amplitude,t4\n2026-07-01 08:00 IST,0,2\n2026-07-01 09:00 IST,0,3",
            {"zone": "Asia/Kolkata"},
            [0, 1],
            2,
        ),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_two_meanings_are_refused_until_the_named_key_settles_them(content, keys, hours, first):
    with pytest.raises(InputError, match=rf"log\.{next(iter(keys))}\b"):
        read(content)
    times_h, _, readings, _ = read(content, **keys)
    assert (times_h[:2], readings[0]) == (hours, first)


def test_a_reset_clock_is_not_sorted_in():
    with pytest.raises(InputError, match=r"row \d+, time_h: .* makes time run back"):
        read(case("clock_reset"))


TIME_FORMS = {
    "time_h": "{:g}".format,
    "Time (min)": lambda t: f"{60 * t:g}",
    "elapsed [s]": lambda t: f"{3600 * t:g}",
    "Time": lambda t: f"{int(t)}:{round(t % 1 * 60):02}",
    "Timestamp": lambda t: f"{START + timedelta(hours=t):%Y-%m-%d %H:%M}",
    "Date": lambda t: f"{START + timedelta(hours=t):%d/%m/%Y %H:%M}",
}


@settings(max_examples=150)
@given(
    generator=st.randoms(use_true_random=True),
    time_header=st.sampled_from(list(TIME_FORMS)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    layout=st.sampled_from(["long", "long, by culture", "wide"]),
)
def test_a_log_in_any_form_reads_back_the_same_or_is_refused(
    generator, time_header, marks, encoding, layout
):
    def text(value):
        return f"{value:g}".replace(".", marks[1])

    hours = [0, *sorted(t / 4 for t in generator.sample(range(1, 400), generator.randint(2, 12)))]
    times = [TIME_FORMS[time_header](t).replace(".", marks[1]) for t in hours]
    wells = {
        name: [(generator.randint(0, 100) / 1000, generator.randint(0, 9999) / 100) for _ in hours]
        for name in ("A1", "B2", "C3")[: generator.randint(2, 3)]
    }
    if layout == "wide":
        header = [
            time_header,
            *(f"{kind}_{name}" for name in wells for kind in ("amplitude", "t4")),
        ]
        rows = [
            [t, *(text(x) for own in wells.values() for x in own[i])] for i, t in enumerate(times)
        ]
    else:
        header = [time_header, "Well", "Amplitude", "T4 (µg/L)"]
        rows = [
            [t, name, *map(text, own[i])]
            for i, t in enumerate(times)
            for name, own in wells.items()
        ]
        if layout == "long, by culture":
            rows.sort(key=lambda row: row[1])
    order = generator.sample(range(len(header)), len(header))
    content = "\n".join(marks[0].join(row[i] for i in order) for row in [header, *rows])

    try:
        cultures = logs_of(content.encode(encoding)).cultures
    except InputError as error:
        refusal = str(error)
    else:
        refusal = ""
        assert {name: as_lists(log)[:3] for name, log in cultures.items()} == {
            name: [hours, *map(list, zip(*own, strict=True))] for name, own in wells.items()
        }
    assert not refusal or (time_header in ("Time", "Date") and "log." in refusal)


@given(place=st.integers(0, len(CLEAN)), damage=st.binary(min_size=1, max_size=8))
def test_damage_gives_a_log_or_a_one_line_message(place, damage):
    content = CLEAN.encode()
    try:
        times_h, *_ = read(content[:place] + damage + content[place:])
    except InputError as error:
        is_as_promised = "\n" not in str(error)
    else:
        is_as_promised = len(times_h) >= 39
    assert is_as_promised


@pytest.mark.parametrize("misspelt", ["STIM", "stim.", "**stim**"])
def test_a_misspelt_culture_is_not_taken_for_another(misspelt):
    with pytest.raises(InputError, match="differ only in case or a stray mark"):
        logs_of(case("control_well").replace("\n4,stim,", f"\n4,{misspelt},"))


@pytest.mark.parametrize("row", ["2026-03-02,,0,4", ",11:00,0,4"])
def test_half_a_timestamp_is_refused(row):
    with pytest.raises(InputError, match=r"row 3, .* needs both a date and a time of day"):
        read(f"Date,Time,amplitude,t4\n2026-03-02,09:00,0,1\n{row}\n")
