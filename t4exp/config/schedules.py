"""From the keys `setpoint` and `constraints` to checked objects."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from t4exp.config.overrides import Config, ceiling_of_controller, last_part_of
from t4exp.errors import InputError, one_line
from t4exp.lab.levels import read_levels
from t4exp.settings import (
    HAS_NO_BREAK_SPACE,
    KeyValueError,
    NonNegative,
    Pair,
    PerInput,
    Positive,
    Settings,
    has_no_break_space,
    plain,
    unquoted,
)
from t4exp.world.constraints import Constraints
from t4exp.world.schedule import Formula, Interpolated, Schedule, Schedules, Staircase

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


class ConstraintKeys(Settings):
    """The keys under `constraints`. The two bounds take any form that `setpoint` takes."""

    ceiling: Any
    floor: Any
    dose_max: PerInput[NonNegative | None]
    dose_period_h: PerInput[Positive | None]

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_period = ~np.isnan(np.array(self.dose_period_h, float))
        has_budget = ~np.isnan(np.array(self.dose_max, float))
        if has_period.ndim == 0:  # One period serves whichever inputs have a budget.
            has_budget = has_budget.any()
        if (has_period & ~has_budget).any():
            period_h = plain(self.dose_period_h)
            raise KeyValueError("dose_period_h", period_h, "needs constraints.dose_max")
        return self


def schedules_of(key: str, value: object, outputs: Sequence[str], horizon_h: float) -> Schedule:
    """Return what a key gives for these outputs. A mapping has all of them, in order."""
    if len(outputs) == 1:
        return schedule_of(key, value, horizon_h)
    if _is_table(value) and len({name.casefold() for name in outputs}) < len(outputs):
        raise InputError(f"{key}={value}: its columns cannot tell names apart by their case")
    if not isinstance(value, dict):
        if _is_table(value):  # Each output may have a column of its own there.
            parts = [schedule_of(key, value, horizon_h, name) for name in outputs]
        else:
            parts = [schedule_of(key, value, horizon_h)] * len(outputs)
        return Schedules(tuple(outputs), tuple(parts))
    own_parts = [
        None if own is None else schedule_of(f"{key}.{name}", own, horizon_h, name)
        for name, own in value.items()
    ]
    return Schedules(tuple(outputs), tuple(own_parts))


def schedule_of(key: str, value: object, horizon_h: float, output: str = "") -> Schedule:
    """Return what a key gives: a number, [hour, level] pairs, a formula or the path of a table."""
    try:
        if has_no_break_space(value) and not _is_table(value):
            raise InputError(HAS_NO_BREAK_SPACE)
        if not isinstance(unquoted(value), str):
            return Staircase.parse(value)
        text = str(value)
        if _is_table(text):
            path = Path(text).expanduser()
            kind = last_part_of(key.removesuffix(f".{output}"))
            columns = list(dict.fromkeys(filter(None, [output.casefold(), kind, "setpoint"])))
            return Interpolated(path.name, horizon_h, *read_levels(path, columns))
        formula = Formula(text.strip(), horizon_h)
        formula.require_defined(formula.outline(horizon_h))
        return formula
    except InputError as error:
        raise InputError(f"{key}={one_line(value)}: {error}") from error


def _is_table(value: object) -> bool:
    return isinstance(value, str) and value.lower().endswith(_TABLE_SUFFIXES)


def constraints_of(
    config: Config, keys: ConstraintKeys, outputs: Sequence[str], horizon_h: float
) -> Constraints:
    """Return the constraints. `controller.ceiling` is another name for `constraints.ceiling`."""

    def bound(key: str, value: object) -> Schedule | None:
        return None if value is None else schedules_of(key, value, outputs, horizon_h)

    ceiling = bound("constraints.ceiling", keys.ceiling)
    by_other_name = bound("controller.ceiling", ceiling_of_controller(config))
    if ceiling and by_other_name and ceiling != by_other_name:
        raise InputError(
            f"controller.ceiling={by_other_name}: is another name for"
            f" constraints.ceiling={ceiling}; give one of them"
        )
    ceiling = ceiling or by_other_name
    floor = bound("constraints.floor", keys.floor)
    constraints = Constraints(ceiling, floor, keys.dose_max, keys.dose_period_h)
    for output in range(len(outputs)):
        _require_room(constraints.of_pair(Pair(output=output)), horizon_h)
    return constraints


def _require_room(constraints: Constraints, horizon_h: float) -> None:
    ceiling = constraints.ceiling
    floor = constraints.floor
    if ceiling and floor:
        hours = np.union1d(ceiling.outline(horizon_h), floor.outline(horizon_h))
        is_crossed = floor.at(hours) >= ceiling.at(hours)
        if is_crossed.any():
            raise InputError(
                f"constraints.floor={floor}: must lie below the ceiling,"
                f" but does not at hour {hours[is_crossed.argmax()]:g}"
            )
