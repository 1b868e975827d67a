"""Between arrays (cultures, channels) and the numbers and dictionaries of a device."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from t4exp.settings import Array
from t4exp.wording import first_few_and_count, shortened

Name = str | int
_MOST_NAMED = 6
_LONGEST_SHOWN = 60  # characters of a value


class Form(NamedTuple):
    """Of a device's readings, or of its amplitudes. With no cultures named, it has just one."""

    cultures: Sequence[Name]
    channels: Sequence[str]

    @property
    def shape(self) -> tuple[int, int]:
        """That of its arrays."""
        return len(self.cultures) or 1, len(self.channels)

    def nested(self, values: Array) -> Any:
        """Return the values as a device has them. NaN becomes None."""
        rows = np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
        if len(self.channels) == 1:
            of_cultures = [value for (value,) in rows]
        else:
            of_cultures = [dict(zip(self.channels, row, strict=True)) for row in rows]
        if not self.cultures:
            return of_cultures[0]
        return dict(zip(self.cultures, of_cultures, strict=True))

    def array(self, nested: object) -> Array:
        """Return the array of values that are known to be in this form."""
        values, _ = self.parsed(nested)
        return values

    def parsed(self, answer: object) -> tuple[Array, str]:
        """Return a device's answer, with NaN for all that is no number; and what was wrong."""
        problems: list[str] = []
        of_cultures = [answer]
        if self.cultures:
            of_cultures = _by_name(answer, self.cultures, problems)
        rows = []
        for own in of_cultures:
            is_bare = len(self.channels) == 1 and not isinstance(own, Mapping)
            values = [own] if is_bare else _by_name(own, self.channels, problems)
            rows.append([_number(value, problems) for value in values])
        return np.array(rows), first_few_and_count(dict.fromkeys(problems), _MOST_NAMED)


def cultures_in(answer: object, outputs: Sequence[str]) -> list[Name]:
    """Return the cultures by which a device's readings are keyed, if they are."""
    if not isinstance(answer, Mapping):
        return []
    has_dictionaries = any(isinstance(own, Mapping) for own in answer.values())
    is_by_output = len(outputs) > 1 or outputs[0] in answer
    has_readings = any(own is None or isinstance(own, Real) for own in answer.values())
    if not has_dictionaries and (is_by_output or not has_readings):
        return []
    return [name if type(name) is int else str(name) for name in answer]


def _by_name(answer: object, names: Sequence[Name], problems: list[str]) -> list[object]:
    if answer is None:
        return [None] * len(names)
    if not isinstance(answer, Mapping):
        problems.append(f"{_shown(answer)} is no dictionary by {first_few_and_count(names, 3)}")
        return [None] * len(names)
    by_text = {str(name): value for name, value in answer.items()}
    problems += [f"nothing for {name}" for name in names if str(name) not in by_text]
    return [by_text.get(str(name)) for name in names]


def _number(value: object, problems: list[str]) -> float:
    if value is None:
        return math.nan
    if isinstance(value, Real) and not isinstance(value, bool) and not math.isinf(value):
        return float(value)
    problems.append(f"{_shown(value)} is no number")
    return math.nan


def _shown(value: object) -> str:
    return shortened(repr(value), _LONGEST_SHOWN)
