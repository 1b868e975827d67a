"""What long work is under way, and how far it has come. output/status.py shows that.

Work only keeps count here, which costs next to nothing. So any of it may, however short or deep.
"""

import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import TypeVar

from t4exp.wording import counted

Item = TypeVar("Item")

_COUNTING = threading.Lock()
_OPEN: dict[str, "Stage"] = {}  # by name, the outermost first


@dataclass
class Stage:
    """`name` says what is done, or in the singular what is counted."""

    name: str
    total: int | None = None
    is_even: bool = False  # its parts take about as long as each other, so its end can be foreseen
    done: float = 0.0
    started_s: float = field(default_factory=time.monotonic)

    def update(self, count: float = 1) -> None:
        """Count so many more as done."""
        with _COUNTING:
            self.done += count

    def __str__(self) -> str:
        if not self.total:
            return f"{self.name} {self.done:,.0f}" if self.done else self.name
        if not self.is_even:
            return f"{self.name} {min(self.done + 1, self.total):,.0f} of {self.total:,}"
        share = min(self.done / self.total, 1.0)
        text = f"{share:.0%} of {counted(self.total, self.name)}"
        if not share:
            return text
        left_s = (time.monotonic() - self.started_s) * (1 - share) / share
        return f"{text}, about {clock_text(left_s)} left"


@contextmanager
def stage(name: str, total: int | None = None, is_even: bool = False) -> Iterator[Stage]:
    """Open a stage, also as a decorator. Within one of the same name, work counts towards that."""
    own = Stage(name, total, is_even)
    try:
        yield _OPEN.setdefault(name, own)
    finally:
        if _OPEN.get(name) is own:
            del _OPEN[name]


def each(name: str, items: Collection[Item]) -> Iterator[Item]:
    """Yield the items, as a stage that counts them."""
    with stage(name, len(items)) as counting:
        for item in items:
            yield item
            counting.update()


def open_stages() -> list[Stage]:
    """Return the stages that are under way and worth a word, the outermost first."""
    return [one for one in list(_OPEN.values()) if one.is_even or one.total != 1]


def forget_stages() -> None:
    """Drop those that a failed job has left: its traceback keeps an `each` from ending."""
    _OPEN.clear()


def clock_text(seconds: float) -> str:
    """Return a duration such as 02:05, or 1:02:05."""
    return str(timedelta(seconds=round(seconds))).removeprefix("0:")
