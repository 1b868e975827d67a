"""Reads and writes a problem's files. Each row knows its place, so that an error can name it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from t4exp.errors import InputError, one_line
from t4exp.lab.sheet import read_text
from t4exp.plants.equations.formulas import parse_formula
from t4exp.plants.equations.terms import Term
from t4exp.wording import first_few_and_count, shortened

_IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_EMPTY = ("", "nan")
_KINDS = ("parameter", "condition", "experiment", "observable", "measurement", "mapping")


@dataclass(frozen=True)
class Entry:
    """One row of a table."""

    file: str
    row: int
    cells: dict[str, str]

    def error(self, column: str, cause: str) -> InputError:
        """Return an error that names the file, the row and the column."""
        shown = shortened(one_line(self.cells.get(column, "")), 60)
        return InputError(f"{self.file}, row {self.row}, {column}: '{shown}' {cause}")

    def text(self, column: str, default: str | None = None) -> str:
        """Return a cell. With no default, it must be filled in."""
        text = self.cells.get(column, "")
        if text.casefold() not in _EMPTY:
            return text
        if default is not None:
            return default
        if column not in self.cells:
            raise InputError(f"{self.file}, row 1: the header has no column {column}")
        raise self.error(column, "must be filled in")

    def identifier(self, column: str) -> str:
        """Return a cell that must be a valid name."""
        if not _IDENTIFIER.fullmatch(self.text(column)):
            raise self.error(column, "must have letters, digits and _ alone, and no digit first")
        return self.text(column)

    def number(self, column: str, default: float | None = None) -> float:
        """Return a cell that must be a number."""
        text = self.text(column, None if default is None else repr(default))
        try:
            return float(text.replace("_", "?"))
        except ValueError:
            raise self.error(column, "is not a number") from None

    def choice(self, column: str, allowed: Collection[str], default: str | None = None) -> str:
        """Return a cell that must be one of those allowed."""
        text = self.text(column, default)
        if text not in allowed:
            raise self.error(column, f"must be one of {first_few_and_count(allowed, 20)}")
        return text

    def items(self, column: str) -> list[str]:
        """Return the parts of a cell that semicolons divide."""
        text = self.text(column, "")
        return [item.strip() for item in text.split(";")] if text else []

    def formula(self, column: str, text: str | None = None) -> Term:
        """Return the formula of a cell, or of `text`, which is a part of it."""
        text = text or self.text(column)
        try:
            return parse_formula(text)
        except InputError as error:
            raise self.error(column, str(error)) from error


@dataclass(frozen=True)
class ProblemFiles:
    """What a problem's YAML file names."""

    version: int
    model: Path
    tables: dict[str, list[Entry]]  # by the kind of table, such as "measurement"


def is_petab(data: str | None) -> bool:
    """Return whether the key `data` names a PEtab problem, and not a lab's log."""
    return str(data).lower().endswith((".yaml", ".yml"))


def open_problem(path: Path) -> ProblemFiles:
    """Read a problem's YAML file, and all of its tables."""
    try:
        index = yaml.safe_load(read_text(path))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not valid YAML ({one_line(error)})") from error
    if not isinstance(index, dict) or "format_version" not in index:
        raise InputError("is no PEtab problem, as it has no format_version")
    version = str(index["format_version"]).partition(".")[0]
    if version not in ("1", "2"):
        raise InputError(f"has format_version {index['format_version']}; 1 and 2 are supported")
    if index.get("extensions"):
        raise InputError(f"uses the extensions {_listed(index['extensions'])}; none is supported")
    problems = index.get("problems", [{}])
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise InputError("must list one problem; several models in one fit are not supported")
    index |= problems[0]
    index.setdefault("parameter_files", index.get("parameter_file"))

    paths = {
        kind: [_beside(path, name) for name in _listed(index.get(f"{kind}_files"))]
        for kind in _KINDS
    }
    tables = {kind: [row for own in paths[kind] for row in _entries(own)] for kind in _KINDS}
    for kind in ("observable", "measurement"):
        if not tables[kind]:
            raise InputError(f"has no {kind}s; name a table with rows under {kind}_files")
    return ProblemFiles(int(version), _beside(path, _model_name(index)), tables)


def by_identifier(entries: Sequence[Entry], column: str) -> dict[str, Entry]:
    """Return the rows by the name in that column, which no two may share."""
    rows: dict[str, Entry] = {}
    for entry in entries:
        first = rows.setdefault(entry.identifier(column), entry)
        if first is not entry:
            raise entry.error(column, f"stands in row {first.row} of {first.file} too")
    return rows


def table_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Return a table with each cell as it is. A row may lack some of the columns."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.DictWriter(text, header, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _listed(names: object) -> list[Any]:
    if isinstance(names, list | dict):
        return list(names)
    return [] if names is None else [names]


def _model_name(index: dict[str, Any]) -> object:
    names = _listed(index.get("sbml_files"))
    models = index.get("model_files")
    if isinstance(models, dict):
        for model in models.values():
            if not isinstance(model, dict) or model.get("language") != "sbml":
                raise InputError("has a model whose language is not sbml, which is not supported")
            names.append(model.get("location"))
    if len(names) != 1:
        raise InputError(f"names {len(names)} models; just one is supported")
    return names[0]


def _beside(index: Path, name: object) -> Path:
    if not isinstance(name, str) or "://" in name:
        raise InputError(f"names {name}, which is no file on this machine")
    return index.parent / name


def _entries(path: Path) -> list[Entry]:
    try:
        lines = io.StringIO(read_text(path), newline=None)
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter="\t")]
    except (InputError, csv.Error) as error:
        raise InputError(f"{path.name}: {error}") from error
    filled = [(number, cells) for number, cells in enumerate(rows, 1) if any(cells)]
    if not filled:
        raise InputError(f"{path.name}: is empty, and has not even a header")
    (first, header), *body = filled
    for name, count in Counter(header).items():
        if name and count > 1:
            raise InputError(f"{path.name}, row {first}: the header has {name} twice")
    entries = []
    for number, cells in body:
        if any(cells[len(header) :]):
            raise InputError(f"{path.name}, row {number}: has more cells than the header")
        cells += [""] * len(header)
        entries.append(Entry(path.name, number, dict(zip(header, cells, strict=False))))
    return entries
