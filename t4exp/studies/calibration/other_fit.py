"""The values of another fit, from its parameters.csv."""

import csv
import io
import math
from collections.abc import Collection, Mapping
from pathlib import Path

from t4exp.errors import InputError
from t4exp.lab.sheet import read_text
from t4exp.wording import first_few_and_count

_MOST_NAMED = 20


def values_in(path: str) -> dict[str, float]:
    """Return each value by its name."""
    key = f"study.start_from={path}"
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"{key}: must be given, bounds, or the path of a fit's parameters.csv")
    try:
        return _values(list(csv.DictReader(io.StringIO(read_text(file)))))
    except (InputError, csv.Error) as error:
        raise InputError(f"{key}: {error}") from error


def _values(rows: list[dict[str, str]]) -> dict[str, float]:
    if not rows or not {"name", "value"} <= rows[0].keys():
        raise InputError("must have rows under the columns name and value, with commas between")
    values: dict[str, float] = {}
    for row in rows:
        name = (row["name"] or "").strip()
        if not name and not (row["value"] or "").strip():
            continue
        if row.get("culture") or name in values:
            raise InputError(f"has more than one value for {name}; use that fit's plant.yaml")
        try:
            values[name] = float(row["value"] if None not in row else "")
        except (TypeError, ValueError):
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise InputError(f"the value of {name} is no finite number with a decimal point")
    return values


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
