"""The `log.` keys, which settle what the reader cannot tell from a file."""

from typing import Literal

from pydantic import ConfigDict

from t4exp.settings import Number, Settings


class LogKeys(Settings):
    """Most name a column by its header. docs/logs.md explains each."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    time: str | list[str] | None = None  # two for a date and a time of day
    amplitude: str | None = None
    reading: str | list[str] | None = None  # several for replicates
    culture: str | list[str] | None = None
    time_unit: Literal["s", "min", "h", "d"] | None = None
    only: str | list[str] | None = None
    ignore: str | list[str] = []
    exclude: str | None = None
    dilution: str | None = None
    medium_change: str | None = None
    doses: str | None = None  # a second file, with the amplitudes
    blanks: str | list[str] = []
    channel: str | None = None
    sheet: str | None = None
    start_h: Number | None = None
    sort: bool = False
    zone: str | None = None
    day_first: bool | None = None
    decimal: Literal["point", "comma"] | None = None


def listed(value: str | list[str] | None) -> list[str]:
    """Return the value of a key that takes none, one or several, as a list."""
    if isinstance(value, str):
        return [value]
    return value or []
