"""The names of a plate's wells, and of other cultures."""

import re
import string
from collections.abc import Collection
from functools import lru_cache

_WELL = re.compile(r"(A[A-F]|[A-Z])[ _-]?0?([1-9]|[1-3]\d|4[0-8])", re.IGNORECASE)
_WELL_IN_BRACKETS = re.compile(r".*\((\w+)\)")
ROW_LETTERS = [*string.ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]
PLATES = ((2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24), (32, 48))  # rows and columns
CONTROL = re.compile(
    r"(neg(ative)?[ _-]?)?(control|ctrl|ctl|sham|unstim(ulated)?)[ _-]?\d*", re.IGNORECASE
)


def place_of(name: str) -> tuple[int, int] | None:
    """Return a well's row and column, both from 0; or None if the name is no well's."""
    match = _WELL.fullmatch(name)
    return (ROW_LETTERS.index(match[1].upper()), int(match[2]) - 1) if match else None


def well_name(name: str) -> str:
    """Return A1 for a01. Any other name stays as it is."""
    place = place_of(name)
    return f"{ROW_LETTERS[place[0]]}{place[1] + 1}" if place else name


def well_in(text: str) -> str:
    """Return the well that a text such as A01 or "Sample 3 (A1)" names, or else ""."""
    bracketed = _WELL_IN_BRACKETS.fullmatch(text)
    name = bracketed[1] if bracketed else text
    return well_name(name) if place_of(name) else ""


@lru_cache(maxsize=4096)
def spelling_of(name: str) -> str:
    """Return what the spellings of one name share: A1 for a01, on any plate, and wt_1 for wt-1."""
    if place_of(name):
        return well_name(name)
    plate, _, well = name.rpartition("_")
    if plate and place_of(well):
        name = f"{plate}_{well_name(well)}"
    return re.sub(r"(?<=[^\W\d_])[ .-](?=[^\W_])", "_", name)


def culture_named(name: str, cultures: Collection[str]) -> str | None:
    """Return the one of these cultures that a name means: as typed, or else in another spelling."""
    if name in cultures:
        return name
    alike = [culture for culture in cultures if spelling_of(culture) == spelling_of(name)]
    return alike[0] if len(alike) == 1 else None
