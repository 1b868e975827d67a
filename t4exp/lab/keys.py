"""The `log.` keys, which settle what the reader cannot tell from a file."""

from typing import Literal, Self
from zoneinfo import available_timezones

from pydantic import ConfigDict, field_validator

from t4exp.settings import Count, Number, Positive, Settings

_OF_REMARKS = ("exclude", "dilution", "medium_change", "where")
COLUMN_KEYS = ("time", "amplitude", "reading", "culture", *_OF_REMARKS)
NAMING_KEYS = (*COLUMN_KEYS, "ignore", "channel", "only", "blanks", "sheet")

Names = str | list[str]


class LogKeys(Settings):
    """Most name a column by its header. docs/logs.md explains each."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    time: Names | None = None  # two for a date and a time of day
    amplitude: str | dict[str, str] | None = None  # a mapping is by the plant's names
    reading: Names | dict[str, Names] | None = None  # a list is of replicates
    culture: Names | None = None
    time_unit: Literal["s", "min", "h", "d"] | None = None
    only: Names | None = None
    ignore: Names = []
    exclude: str | None = None
    dilution: str | None = None
    medium_change: str | None = None
    doses: str | None = None  # a second file, with the amplitudes
    targets: str | None = None  # and a third
    blanks: Names = []
    channel: str | dict[str, str] | None = None
    where: dict[str, Names] | None = None
    sheet: str | None = None
    rows: tuple[Count, Count] | None = None
    start_h: Number | None = None
    bin_min: Positive | None = None
    sort: bool = False
    zone: str | None = None
    day_first: bool | None = None
    decimal: Literal["point", "comma"] | None = None

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone is not None and zone not in available_timezones():
            raise ValueError("must be a name like Europe/London")
        return zone

    @property
    def given(self) -> list[str]:
        """The keys that the user has set."""
        return list(self.model_dump(exclude_defaults=True))

    @property
    def time_numbers(self) -> list[int]:
        """Those of the columns that log.time gives by number."""
        return [int(name) for name in self.names("time") if name.isdecimal()]

    def without(self, *keys: str) -> Self:
        """Return these keys with some unset."""
        return self.model_copy(update=dict.fromkeys(keys))

    def names(self, key: str) -> list[str]:
        """Return every column, block or culture that a key names."""
        if key == "where":
            return list(self.where or {})
        return [name for own in by_channel(getattr(self, key)).values() for name in own]


def listed(value: Names | None) -> list[str]:
    """Return the value of a key that takes none, one or several, as a list."""
    if isinstance(value, str):
        return [value]
    return value or []


def by_channel(value: Names | dict[str, Names] | dict[str, str] | None) -> dict[str, list[str]]:
    """Return a key's names by the plant's channel. That is "" where the key is no mapping."""
    mapping = value if isinstance(value, dict) else {"": value}
    return {channel: listed(own) for channel, own in mapping.items() if own}
