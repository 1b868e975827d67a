"""A level over time, such as the target or a ceiling: a staircase, a formula or a table."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from t4exp.errors import InputError
from t4exp.plants.equations.formulas import constant_named, parse_formula
from t4exp.plants.equations.terms import Term, evaluate, substitute, symbol, symbols_in
from t4exp.settings import Array, unquoted
from t4exp.units import MINUTES_PER_HOUR, ROUNDING_H
from t4exp.wording import shortened

MAX_SEGMENTS = 100
MAX_TARGET = 1e100  # so that its square is still a number
_FEWEST_POINTS = 3600  # at which a curve is looked at; in a longer run, that is every minute
_BISECTIONS = 40
_LEAST_JUMP = 1e-6  # of a curve's range
_TYPICAL_PERCENTILES = (50, 0, 25, 75, 100)
_SHOWN_LEVELS = 8
_SHOWN_CHARACTERS = 60


class Step(NamedTuple):
    """A level that is reached by a jump, or at hour 0, and is then held."""

    start_h: float
    end_h: float
    target: float


class Schedule(ABC):
    """All levels are in the output's units."""

    @abstractmethod
    def at(self, time_h: ArrayLike) -> Array:
        """Return the level at each hour, in the shape of `time_h`."""

    @property
    @abstractmethod
    def steps(self) -> tuple[Step, ...]:
        """Its steps in order, which need not fill the run."""

    @property
    @abstractmethod
    def targets(self) -> tuple[float, ...]:
        """A few levels that stand for all: a typical one first, and the extremes among them."""

    @abstractmethod
    def outline(self, until_h: float) -> Array:
        """Return hours from 0 on, so that a drawing may hold the level from each to the next."""

    def of_output(self, index: int) -> "Schedule | None":
        """Return that of one output, if it has any."""
        return self

    @property
    def is_constant(self) -> bool:
        """Whether one level holds throughout."""
        return len(self.targets) == 1

    def require_defined(self, time_h: ArrayLike) -> None:  # noqa: B027
        """Refuse hours at which there is no level."""

    def notice(self, until_h: float) -> str:
        """Return what the user should know of a run that lasts so long, if anything."""
        return ""


@dataclass(frozen=True)
class Schedules(Schedule):
    """Those of several outputs, of which some may have none."""

    names: tuple[str, ...]
    parts: tuple[Schedule | None, ...]

    def at(self, time_h: ArrayLike) -> Array:
        """The outputs lie along a further axis, with NaN for one that has no level."""
        none = np.full(np.shape(time_h), np.nan)
        return np.stack([part.at(time_h) if part else none for part in self.parts], axis=-1)

    @property
    def steps(self) -> tuple[Step, ...]:
        """Only one output has any."""
        raise InputError(f"setpoint={self}: this needs a plant with one output")

    @property
    def targets(self) -> tuple[float, ...]:
        """Likewise."""
        raise InputError(f"setpoint={self}: this needs a plant with one output")

    def outline(self, until_h: float) -> Array:
        """The hours that any of them needs."""
        return np.unique(np.concatenate([part.outline(until_h) for part in self.by_name.values()]))

    def of_output(self, index: int) -> Schedule | None:
        """Return that of one output, if it has any."""
        return self.parts[index]

    @property
    def is_constant(self) -> bool:
        """Whether each holds one level throughout."""
        return all(part.is_constant for part in self.by_name.values())

    @property
    def by_name(self) -> dict[str, Schedule]:
        """Those that there are."""
        return {name: part for name, part in zip(self.names, self.parts, strict=True) if part}

    def __str__(self) -> str:
        text = ", ".join(f"{name} {part}" for name, part in self.by_name.items())
        return shortened(text, _SHOWN_CHARACTERS)


@dataclass(frozen=True)
class Staircase(Schedule):
    """Each level holds from its hour until the next one's."""

    starts_h: tuple[float, ...]
    levels: tuple[float, ...]

    @classmethod
    def parse(cls, value: object) -> Self:
        """Read a number, or a list of [hour, level] pairs."""
        pairs: Sequence[Any] = value if isinstance(value, list | tuple) else [[0, value]]
        if not pairs or not all(map(_is_hour_and_level, pairs)):
            raise InputError(
                "must be a number, [hour, level] pairs like [[0,25],[40,15]],"
                " a formula in the hour t, or the path of a table"
            )
        starts_h = tuple(float(hour) for hour, _ in pairs)
        levels = tuple(float(level) for _, level in pairs)
        increases = all(earlier < later for earlier, later in pairwise(starts_h))
        if starts_h[0] != 0 or not increases:
            raise InputError("the hours must start at 0 and increase")
        if len(pairs) > MAX_SEGMENTS:
            raise InputError(f"the limit is {MAX_SEGMENTS} pairs; give a formula or a table")
        if max(map(abs, levels)) > MAX_TARGET:
            raise InputError(f"the limit is a size of {MAX_TARGET:g}")
        return cls(starts_h, levels)

    def at(self, time_h: ArrayLike) -> Array:
        """An hour that falls short of a step by rounding belongs to it."""
        index = np.searchsorted(self.starts_h, np.add(time_h, ROUNDING_H), side="right") - 1
        return np.array(self.levels)[index]

    @property
    def steps(self) -> tuple[Step, ...]:
        """One for each level."""
        ends_h = (*self.starts_h[1:], math.inf)
        return tuple(map(Step, self.starts_h, ends_h, self.levels))

    @property
    def targets(self) -> tuple[float, ...]:
        """All of its levels."""
        return self.levels

    def outline(self, until_h: float) -> Array:
        """The hours of its steps, and the end."""
        return np.append([hour for hour in self.starts_h if hour < until_h], until_h)

    def __str__(self) -> str:
        if len(self.levels) > _SHOWN_LEVELS:
            return f"{len(self.levels)} levels from {min(self.levels):g} to {max(self.levels):g}"
        return "→".join(f"{level:g}" for level in self.levels)


@dataclass(frozen=True)
class Curve(Schedule):
    """A level that may change at any time. Its steps are those that show up to the horizon."""

    text: str  # as the user gave it
    horizon_h: float

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The stretches of its outline that have one level, and begin with a jump."""
        hours = self.outline(self.horizon_h)
        levels = self.at(hours)
        changes = np.flatnonzero(np.diff(levels)) + 1
        firsts = np.append(0, changes)
        lasts = np.append(changes, len(hours)) - 1
        is_held = lasts > firsts
        firsts = firsts[is_held]
        lasts = lasts[is_held]

        starts_h, before_h = self._edges_h(hours[firsts], hours[np.maximum(firsts - 1, 0)])
        ends_h, _ = self._edges_h(hours[lasts], hours[np.minimum(lasts + 1, len(hours) - 1)])
        ends_h = np.where(lasts == len(hours) - 1, np.inf, ends_h)
        jumps = np.abs(self.at(before_h) - levels[firsts])
        is_step = (firsts == 0) | (jumps > _LEAST_JUMP * np.ptp(levels))
        found = np.column_stack([starts_h.round(10), ends_h.round(10), levels[firsts]])
        return tuple(Step(*row) for row in found[is_step].tolist())

    @cached_property
    def targets(self) -> tuple[float, ...]:
        """The levels of its steps if it has no others; or else its median and quartiles."""
        levels = self.at(self.outline(self.horizon_h))
        held = tuple(dict.fromkeys(step.target for step in self.steps))
        if len(held) <= MAX_SEGMENTS and np.isin(levels, held).all():
            return held
        typical = np.percentile(levels, _TYPICAL_PERCENTILES)
        return tuple(dict.fromkeys(typical.tolist()))

    def outline(self, until_h: float) -> Array:
        """Every minute, or more often in a short run."""
        intervals = max(_FEWEST_POINTS, round(MINUTES_PER_HOUR * until_h))
        return np.linspace(0, until_h, intervals + 1)

    def _edges_h(self, inside_h: Array, outside_h: Array) -> tuple[Array, Array]:
        """The two sides of where the level of each hour inside ends, by bisection."""
        levels = self.at(inside_h)
        for _ in range(_BISECTIONS):
            middle_h = (inside_h + outside_h) / 2
            is_inside = self.at(middle_h) == levels
            inside_h = np.where(is_inside, middle_h, inside_h)
            outside_h = np.where(is_inside, outside_h, middle_h)
        return inside_h, outside_h

    def __str__(self) -> str:
        return shortened(self.text, _SHOWN_CHARACTERS)


@dataclass(frozen=True)
class Formula(Curve):
    """A formula in the hour t."""

    def at(self, time_h: ArrayLike) -> Array:
        """A controller may look past the horizon. Where that finds no value, the last one holds."""
        levels = self._values(time_h)
        is_defined = np.abs(levels) <= MAX_TARGET
        if is_defined.all():
            return levels
        self.require_defined(np.minimum(time_h, self.horizon_h))
        return np.where(is_defined, levels, self._values(self.horizon_h))

    def require_defined(self, time_h: ArrayLike) -> None:
        """The error names the first such hour."""
        is_defined = np.abs(self._values(time_h)) <= MAX_TARGET
        if not is_defined.all():
            hour = np.ravel(time_h)[is_defined.argmin()]
            raise InputError(f"the formula {self} has no finite value at hour {hour:g}")

    def _values(self, time_h: ArrayLike) -> Array:
        hours = np.asarray(time_h, float)
        (values,) = evaluate([_formula_in_t(self.text)], {"t": hours})
        return np.full(hours.shape, values, float)


@dataclass(frozen=True)
class Interpolated(Curve):
    """Linear between the rows of a table. Two rows of one hour make a jump."""

    hours: tuple[float, ...] = field(repr=False)
    levels: tuple[float, ...] = field(repr=False)

    def at(self, time_h: ArrayLike) -> Array:
        """After the last row, its level holds."""
        hours, levels = self._columns
        before = np.maximum(np.searchsorted(hours, np.add(time_h, ROUNDING_H), "right") - 1, 0)
        after = np.minimum(before + 1, len(hours) - 1)
        gap_h = np.maximum(hours[after] - hours[before], ROUNDING_H)
        share = np.clip((time_h - hours[before]) / gap_h, 0, 1)
        return levels[before] + share * (levels[after] - levels[before])

    def notice(self, until_h: float) -> str:
        """That the table ends before the run does."""
        if self.hours[-1] >= until_h - ROUNDING_H:
            return ""
        return (
            f"{self} ends at hour {self.hours[-1]:g},"
            f" so its last level, {self.levels[-1]:g}, is held until hour {until_h:g}"
        )

    @cached_property
    def _columns(self) -> Array:
        return np.array([self.hours, self.levels])


@lru_cache(maxsize=64)
def _formula_in_t(text: str) -> Term:
    formula = parse_formula(text)
    if _chains_comparisons(text):
        raise InputError("chains two comparisons; write 12 < t < 36 as 12 < t && t < 36")
    constants = {}
    for name in sorted(symbols_in([formula]) - {"t"}):
        constant = constant_named(name)
        if constant is None:
            raise InputError(f"uses {name}, but a formula may name only the hour t, and pi")
        constants[symbol(name)] = constant
    (formula,) = substitute([formula], constants)
    return formula


def _chains_comparisons(text: str) -> bool:
    """The grammar would compare the first one's truth, 0 or 1, with the third operand."""
    counts = [0]  # of comparisons, within each open bracket
    for sign in re.findall(r"[<>=!]=|&&|\|\||[<>(),]", text):
        if sign == "(":
            counts.append(0)
        elif sign == ")":
            counts.pop()
        elif sign in (",", "&&", "||"):
            counts[-1] = 0
        else:
            counts[-1] += 1
        if counts[-1] > 1:
            return True
    return False


def _is_hour_and_level(pair: object) -> bool:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        return False
    return all(_is_finite_number(unquoted(value)) for value in pair)


def _is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
