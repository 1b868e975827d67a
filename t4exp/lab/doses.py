"""The file of log.doses: what each culture was given, from which time on."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError, one_line
from t4exp.lab.cells import SHEET_ERROR, Cell, amplitude_in, clean, marks_of
from t4exp.lab.exports import blocks_of
from t4exp.lab.header import CULTURE, Header
from t4exp.lab.keys import LogKeys, listed
from t4exp.lab.log import LabLog
from t4exp.lab.sheet import UNCLOSED_QUOTE, Row, Sheet, open_sheets
from t4exp.lab.times import Times, clues_of, read_times
from t4exp.lab.wells import cell_at, place_of, plate_below, well_name
from t4exp.units import SECONDS_PER_HOUR
from t4exp.wording import first_few

_SEARCHED_ROWS = 100
_SAME_TIME_H = 1 / SECONDS_PER_HOUR  # A dose this near to a reading was given with it.
EVERY_CULTURE = ""


@dataclass(frozen=True)
class Doses:
    """Each culture's amplitudes by the hour from which they hold."""

    by_culture: dict[str, dict[float, float]]
    start: datetime | None  # hour 0, if the file has timestamps
    unit: str
    form: str  # for the account of what was read

    def of(self, culture: str) -> dict[float, float] | None:
        """Return a culture's doses, or None if the file has none for it."""
        return self.by_culture.get(well_name(culture)) or self.by_culture.get(EVERY_CULTURE)


class _Dose(NamedTuple):
    culture: str
    time: Cell | None  # None holds from hour 0
    amplitude: Cell


def read_doses(
    path: str, amplitude_range: tuple[float, float], keys: LogKeys, window_h: float
) -> Doses:
    """Read columns for the time, culture and amplitude; a column for each well; or a plate map."""
    try:
        return _read(open_sheets(Path(path).expanduser()), amplitude_range, keys, window_h)
    except InputError as error:
        raise InputError(f"log.doses={path}: {error}") from error


def with_doses(
    log: LabLog, doses: Mapping[float, float], shift_h: float, are_amounts: bool
) -> LabLog:
    """Return a log of readings with these doses, whose clock is `shift_h` behind its own.

    The amplitude is 0 before the first dose. Doses after the last reading have not acted yet.
    Amounts are given once, and other amplitudes hold until the next.
    """
    hours = np.array(sorted(doses))
    amplitudes = np.array([0.0, *(doses[hour] for hour in hours.tolist())])
    if are_amounts and amplitudes[1:][hours + shift_h < -_SAME_TIME_H].any():
        raise InputError("log.start_h: lies after a bolus of log.doses; start no later than that")
    hours = np.maximum(hours + shift_h, 0.0)
    nearest = log.times_h[np.abs(hours[:, None] - log.times_h).argmin(axis=1)]
    hours = np.where(np.abs(hours - nearest) <= _SAME_TIME_H, nearest, hours)
    changes = amplitudes[1:] if are_amounts else np.diff(amplitudes)
    times_h = np.union1d(log.times_h, hours[(changes != 0) & (hours <= log.times_h[-1])])
    given = amplitudes[np.searchsorted(hours, times_h, side="right")]
    if are_amounts:
        given = (times_h[:, None] == hours) @ amplitudes[1:]
    return replace(
        log,
        times_h=times_h,
        amplitudes=given,
        reading_at=np.searchsorted(times_h, log.times_h[log.reading_at]),
    )


def _read(
    sheets: list[Sheet], amplitude_range: tuple[float, float], keys: LogKeys, window_h: float
) -> Doses:
    time_header, amplitude_header, rows, form = _found_in(sheets, keys)
    for row in rows:
        says_unknown = row.amplitude.is_missing and any(map(str.isalpha, row.amplitude.text))
        if row.time and says_unknown:
            raise row.amplitude.error("is no dose; fill it in, or empty it if the last one held")
    rows = [row for row in rows if not row.amplitude.is_missing]
    if not rows:
        raise InputError("holds no amplitude")
    timed = [row.time for row in rows if row.time]
    marks = marks_of(
        (cell.value for cell in [*timed, *(row.amplitude for row in rows)]), keys.decimal
    )
    times = Times([0.0] * len(rows), "")
    if timed:  # log.time_unit is the readings' own, and holds here only where no other is named.
        own_keys = keys.model_copy(update={"time_unit": None})
        has_unit = time_header is not None and time_header.unit_h is not None
        clues = clues_of(time_header, own_keys if has_unit else keys, window_h)
        distinct = list({cell.text: cell for cell in timed}.values())
        found = read_times(distinct, clues._replace(is_elapsed=True), marks, keys)
        hour_of = dict(zip((cell.text for cell in distinct), found.hours, strict=True))
        times = replace(found, hours=[hour_of[cell.text] for cell in timed])

    by_culture: dict[str, dict[float, float]] = defaultdict(dict)
    for row, hour in zip(rows, times.hours, strict=True):
        amplitude = amplitude_in(row.amplitude, marks, *amplitude_range)
        by_hour = by_culture[well_name(row.culture)]
        first_given = by_hour.setdefault(round(hour, 12), amplitude)
        if first_given != amplitude:
            raise row.amplitude.error(
                f"differs from an earlier dose of {row.culture or 'the culture'} at hour {hour:g};"
                " keep the one that was given"
            )
    if EVERY_CULTURE in by_culture and len(by_culture) > 1:
        nameless = next(row for row in rows if not row.culture)
        raise nameless.amplitude.error("is given to no culture; fill that in")
    unit = amplitude_header.unit if amplitude_header else ""
    return Doses(dict(by_culture), times.start, unit, form)


def _found_in(
    sheets: list[Sheet], keys: LogKeys
) -> tuple[Header | None, Header | None, list[_Dose], str]:
    """The headers of the time and the amplitude, the doses, and the file's form in words."""
    for sheet in sheets:
        for index in range(min(len(sheet.rows), _SEARCHED_ROWS)):
            found = _in_columns(sheet.rows, index, keys)
            if found:
                return (*found, "a row for each dose")

    plates = [plate_below(sheet.rows, k) for sheet in sheets for k in range(len(sheet.rows))]
    plates = list(filter(None, plates))
    blocks = []
    if not plates:
        blocks = blocks_of(sheets) or blocks_of(sheets, takes_any_name=True)
    if len(plates) + len(blocks) > 1:
        raise InputError("holds several tables; keep the one with the amplitudes")
    if plates:
        doses = [_Dose(well, None, cell) for well, cell in plates[0].items()]
        return None, None, doses, "a plate map"
    if not blocks:
        raise InputError(
            "must have columns for the time, the culture and the amplitude;"
            " or a time and a column for each well; or be a plate map"
        )
    (block,) = blocks
    doses = [
        _Dose(well, time, cell)
        for well, cells in block.wells.items()
        for time, cell in zip(block.times, cells, strict=True)
    ]
    return block.time_header, None, doses, "a table of wells and times"


def _in_columns(
    rows: list[Row], index: int, keys: LogKeys
) -> tuple[Header | None, Header, list[_Dose]] | None:
    texts = [one_line(clean(value)) for value in rows[index].values]
    headers = [Header(k, text) for k, text in enumerate(texts) if text]
    times = [header for header in headers if header.is_time or header.text in listed(keys.time)]
    named = [header for header in headers if header.text in listed(keys.culture)]
    cultures = named or [header for header in headers if header.words & CULTURE]
    others = [header for header in headers if header not in (*times, *cultures)]
    amplitudes = [header for header in others if header.text == keys.amplitude] or [
        header
        for header in others
        if header.amplitude_label({"dose"}) == "" or header.is_amplitude_alone
    ]
    if not amplitudes and cultures and len(others) == 1 and not place_of(others[0].text):
        amplitudes = others
    if not amplitudes or not (times or cultures):
        return None
    for key, found in {"time": times, "amplitude": amplitudes, "culture": cultures}.items():
        if len(found) > 1 and not (key == "culture" and named):
            raise InputError(f"the columns {first_few(found, 6)} could each be the {key}; keep one")
    if not times and len(others) > 1:
        _refuse_unknown_time(rows, index, [one for one in others if one not in amplitudes])

    doses = []
    for row in rows[index + 1 :]:
        if row.values == [UNCLOSED_QUOTE]:
            raise InputError(f"row {row.number}: a quotation mark is opened and not closed")
        cells = {header: cell_at(row, header.index, header.text) for header in headers}
        opening = cell_at(row, 0).text
        is_comment = opening.startswith("#") and not SHEET_ERROR.fullmatch(opening)
        # next_doses.csv may have been appended with its header.
        if is_comment or cells[amplitudes[0]].text == amplitudes[0].text:
            continue
        if cells[amplitudes[0]].text == "amplitude":
            raise cells[amplitudes[0]].error(
                "heads other columns than those above; make them alike"
            )
        if cell_at(row, len(texts)).is_number:
            raise cell_at(row, len(texts)).error("has no header; is a decimal comma splitting it?")
        culture = "_".join(cells[header].text for header in cultures)
        doses.append(_Dose(culture, cells[times[0]] if times else None, cells[amplitudes[0]]))
    return times[0] if times else None, amplitudes[0], doses


def _refuse_unknown_time(rows: list[Row], index: int, unread: list[Header]) -> None:
    for header in unread:
        if any(cell_at(row, header.index).is_number for row in rows[index + 1 :]):
            raise InputError(f"the column {header} may hold times; call it time_h, or remove it")
