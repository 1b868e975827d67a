"""Workbooks: their calendars, their formulas, and what they hide."""

from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from t4exp import InputError
from t4exp.lab.entries import Needs
from t4exp.lab.keys import LogKeys
from t4exp.lab.reader import read_logs
from tests.support import CASES

CALENDARS = pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH], ids=["1900", "1904"])


def workbook(times, epoch=WINDOWS_EPOCH):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["Time", "amplitude", "t4"])
    for number, time in enumerate(times):
        book.active.append([time, 0, number])
    return book


def read(book):
    book.save("log.xlsx")
    return read_logs("log.xlsx", LogKeys(), Needs())


@CALENDARS
@pytest.mark.parametrize("shown_as", ["[h]:mm:ss", "h:mm:ss", "d hh:mm"])
def test_durations_keep_their_length(epoch, shown_as):
    days = [0, 0.5, 1, 58.5, 59.5, 60.5, 61.5, 80]
    book = workbook(days, epoch)
    for (cell,) in book.active.iter_rows(min_row=2, max_col=1):
        cell.number_format = shown_as
    assert read(book).cultures[""].times_h.tolist() == [24 * day for day in days]


@CALENDARS
def test_dates_keep_their_day(epoch):
    stamps = [datetime(2026, 2, 28, 9) + timedelta(days=day) for day in range(3)]
    log = read(workbook(stamps, epoch)).cultures[""]
    assert log.times_h.tolist() == [0, 24, 48]


def test_a_formula_that_was_never_computed_is_refused():
    with pytest.raises(InputError, match=r"row 40, .*'=27.87\*1' is a formula that was never"):
        read_logs(CASES / "records/uncomputed.xlsx", LogKeys(), Needs())


def test_text_that_was_appended_to_a_workbook_is_refused():
    workbook([timedelta(0)]).save("log.xlsx")
    Path("log.xlsx").write_bytes(Path("log.xlsx").read_bytes() + b"6.0,A1,0.5\n")
    with pytest.raises(InputError, match="text appended"):
        read_logs("log.xlsx", LogKeys(), Needs())
