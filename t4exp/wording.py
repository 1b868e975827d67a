"""Small pieces of English that messages share."""

import re
from collections.abc import Iterable
from itertools import groupby

# A spreadsheet would run text that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"(?![+-]?[\d.]+([eE][+-]?\d+)?\Z)[=+\-@\t\r]")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 job" or "1,200 jobs"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def first_few(items: Iterable[object], most: int) -> str:
    """Return the first items, with an ellipsis if there are more: "a, b, …"."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        texts = [*texts[:most], "…"]
    return ", ".join(texts)


def first_few_and_count(items: Iterable[object], most: int) -> str:
    """Return the first items, and how many others there are: "a, b and 7 more"."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{shown} and {len(texts) - most} more"
    return shown


def shortened(text: str, most: int) -> str:
    """Return the first characters of a text, with an ellipsis if it goes on."""
    if len(text) > most:
        return f"{text[:most]}…"
    return text


def as_cell(text: str) -> str:
    """Return a text that a spreadsheet will not run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def set_of(words: str) -> set[str]:
    """Return the words of a text that lists them with spaces between."""
    return set(words.split())


def ranges(numbers: Iterable[int], most: int = 20) -> str:
    """Return whole numbers with each run as a range, as in "1–4, 7"."""
    distinct = sorted(set(map(int, numbers)))
    runs = [[number for _, number in run] for _, run in groupby(enumerate(distinct), _offset)]
    texts = [f"{run[0]}–{run[-1]}" if len(run) > 1 else run[0] for run in runs]
    return first_few_and_count(texts, most)


def _offset(place_and_number: tuple[int, int]) -> int:
    place, number = place_and_number
    return number - place
