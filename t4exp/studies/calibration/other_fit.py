"""The values of another fit, from its parameters.csv."""

from collections.abc import Collection, Mapping
from pathlib import Path

from t4exp.errors import InputError
from t4exp.lab.sheet import Row, Sheet, open_sheets
from t4exp.settings import unquoted
from t4exp.wording import first_few_and_count

_MOST_NAMED = 20


def values_in(path: str) -> dict[str, float]:
    """Return each value by its name."""
    key = f"study.start_from={path}"
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"{key}: must be given, bounds, or the path of a fit's parameters.csv")
    try:
        return _values(open_sheets(file))
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def _values(sheets: list[Sheet]) -> dict[str, float]:
    tables = [sheet.rows for sheet in sheets if len(sheet.rows) > 1]
    tables = [rows for rows in tables if {"name", "value"} <= set(_header(rows))]
    if not tables:
        raise InputError("must begin with the columns name and value, and have rows under them")
    header = _header(tables[0])
    values: dict[str, float] = {}
    for row in tables[0][1:]:
        cells = dict(zip(header, row.texts, strict=False))
        name = cells.get("name", "")
        value = unquoted(cells.get("value"))
        if not name or not isinstance(value, int | float) or any(row.texts[len(header) :]):
            raise InputError(f"row {row.number} needs a name, and a value with a decimal point")
        if cells.get("culture") or name in values:
            raise InputError(f"has more than one value for {name}; use that fit's plant.yaml")
        values[name] = float(value)
    return values


def _header(rows: list[Row]) -> list[str]:
    return [text.casefold() for text in rows[0].texts]


def mismatch(values: Mapping[str, float], names: Collection[str]) -> str:
    """Return what another fit's values and this one's `names` do not share, or nothing."""
    if not values:
        return ""
    lacking = [name for name in names if name not in values]
    unused = [name for name in values if name not in names]
    if len(unused) == len(values):
        raise InputError("study.start_from: has none of this problem's values")
    parts = []
    if lacking:
        parts.append(f"lacks {first_few_and_count(lacking, _MOST_NAMED)}, which stay as given")
    if unused:
        parts.append(f"has {first_few_and_count(unused, _MOST_NAMED)}, which are not used here")
    return f"study.start_from {'; and it '.join(parts)}" if parts else ""
