"""From the keys `setpoint` and `constraints` to checked objects."""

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
    Positive,
    Settings,
    has_no_break_space,
    unquoted,
)
from t4exp.world.constraints import Constraints
from t4exp.world.schedule import Formula, Interpolated, Schedule, Staircase

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


class ConstraintKeys(Settings):
    """The keys under `constraints`. The two bounds take any form that `setpoint` takes."""

    ceiling: Any
    floor: Any
    dose_max: NonNegative | None
    dose_period_h: Positive | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dose_period_h is not None and self.dose_max is None:
            raise KeyValueError("dose_period_h", self.dose_period_h, "needs constraints.dose_max")
        return self


def schedule_of(key: str, value: object, horizon_h: float) -> Schedule:
    """Return what a key gives: a number, [hour, level] pairs, a formula or the path of a table."""
    try:
        if has_no_break_space(value) and not _is_table(value):
            raise InputError(HAS_NO_BREAK_SPACE)
        if not isinstance(unquoted(value), str):
            return Staircase.parse(value)
        text = str(value)
        if _is_table(text):
            path = Path(text).expanduser()
            columns = list(dict.fromkeys([last_part_of(key), "setpoint"]))
            return Interpolated(path.name, horizon_h, *read_levels(path, columns))
        formula = Formula(text.strip(), horizon_h)
        formula.require_defined(formula.outline(horizon_h))
        return formula
    except InputError as error:
        raise InputError(f"{key}={one_line(value)}: {error}") from error


def _is_table(value: object) -> bool:
    return isinstance(value, str) and value.lower().endswith(_TABLE_SUFFIXES)


def constraints_of(config: Config, keys: ConstraintKeys, horizon_h: float) -> Constraints:
    """Return the constraints. `controller.ceiling` is another name for `constraints.ceiling`."""

    def bound(key: str, value: object) -> Schedule | None:
        return None if value is None else schedule_of(key, value, horizon_h)

    ceiling = bound("constraints.ceiling", keys.ceiling)
    by_other_name = bound("controller.ceiling", ceiling_of_controller(config))
    if ceiling and by_other_name and ceiling != by_other_name:
        raise InputError(
            f"controller.ceiling={by_other_name}: is another name for"
            f" constraints.ceiling={ceiling}; give one of them"
        )
    ceiling = ceiling or by_other_name
    floor = bound("constraints.floor", keys.floor)
    if ceiling and floor:
        hours = np.union1d(ceiling.outline(horizon_h), floor.outline(horizon_h))
        is_crossed = floor.at(hours) >= ceiling.at(hours)
        if is_crossed.any():
            raise InputError(
                f"constraints.floor={floor}: must lie below the ceiling,"
                f" but does not at hour {hours[is_crossed.argmax()]:g}"
            )
    return Constraints(ceiling, floor, keys.dose_max, keys.dose_period_h)
