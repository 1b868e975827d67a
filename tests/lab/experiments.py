"""Draws an experiment from a seed, works out its record, and saves it in every form."""

import csv
import random
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from math import ceil
from pathlib import Path
from statistics import fmean

import openpyxl
from openpyxl.utils.datetime import MAC_EPOCH

START = datetime(2026, 3, 14, 9, 30)
WELLS = [f"{row}{column}" for row in "BCD" for column in (2, 3, 4)]
NAMES = ["1.10", "1.1", "1_2", "NO", "007", "WT", "dLacI", "K12", "wt-3"]
CLOCKS = {
    "hours": ("time_h", lambda hour: hour),
    "minutes": ("Time (min)", lambda hour: 60 * hour),
    "seconds": ("Time", lambda hour: f"{3600 * hour:.0f}s"),
    "durations": ("Time", lambda hour: timedelta(hours=hour)),
    "timestamps": ("Timestamp", lambda hour: START + timedelta(hours=hour)),
}


@dataclass
class Experiment:
    """All by the file's hour. A reading of None is missing."""

    hours: list
    raw: dict  # by culture, blanks too: a reading for each hour
    blanks: list
    doses: dict  # by culture: {hour: amplitude}
    remarks: dict  # by header: a cell for each hour
    targets: dict
    is_bolus: bool
    keys: dict = field(default_factory=dict)


def draw(seed):
    rng = random.Random(seed)

    def sometimes():
        return rng.random() < 0.35

    names = rng.sample(NAMES if sometimes() else WELLS, rng.randint(2, 5))
    if not any(name[0].isalpha() for name in names[:2]):  # Else rows and columns look alike.
        names[1] = "mutant"
    blanks = names[2 : 2 + rng.randint(0, 2)]
    step_h = rng.choice([0.5, 1.0])
    hours = [
        0.0,
        *(step_h * k for k in range(1, rng.randint(7, 11)) if k < 5 or rng.random() < 0.8),
    ]
    awaited = rng.choice([0, 0, 1, 2])
    is_bolus = sometimes()
    is_constant = sometimes() and not is_bolus
    remarks = {
        "dilution": [rng.choice([1, 2, 5]) for _ in hours],
        "exclude": [int(rng.random() < 0.15) for _ in hours],
        "medium_change": [int(rng.random() < 0.2) for _ in hours],
    }
    remarks = {name: cells for name, cells in remarks.items() if sometimes()}
    keys = {"blanks": blanks} if blanks else {}
    keys |= {"dilution": "dilution"} if "dilution" in remarks else {}
    keys |= {"bin_min": 120} if sometimes() and not is_bolus else {}
    keys |= {"start_h": rng.choice([0.75, 1.0])} if sometimes() and not is_bolus else {}

    raw = {}
    doses = {}
    for name in names:
        level = 0 if name in blanks else rng.uniform(10, 25)
        raw[name] = [
            round(3 + 0.2 * hour + level * hour / (1 + hour) / factor + rng.gauss(0, 0.02), 3)
            for hour, factor in zip(hours, remarks.get("dilution", [1] * 99), strict=False)
        ]
        if name not in blanks:
            raw[name][rng.randrange(1, len(hours))] = None if sometimes() else raw[name][-1]
            later = [] if is_constant else rng.sample(hours[1:-1], 2)
            doses[name] = {hour: rng.randint(1, 40) / 40 for hour in [0.0, *sorted(later)]}
        raw[name][len(hours) - awaited :] = [None] * awaited
    if "exclude" in remarks:  # The blanks keep their ends, so that they reach every reading.
        remarks["exclude"][0] = remarks["exclude"][-1 - awaited] = 0
    if sometimes() and not is_bolus and not is_constant:
        doses[names[0]][hours[2] + 0.125] = 0.3
    targets = {name: rng.choice([12, 18.5]) for name in doses} if sometimes() else {}
    return Experiment(hours, raw, blanks, doses, remarks, targets, is_bolus, keys)


def amplitude_at(experiment, name, hour):
    doses = experiment.doses.get(name, {0: 0})
    if experiment.is_bolus:
        return doses.get(hour, 0)
    return doses[max(given for given in doses if given <= hour)]


def record_of(experiment, name):
    """A culture's times, amplitudes, readings with their hours, and changes of medium."""
    hours = experiment.hours
    remarks = experiment.remarks
    start_h = experiment.keys.get("start_h", 0)
    kept = [k for k in range(len(hours)) if not remarks.get("exclude", [0] * 99)[k]]

    def blank_at(hour):
        levels = []
        for blank in experiment.blanks:
            own = {hours[k]: experiment.raw[blank][k] for k in kept}
            levels.append(own[hour])
        return fmean(levels or [0])

    readings = [
        (hours[k], (value - blank_at(hours[k])) * remarks.get("dilution", [1] * 99)[k])
        for k, value in enumerate(experiment.raw[name])
        if value is not None and k in kept and hours[k] >= start_h
    ]
    marks = zip(hours, remarks.get("medium_change", []), strict=False)
    emptied = [hour for hour, mark in marks if mark and hour >= start_h]
    times = {hour for hour in hours if hour >= start_h}
    if "bin_min" in experiment.keys:
        bins = {}
        for hour, value in readings:
            key = (ceil((hour - start_h) / 2), sum(change < hour for change in emptied))
            bins.setdefault(key, []).append((hour, value))
        readings = [tuple(map(fmean, zip(*own, strict=True))) for own in bins.values()]
        times = {hours[-1], *emptied, *(hour for hour, _ in readings)}
    before = 0
    for hour, amplitude in sorted(experiment.doses[name].items()):
        if amplitude != before or experiment.is_bolus:
            times.add(max(hour, start_h))
        before = amplitude
    times = sorted({round(hour, 9) for hour in times})
    return {
        "times_h": [hour - start_h for hour in times],
        "amplitudes": [amplitude_at(experiment, name, hour) for hour in times[:-1]],
        "read_h": [hour - start_h for hour, _ in readings],
        "readings": [value for _, value in readings],
        "emptied_h": [hour - start_h for hour in emptied],
    }


# Each layout gives the rows of the readings' file and the keys that it needs, or None if it cannot
# hold the experiment. `times` begins with their header.


def _remark_columns(experiment):
    return [[name, *cells] for name, cells in experiment.remarks.items()]


def _transposed(columns):
    return [list(row) for row in zip(*columns, strict=True)]


def _is_plate(experiment):
    return set(experiment.raw) <= set(WELLS)


def _has_doses_between(experiment):
    return any(set(own) - set(experiment.hours) for own in experiment.doses.values())


def wells_as_columns(experiment, times, scale=1):
    columns = [
        [name, *(value and round(scale * value, 3) for value in own)]
        for name, own in experiment.raw.items()
    ]
    temperature = ["Temp. [°C]", *(37 + k % 3 / 10 for k in range(len(experiment.hours)))]
    return _transposed([times, temperature, *columns, *_remark_columns(experiment)]), {}


def with_settings(experiment, times):
    rows, keys = wells_as_columns(experiment, times)
    return [["Reader", 7], ["Gain", 60], [], *rows, [], ["End time:", "14:05"]], keys


def wells_as_rows(experiment, times):
    return _transposed(wells_as_columns(experiment, times)[0]), {}


def titled_blocks(experiment, times):
    first, second = (wells_as_columns(experiment, times, scale)[0] for scale in (0.01, 1))
    return [["OD"], *first, [], ["GFP:485,528"], *second], {"channel": "GFP:485,528"}


def stacked_channels(experiment, times):
    (header, *first), (_, *second) = (wells_as_columns(experiment, times, k)[0] for k in (0.01, 1))
    rows = [["OD"], ["GFP"], header, *first, *second]
    return (rows, {"channel": "GFP"}) if _is_plate(experiment) else None


def _grid(experiment, k):
    empty = [None] * len(experiment.hours)
    return [[experiment.raw.get(f"{r}{c}", empty)[k] for c in range(1, 5)] for r in "ABCD"]


def _fits_a_grid(experiment):
    return _is_plate(experiment) and experiment.remarks.keys() <= {"medium_change"}


def grids_under_titles(experiment, times):
    rows = []
    for k, hour in enumerate(experiment.hours):
        rows += [[f"Cycle {k + 1} ({60 * hour:g} min)"], [None, 1, 2, 3, 4]]
        rows += [[r, *cells] for r, cells in zip("ABCD", _grid(experiment, k), strict=True)]
    return (rows, {}) if _fits_a_grid(experiment) else None


def grids_beside_times(experiment, times):
    rows = [["##BLOCKS= 1"], [None, "Temperature(C)", 1, 2, 3, 4]]
    for k, hour in enumerate(experiment.hours):
        first, *others = _grid(experiment, k)
        rows += [[timedelta(hours=hour), 37.0, *first], *([None, None, *own] for own in others), []]
    return ([*rows, ["~End"]], {}) if _fits_a_grid(experiment) else None


def long_table(experiment, times):
    rows = [
        [times[k + 1], name, own[k], *(cells[k] for cells in experiment.remarks.values())]
        for k in range(len(experiment.hours))
        for name, own in experiment.raw.items()
    ]
    return [[times[0], "well", "reading", *experiment.remarks], *rows], {}


def channel_column(experiment, times):
    header, *rows = long_table(experiment, times)[0]
    both = [own for row in rows for own in (["OD", *row[:2], 0.1, *row[3:]], ["GFP", *row])]
    return [["channel", *header], *both], {"channel": "GFP"}


def long_log(experiment, times):
    header, *rows = long_table(experiment, times)[0]
    hours = [hour for hour in experiment.hours for _ in experiment.raw]
    for row, hour in zip(rows, hours, strict=True):
        row.append(amplitude_at(experiment, row[1], hour))
    rows.sort(key=lambda row: row[1])
    return None if _has_doses_between(experiment) else ([[*header, "amplitude"], *rows], {})


def wide_log(experiment, times):
    columns = [times, *_remark_columns(experiment)]
    for name, own in experiment.raw.items():
        amplitudes = [amplitude_at(experiment, name, hour) for hour in experiment.hours]
        columns += [[f"amplitude_{name}", *amplitudes], [f"reading_{name}", *own]]
    return None if _has_doses_between(experiment) else (_transposed(columns), {})


GRIDS = [grids_under_titles, grids_beside_times]
LOGS = [long_log, wide_log]
LAYOUTS = [wells_as_columns, with_settings, wells_as_rows, titled_blocks, stacked_channels]
LAYOUTS += [long_table, channel_column, *GRIDS, *LOGS]


def rows_of_doses(experiment, form, clock, with_medium):
    header, spelled = CLOCKS[clock]
    doses = experiment.doses
    marks = experiment.remarks.get("medium_change", []) if with_medium else []
    emptied = [hour for hour, mark in zip(experiment.hours, marks, strict=False) if mark]
    is_constant = all(list(own) == [0] for own in doses.values())
    if form == "map" and _is_plate(experiment) and is_constant and not emptied:
        return plate_map({name: own[0] for name, own in doses.items()})
    hours = sorted({*emptied, *(hour for own in doses.values() for hour in own)})
    if form == "noted" and not emptied:
        rows = [
            [spelled(hour), name, "me", own[hour]] for name, own in doses.items() for hour in own
        ]
        return [[header, "well", "by", "dose"], *rows]
    if form == "rows":
        rows = [
            [spelled(hour), name, own.get(hour), *([int(hour in emptied)] if emptied else [])]
            for hour in hours
            for name, own in doses.items()
            if hour in own or hour in emptied
        ]
        return [[header, "culture", "amplitude", *(["medium_change"] if emptied else [])], *rows]
    columns = [[header, *map(spelled, hours)]]
    columns += [[name, *(amplitude_at(experiment, name, hour) for hour in hours)] for name in doses]
    columns += [["medium_change", *(int(hour in emptied) for hour in hours)]] if emptied else []
    return columns if form == "across" and len(hours) > 1 else _transposed(columns)


def plate_map(values):
    rows = [[row, *(values.get(f"{row}{column}") for column in range(1, 5))] for row in "ABCD"]
    return [[None, 1, 2, 3, 4], *rows]


def save(rows, stem, rng):
    """As a workbook in either calendar, or as text with any separator, mark and encoding."""
    if rng.random() < 0.2:
        book = openpyxl.Workbook()
        book.epoch = rng.choice([book.epoch, MAC_EPOCH])
        for row in rows:
            book.active.append(row)
        book.save(f"{stem}.xlsx")
        return f"{stem}.xlsx"
    separator, mark = rng.choice([",.", ",.", ";,", ";.", "\t.", "\t,", "|."])

    def text(value):
        if isinstance(value, float):
            return f"{value:.4f}".replace(".", mark)
        return value

    encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    with Path(f"{stem}.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"]))
        writer.writerows(map(text, row) for row in rows)
    return f"{stem}.csv"


def forms_of(experiment, seed):
    """Save the experiment in each layout that can hold it, and yield its name, file and keys."""
    rng = random.Random(seed)
    for layout in LAYOUTS:
        clock = "durations" if layout in GRIDS else rng.choice(list(CLOCKS))
        header, spelled = CLOCKS[clock]
        found = layout(experiment, [header, *map(spelled, experiment.hours)])
        if not found:
            continue
        rows, keys = found
        keys = experiment.keys | keys
        if layout not in LOGS:
            form = rng.choice(["rows", "rows", "noted", "table", "across", "map"])
            own_clock = rng.choice([clock, "hours", "seconds"])
            doses = rows_of_doses(experiment, form, own_clock, layout in GRIDS)
            keys["doses"] = save(doses, "doses", rng)
        if experiment.targets:
            targets = [["culture", "target"], *map(list, experiment.targets.items())]
            if _is_plate(experiment) and rng.random() < 0.5:
                targets = plate_map(experiment.targets)
            keys["targets"] = save(targets, "targets", rng)
        yield layout.__name__, save(rows, "data", rng), keys
