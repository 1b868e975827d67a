"""What a device must do, and what ours are told."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, runtime_checkable

from t4exp.lab.keys import LogKeys
from t4exp.live.values import Name
from t4exp.plants.base import Plant
from t4exp.settings import Settings


@runtime_checkable
class Device(Protocol):
    """Each value is a number, or None for no reading.

    With several channels it is a dictionary by name, and with several cultures a dictionary of
    those by culture.
    """

    def read(self) -> Any:
        """Return the present readings."""

    def apply(self, amplitude: Any) -> None:
        """Give these amplitudes until the next call, or this bolus once."""


class NotSentError(Exception):
    """The device has certainly got nothing."""


class Setup(NamedTuple):
    """What a device of ours is opened for."""

    plant: Plant
    cultures: Sequence[Name]  # none if there is one, or if the first reading has to tell
    log: LogKeys
    window_h: float
    window_s: float  # of real time
    timeout_s: float
    is_resumed: bool
    warn: Callable[[str], None]


class ShippedDevice(Settings):
    """The settings of one. Nothing is contacted until it is opened."""

    def check(self, setup: Setup) -> None:
        """Refuse settings that cannot serve this run."""

    @abstractmethod
    def opened(self, setup: Setup) -> AbstractContextManager[Device]:
        """Return the device itself, which is closed on leaving the context."""
