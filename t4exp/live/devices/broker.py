"""A connection to an MQTT broker that mends itself, and never sends a message late or twice.

paho would send all that was not acknowledged again once it has reconnected, and that may be a
bolus. So each connection gets a new client.
"""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from t4exp.errors import one_line
from t4exp.live.clock import steady_s
from t4exp.live.devices.base import NotSentError

_EXACTLY_ONCE = 2  # MQTT's quality of service
_AT_MOST_ONCE = 0  # A reading that had to wait is no longer the present one.
_KEEPALIVE_S = 15
_RETRY_S = 0.5
_FIRST_CONTACT_S = 10.0


@dataclass(frozen=True)
class Login:
    """`tls` may name a file of certificates to trust."""

    host: str
    port: int
    tls: bool | str
    username: str | None
    password: str | None = field(repr=False)


class Broker:
    """`problem` says why there is no connection now, if there is none."""

    def __init__(self, login: Login, topics: list[str], take: Callable[[str, bytes], None]) -> None:
        self.problem = "the broker has not answered"
        self._login = login
        self._topics = topics
        self._take = take
        self._client: Any = None
        self._has_tried = threading.Event()
        self._is_connected = threading.Event()
        self._is_closed = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_connected, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed.set()
        if self._client:
            self._client.disconnect()

    def first_contact(self) -> str:
        """Wait for the first attempt, and return its problem."""
        self._has_tried.wait(_FIRST_CONTACT_S)
        return self.problem

    def publish(self, payloads: Mapping[str, str], within_s: float) -> None:
        """Return once the broker has them all, by topic. None is retained."""
        deadline_s = steady_s() + within_s
        if not self._is_connected.wait(within_s / 2):
            raise NotSentError(self.problem)
        client = self._client
        sent = [client.publish(topic, text, _EXACTLY_ONCE) for topic, text in payloads.items()]
        try:
            for message in sent:
                message.wait_for_publish(max(deadline_s - steady_s(), 0.0))
            is_confirmed = all(message.is_published() for message in sent)
        except RuntimeError:  # The connection broke meanwhile.
            is_confirmed = False
        if not is_confirmed:
            client.disconnect()
            raise TimeoutError("the broker has not confirmed the doses")

    def _keep_connected(self) -> None:
        while not self._is_closed.is_set():
            try:
                self._client = self._new_client()
                self._client.connect(self._login.host, self._login.port, _KEEPALIVE_S)
                self._client.loop_forever()
                self.problem = self.problem or "the connection to the broker is lost"
            except Exception as error:
                self.problem = f"the broker cannot be reached ({one_line(error)})"
            self._is_connected.clear()
            self._has_tried.set()
            self._is_closed.wait(_RETRY_S)

    def _new_client(self) -> Any:
        from paho.mqtt import client as paho

        login = self._login
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.max_inflight_messages = 0  # A plate's doses all go at once.
        if login.username:
            client.username_pw_set(login.username, login.password)
        if login.tls:
            client.tls_set(None if login.tls is True else login.tls)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        return client

    def _on_connect(self, client: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure or self._is_closed.is_set():
            self.problem = f"the broker refuses the connection ({reason})"
            client.disconnect()
        else:
            client.subscribe([(topic, _AT_MOST_ONCE) for topic in self._topics])

    def _on_subscribe(
        self, client: Any, _: Any, number: int, reasons: Any, properties: Any
    ) -> None:
        is_refused = any(reason.is_failure for reason in reasons)
        self.problem = "the broker refuses the topics of the readings" if is_refused else ""
        self._is_connected.set()
        self._has_tried.set()

    def _on_message(self, client: Any, _: Any, message: Any) -> None:
        if not message.retain:  # The broker has kept that one from who knows when.
            self._take(message.topic, message.payload)
