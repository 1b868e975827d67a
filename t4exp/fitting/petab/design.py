"""What was done and what was measured, in one form for both versions of PEtab."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from t4exp.fitting.petab.tables import Entry, ProblemFiles, by_identifier
from t4exp.fitting.readings import LAPLACE, NORMAL
from t4exp.plants.equations.terms import Term, symbols_in
from t4exp.wording import counted

_NO_EXPERIMENT = "(no condition)"
_NOT_TARGETS = ("conditionId", "conditionName", "")
_LOG_BASES = {"lin": 0.0, "log": math.e, "log10": 10.0}
_DISTRIBUTIONS = {"normal": NORMAL, "laplace": LAPLACE}


class Change(NamedTuple):
    """A value that a condition gives, and where it says so."""

    formula: Term
    entry: Entry
    column: str


class Period(NamedTuple):
    """A stretch of an experiment. One that starts at minus infinity lasts until all is steady."""

    start: float
    changes: dict[str, Change]  # by the name of what changes


class Observable(NamedTuple):
    """The placeholders in its formulas get their values from each measurement."""

    entry: Entry
    mean: Term
    sd: Term
    placeholders: dict[str, list[str]]  # by the measurements' column that fills them
    log_base: float
    distribution: int


class Measurement(NamedTuple):
    """One row of the table of measurements."""

    entry: Entry
    experiment: str
    observable: str
    time: float
    measured: float
    fillings: dict[str, Change]  # by placeholder


@dataclass(frozen=True)
class Design:
    """In version 1 each period starts from the model's own values; in version 2 they carry over."""

    version: int
    experiments: dict[str, list[Period]]
    observables: dict[str, Observable]
    measurements: list[Measurement]
    conditions: dict[str, list[str]]  # the experiments that are measured under each


def design_of(files: ProblemFiles) -> Design:
    """Return the design that a problem's tables describe."""
    tables = files.tables
    for entry in tables["mapping"]:
        if entry.text("modelEntityId", "") not in ("", entry.text("petabEntityId")):
            raise entry.error("modelEntityId", "maps one name to another, which is not supported")
    observables = {
        name: _observable(entry, files.version)
        for name, entry in by_identifier(tables["observable"], "observableId").items()
    }
    if files.version == 1:
        names, experiments = _experiments_of_version_1(tables["measurement"], tables["condition"])
    else:
        names, experiments = _experiments_of_version_2(tables)
    measurements = [
        _measurement(entry, name, experiments[name], observables)
        for entry, name in zip(tables["measurement"], names, strict=True)
    ]
    used = {name: experiments[name] for name in dict.fromkeys(names)}
    conditions = _conditions(files, names)
    return Design(files.version, used, observables, measurements, conditions)


def _conditions(files: ProblemFiles, experiment_names: list[str]) -> dict[str, list[str]]:
    """A condition under which cultures only settle beforehand counts for none."""
    if files.version == 1:
        rows = zip(files.tables["measurement"], experiment_names, strict=True)
        pairs = [(entry.text("simulationConditionId"), name) for entry, name in rows]
    else:
        periods = [
            entry for entry in files.tables["experiment"] if entry.number("time") > -math.inf
        ]
        pairs = [(entry.text("conditionId", ""), entry.text("experimentId")) for entry in periods]
    conditions = defaultdict(list)
    for condition, experiment in dict.fromkeys(pairs):
        if condition and experiment in experiment_names:
            conditions[condition].append(experiment)
    return dict(conditions)


def _observable(entry: Entry, version: int) -> Observable:
    mean = entry.formula("observableFormula")
    sd = entry.formula("noiseFormula")
    placeholders = {}
    for kind in ("observable", "noise"):
        names = entry.items(f"{kind}Placeholders")
        if version == 1:
            pattern = re.compile(rf"{kind}Parameter(\d+)_{entry.text('observableId')}")
            matches = filter(None, map(pattern.fullmatch, symbols_in([mean, sd])))
            numbered = sorted((int(match[1]), match[0]) for match in matches)
            if [place for place, _ in numbered] != list(range(1, len(numbered) + 1)):
                raise entry.error(f"{kind}Formula", "must number its placeholders 1, 2, 3 and on")
            names = [name for _, name in numbered]
        placeholders[f"{kind}Parameters"] = names

    scales = [f"{scale}-" for scale in _LOG_BASES if scale != "lin" and version == 2]
    allowed = [scale + name for scale in ("", *scales) for name in _DISTRIBUTIONS]
    scale, _, distribution = entry.choice("noiseDistribution", allowed, "normal").rpartition("-")
    scale = scale or entry.choice("observableTransformation", _LOG_BASES, "lin")
    log_base = _LOG_BASES[scale]
    return Observable(entry, mean, sd, placeholders, log_base, _DISTRIBUTIONS[distribution])


def _measurement(
    entry: Entry, experiment: str, periods: list[Period], observables: dict[str, Observable]
) -> Measurement:
    name = entry.choice("observableId", observables)
    observable = observables[name]
    time = entry.number("time")
    start = next(period.start for period in periods if math.isfinite(period.start))
    if time < start:
        raise entry.error("time", f"is before its experiment's start, {start:g}")
    measured = entry.number("measurement")
    if math.isinf(measured):
        raise entry.error("measurement", "must be finite")
    if observable.log_base and measured <= 0:
        raise entry.error("measurement", f"must be positive, as {name} is on a logarithmic scale")

    fillings = {}
    for column, placeholders in observable.placeholders.items():
        texts = entry.items(column)
        if len(texts) != len(placeholders) or not all(texts):
            needed = counted(len(placeholders), "value")
            raise entry.error(column, f"must have {needed}, one for each placeholder of {name}")
        for placeholder, text in zip(placeholders, texts, strict=True):
            fillings[placeholder] = _plain_change(entry, column, text)
    return Measurement(entry, experiment, name, time, measured, fillings)


def _plain_change(entry: Entry, column: str, text: str) -> Change:
    formula = entry.formula(column, text)
    if formula.arguments:
        raise entry.error(column, "must be a number, or the name of a parameter")
    return Change(formula, entry, column)


def _experiments_of_version_1(
    measurements: list[Entry], condition_rows: list[Entry]
) -> tuple[list[str], dict[str, list[Period]]]:
    """Each measurement's experiment by name, and the experiments."""
    conditions = {
        name: {
            target: _plain_change(entry, target, entry.text(target))
            for target in entry.cells
            if target not in _NOT_TARGETS and entry.text(target, "")
        }
        for name, entry in by_identifier(condition_rows, "conditionId").items()
    }
    names = []
    experiments = {}
    for entry in measurements:
        name = entry.choice("simulationConditionId", conditions)
        periods = [Period(0.0, conditions[name])]
        if entry.text("preequilibrationConditionId", ""):
            before = entry.choice("preequilibrationConditionId", conditions)
            periods.insert(0, Period(-math.inf, conditions[before]))
            name = f"{name} after {before}"
        names.append(name)
        experiments[name] = periods
    return names, experiments


def _experiments_of_version_2(
    tables: dict[str, list[Entry]],
) -> tuple[list[str], dict[str, list[Period]]]:
    conditions: dict[str, list[Entry]] = defaultdict(list)
    for entry in tables["condition"]:
        conditions[entry.identifier("conditionId")].append(entry)

    changes_at: dict[str, dict[float, dict[str, Change]]] = {_NO_EXPERIMENT: {0.0: {}}}
    for entry in tables["experiment"]:
        start = entry.number("time")
        if start == math.inf:
            raise entry.error("time", "must be finite, or -inf for a steady start")
        changes = changes_at.setdefault(entry.identifier("experimentId"), {}).setdefault(start, {})
        for row in conditions.get(entry.choice("conditionId", ["", *conditions], ""), []):
            target = row.identifier("targetId")
            if target in changes:
                raise row.error("targetId", f"is set twice at time {start:g} of one experiment")
            changes[target] = Change(row.formula("targetValue"), row, "targetValue")

    experiments = {}
    for name, changes_by_start in changes_at.items():
        if max(changes_by_start) == -math.inf:
            changes_by_start[0.0] = {}
        experiments[name] = [Period(at, changes_by_start[at]) for at in sorted(changes_by_start)]
    names = [
        entry.choice("experimentId", experiments, _NO_EXPERIMENT) for entry in tables["measurement"]
    ]
    return names, experiments
