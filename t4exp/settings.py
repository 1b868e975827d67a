"""The base of every configurable part, and the number types that its fields use."""

import re
from collections.abc import Callable, Collection, Iterable
from enum import Enum
from typing import Annotated, Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    WrapValidator,
)

Array = NDArray[Any]  # of float64; NumPy's stubs lose that type in arithmetic
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]
Columns = dict[str, NDArray[Any]]  # a table: arrays of equal length, by name

NO_BREAK_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{FIGURE SPACE}"
HAS_NO_BREAK_SPACE = "holds a no-break space, as pasted text may; type a plain space, or none"
_NUMBER = re.compile(r" *[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)? *", re.ASCII)


def unquoted(value: object) -> object:
    """Return the number that a text such as "10" spells. Any other value stays as it is."""
    if not isinstance(value, str) or not _NUMBER.fullmatch(value):
        return value
    return int(value) if value.strip(" +-").isdigit() else float(value)


def has_no_break_space(value: object) -> bool:
    """Return whether a value's text holds one."""
    return any(space in str(value) or repr(space)[1:-1] in str(value) for space in NO_BREAK_SPACES)


_MAY_BE_QUOTED = BeforeValidator(unquoted)
Number = Annotated[float, Field(strict=True), _MAY_BE_QUOTED]
Positive = Annotated[float, Field(strict=True, gt=0), _MAY_BE_QUOTED]
NonNegative = Annotated[float, Field(strict=True, ge=0), _MAY_BE_QUOTED]
Share = Annotated[float, Field(strict=True, ge=0, le=1), _MAY_BE_QUOTED]
ShareBelowOne = Annotated[float, Field(strict=True, ge=0, lt=1), _MAY_BE_QUOTED]
Count = Annotated[int, Field(strict=True, ge=1), _MAY_BE_QUOTED]
Index = Annotated[int, Field(strict=True, ge=0), _MAY_BE_QUOTED]


class Side(Enum):
    """The kind of channel that something belongs to."""

    INPUT = "input"
    OUTPUT = "output"


class Pair(NamedTuple):
    """One input and one output, by their places on the two axes of channels."""

    input: int = 0
    output: int = 0


def _by_channel(value: object, checked: Callable[[object], Any]) -> Any:
    """config/channels.py has put a mapping into the order of its axis."""
    if not isinstance(value, dict):
        return checked(value)
    values = np.empty(len(value), object)
    for place, (name, own) in enumerate(value.items()):
        try:
            values[place] = checked(own)
        except ValidationError as error:
            allowed = error.errors()[0]["msg"].replace("Input should", "must")
            raise KeyValueError(name, own, allowed) from error
    return values.astype(float) if all(isinstance(own, float) for own in values) else values


def plain(value: Any) -> Any:
    """Return a NumPy value in Python's own types, and any other as it is."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


# One value for all channels, or a mapping by name. That becomes an array along the axis of
# channels, so that arithmetic on arrays whose last axis is that one serves both.
Value = TypeVar("Value")
PerInput = Annotated[Value, WrapValidator(_by_channel), PlainSerializer(plain), Side.INPUT]
PerOutput = Annotated[Value, WrapValidator(_by_channel), PlainSerializer(plain), Side.OUTPUT]


def of_channel(value: Value, index: int) -> Value:
    """Return one channel's part of such a value."""
    return plain(value[index]) if isinstance(value, np.ndarray) else value


class Settings(BaseModel):
    """Checked values that never change. The defaults live in conf/, not in the classes."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def of_pair(self, pair: Pair) -> Self:
        """Return a copy in which each key that belongs to a channel has this pair's value."""
        changes = {}
        for name, field in type(self).model_fields.items():
            value = getattr(self, name)
            if isinstance(value, Settings):
                changes[name] = value.of_pair(pair)
            elif Side.INPUT in field.metadata:
                changes[name] = of_channel(value, pair.input)
            elif Side.OUTPUT in field.metadata:
                changes[name] = of_channel(value, pair.output)
        return self.model_copy(update=changes)


class KeyValueError(ValueError):
    """Raised by a check across fields, to say which key is at fault."""

    def __init__(self, key: str, value: object, allowed: str) -> None:
        super().__init__(f"{key}={value}: {allowed}")


def require_known(key: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse any of the names under `key` that is not among the known ones."""
    for name in names:
        if name not in known:
            raise KeyValueError(key, name, f"must be one of {', '.join(known)}")


def require_order(part: Settings, lower: str, upper: str) -> None:
    """Refuse a part whose field `lower` is not below its field `upper`."""
    low = getattr(part, lower)
    high = getattr(part, upper)
    if np.any(low >= high):
        raise KeyValueError(lower, plain(low), f"must be less than {upper} ({plain(high)})")


Part = TypeVar("Part", bound=BaseModel)


def with_array(part: Part, key: str, values: Array) -> Part:
    """Return a copy in which the dotted key has one value for each member. Nothing is checked."""
    name, _, rest = key.partition(".")
    inner = with_array(getattr(part, name), rest, values) if rest else values
    return part.model_copy(update={name: inner})
