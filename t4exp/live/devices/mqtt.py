"""device=mqtt: readings and doses as messages, through a broker."""

import hashlib
import json
import os
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import product
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import ConfigDict, Field

from t4exp.errors import InputError, T4expError, import_extra
from t4exp.live.clock import steady_s
from t4exp.live.devices.base import Device, NotSentError, Setup, ShippedDevice
from t4exp.live.devices.broker import Broker, Login
from t4exp.live.journal import exclusive
from t4exp.live.values import Form, Name
from t4exp.settings import Count, unquoted

ByChannel = str | dict[str, str] | None
_PATIENT_SHARE = 0.8  # of the loop's time limit, for which a call waits


class _Address(NamedTuple):
    topic: str
    path: tuple[str, ...]  # within a JSON payload; none is a bare number


class Mqtt(ShippedDevice):
    """conf/device/mqtt.yaml explains each key."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    host: str | None
    port: Annotated[Count, Field(le=65_535)]
    tls: bool | str
    username: str | None
    password_variable: str
    reading_topic: ByChannel
    reading_field: ByChannel
    dose_topic: ByChannel
    dose_field: ByChannel

    def check(self, setup: Setup) -> None:
        """Refuse a missing host, and topics that do not tell the cultures and channels apart."""
        import_extra("paho.mqtt.client", "mqtt")
        if not self.host or set(self.host) & set("/@"):
            raise InputError("device.host: must be the broker's name or address, and no more")
        if isinstance(self.tls, str) and not os.path.isfile(self.tls):
            raise InputError(
                f"device.tls={self.tls}: must be true, false or a file of certificates"
            )
        read = self._addresses("reading", setup.cultures, setup.plant.outputs)
        dosed = self._addresses("dose", setup.cultures, setup.plant.inputs)
        if {own.topic for own in read} & {own.topic for own in dosed}:
            raise InputError("device.dose_topic: is also a topic of the readings")

    @contextmanager
    def opened(self, setup: Setup) -> Iterator[Device]:
        """Give the device. A new run needs the broker at once, and a resumed one can wait."""
        password = os.environ.get(self.password_variable)
        login = Login(str(self.host), self.port, self.tls, self.username, password)
        inbox = _Inbox(self._addresses("reading", setup.cultures, setup.plant.outputs), setup)
        dosed = self._addresses("dose", setup.cultures, setup.plant.inputs)
        with self._alone(dosed), Broker(login, list(inbox.topics), inbox.take) as broker:
            problem = broker.first_contact()
            if problem and not setup.is_resumed:
                raise T4expError(f"device.host={self.host}: {problem}")
            yield _Messages(inbox, broker, dosed, setup)

    def _alone(self, dosed: list[_Address]) -> AbstractContextManager[None]:
        """Keeps this user's other runs on this computer from the same doses."""
        key = repr((Path.home(), self.host, self.port, sorted(dosed)))
        path = Path(tempfile.gettempdir(), f"t4exp-{hashlib.sha256(key.encode()).hexdigest()[:16]}")
        return exclusive(path, "device.dose_topic: another live run sends its doses there")

    def _addresses(
        self, kind: str, cultures: Sequence[Name], channels: Sequence[str]
    ) -> list[_Address]:
        """One for each culture and channel, in the order of a flat array."""
        addresses = []
        for culture, channel in product(cultures or [""], channels):
            topic = self._filled(f"{kind}_topic", culture, channel)
            if not topic or set(topic) & set("+#\0"):
                raise InputError(
                    f"device.{kind}_topic={topic or 'null'}: must be a topic with no wildcard"
                )
            steps = self._filled(f"{kind}_field", culture, channel, separator="\0")
            addresses.append(_Address(topic, tuple(steps.split("\0")) if steps else ()))
        known = set(addresses)
        outer = {_Address(topic, path[:end]) for topic, path in known for end in range(len(path))}
        if len(known) < len(addresses) or known & outer:
            raise InputError(
                f"device.{kind}_topic: with device.{kind}_field, it must differ for each culture"
                " and channel; use {culture} and {channel} in them, or a mapping by channel"
            )
        return addresses

    def _filled(self, key: str, culture: Name, channel: str, separator: str = ".") -> str:
        """The template's own dots become the separator, and those in a name stay."""
        template = getattr(self, key)
        if isinstance(template, dict):
            if channel not in template:
                raise InputError(f"device.{key}: has no value for {channel}")
            template = template[channel]
        text = (template or "").replace(".", separator)
        if culture == "" and "{culture}" in text:
            raise InputError(f"device.{key}: holds {{culture}}, so study.cultures must name them")
        return text.replace("{channel}", channel).replace("{culture}", str(culture))


class _Inbox:
    """The latest reading at each address, until it is read or a window old."""

    def __init__(self, addresses: list[_Address], setup: Setup) -> None:
        self.topics: dict[str, list[tuple[int, tuple[str, ...]]]] = {}
        for place, (topic, path) in enumerate(addresses):
            self.topics.setdefault(topic, []).append((place, path))
        self._setup = setup
        self._values = np.full(len(addresses), np.nan)
        self._came_s = np.full(len(addresses), -np.inf)
        self._changed = threading.Condition()

    def take(self, topic: str, payload: bytes) -> None:
        if not payload:  # This clears a retained message.
            return
        with self._changed:
            for place, path in self.topics.get(topic, []):
                try:
                    self._values[place] = _number_at(path, json.loads(payload))
                    self._came_s[place] = steady_s()
                except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
                    at_field = f" at {'.'.join(path)}" if path else ""
                    self._setup.warn(f"a message on {topic} holds no number{at_field}")
            self._changed.notify_all()

    def emptied(self) -> np.ndarray:
        """It waits a while for those that have not come."""
        since_s = steady_s() - self._setup.window_s
        with self._changed:
            patience_s = _PATIENT_SHARE * self._setup.timeout_s
            self._changed.wait_for(lambda: self._came_s.min() > since_s, patience_s)
            values = np.where(self._came_s > since_s, self._values, np.nan)
            self._came_s[:] = -np.inf
        return values


def _number_at(path: tuple[str, ...], content: Any) -> float:
    for step in path:
        content = content[int(step) if isinstance(content, list) else step]
    if content is None:
        return np.nan
    content = unquoted(content)
    if type(content) not in (int, float):
        raise TypeError
    return float(content)


class _Messages:
    def __init__(self, inbox: _Inbox, broker: Broker, dosed: list[_Address], setup: Setup) -> None:
        self._inbox = inbox
        self._broker = broker
        self._dosed = dosed
        self._readings = Form(setup.cultures, setup.plant.outputs)
        self._amplitudes = Form(setup.cultures, setup.plant.inputs)
        self._patience_s = _PATIENT_SHARE * setup.timeout_s

    def read(self) -> Any:
        values = self._inbox.emptied().reshape(self._readings.shape)
        if self._broker.problem and np.isnan(values).all():
            raise NotSentError(self._broker.problem)
        return self._readings.nested(values)

    def apply(self, amplitude: Any) -> None:
        """Amplitudes that share a topic go in one message."""
        contents: dict[str, Any] = {}
        for (topic, path), value in zip(
            self._dosed, self._amplitudes.array(amplitude).flat, strict=True
        ):
            steps = (topic, *path)
            node = contents
            for step in steps[:-1]:
                node = node.setdefault(step, {})
            node[steps[-1]] = float(value)
        payloads = {topic: json.dumps(content) for topic, content in contents.items()}
        self._broker.publish(payloads, self._patience_s)
