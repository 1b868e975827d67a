from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t4exp import InputError
from t4exp.lab.log import read_log
from t4exp.lab.sheet import MAX_BYTES, MAX_ROWS
from tests.support import LAB_LOG

CLEAN = LAB_LOG.read_text().replace("80,,", "80,0.017,")
HEADER, *LINES = CLEAN.splitlines()
ROWS = [[float(cell) for cell in line.split(",")] for line in LINES]
START = datetime(2026, 3, 11, 9, 30)


def read(content):
    path = Path("log.csv")
    saved = content if isinstance(content, bytes) else content.encode()
    path.write_bytes(saved)
    try:
        return as_lists(read_log(path, 0.1))
    finally:
        assert path.read_bytes() == saved


def as_lists(log):
    return [values.tolist() for values in vars(log).values()]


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
def test_a_file_as_people_save_it(name):
    assert read(VARIANTS[name]) == EXPECTED


def test_a_workbook_with_a_title_dates_and_another_sheet():
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("Run 1")
    for row in [["Culture 7"], [], ["Time", "Amplitude", "T4"]]:
        sheet.append(row)
    for time_h, amplitude, t4 in ROWS:
        sheet.append([START + timedelta(hours=time_h), amplitude, t4])
    book.save("log.xlsx")
    assert as_lists(read_log("log.xlsx", 0.1)) == EXPECTED


def test_missing_readings_replicates_and_irregular_times():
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
        ("time,amplitude,t4\n0,0,1", "has no unit"),
        ("time_h,t4\n0,1", "no column amplitude"),
        (b"PK\x03\x04 damaged", "not a readable xlsx"),
        (b"0" * (MAX_BYTES + 1), "larger than the limit"),
        (HEADER + "\n0,0,1" * MAX_ROWS, "more than the limit"),
    ],
    ids=["unit", "column", "workbook", "bytes", "rows"],
)
def test_files_that_are_refused_whole(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@given(place=st.integers(0, len(CLEAN)), damage=st.binary(min_size=1, max_size=8))
def test_damage_gives_a_log_or_a_one_line_message(place, damage):
    try:
        outcome = len(read(CLEAN.encode()[:place] + damage + CLEAN.encode()[place:])[0]) >= 39
    except InputError as error:
        outcome = "\n" not in str(error)
    assert outcome
