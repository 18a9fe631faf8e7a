"""A connection to an MQTT broker, for the service and for the commands that feed or watch it."""

import asyncio
import contextlib
import logging
import math
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import aiomqtt

from fieldcast.stream.config.mqtt import Address, MqttSettings
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.mqtt.paho_adapter import ManualClient

T = TypeVar("T")

_WINDOW = 256
"""How many publications may be unconfirmed before `publish` waits."""
_ANSWER_S = 10
_CONFIRM_S = 60

log = logging.getLogger(__name__)


class BrokerError(BadInput):
    """The broker cannot be reached, refuses us, or has gone."""


class RefusedFilter(BrokerError):
    """A subscription is not granted, and the connection goes on."""


@dataclass(frozen=True, slots=True)
class Session:
    """A session that the broker keeps, and queues for, while we are away.

    `deliver` gets the connection, the message and its packet id (0 with QoS 0), and must see
    to the acknowledgement. `will` is a retained (topic, payload).
    """

    client_id: str
    will: tuple[str, bytes]
    deliver: Callable[["Connection", Message, int], None]


class Connection:
    """One connection, used on the event loop only. It publishes with QoS 1."""

    def __init__(self, settings: MqttSettings, address: Address, session: Session | None) -> None:
        self.address = address
        self._deliver = session.deliver if session else self._queue_and_acknowledge
        self._inbox: asyncio.Queue[Message] = asyncio.Queue()
        self._unconfirmed: dict[int, Callable[[], None] | None] = {}
        self._confirmation = asyncio.Event()
        self._unacknowledged: set[int] = set()
        username = settings.username or address.username
        self._client = ManualClient(
            self._on_message,
            self._on_confirmed,
            limits.PAYLOAD_BYTES if session else math.inf,
            hostname=address.host,
            port=address.port,
            username=username,
            password=settings.password() if username else None,
            tls_context=tls_context(settings) if address.tls else None,
            identifier=session.client_id if session else None,
            clean_session=session is None,
            will=aiomqtt.Will(*session.will, qos=1, retain=True) if session else None,
            keepalive=settings.keepalive_s,
            timeout=_ANSWER_S,
        )

    @property
    def resumed(self) -> bool:
        """Whether the broker still knew our session."""
        return self._client.session_present

    async def open(self) -> None:
        try:
            await self._client.__aenter__()
        except (aiomqtt.MqttError, UnicodeError) as error:
            self.abandon()
            raise BrokerError(f"cannot connect to {self.address}: {error}") from None
        except asyncio.CancelledError:
            self.abandon()
            raise
        self.resume()

    async def close(self) -> None:
        """Disconnect cleanly, which withdraws the last will."""
        with contextlib.suppress(aiomqtt.MqttError):
            await self._client.__aexit__(None, None, None)

    def abandon(self) -> None:
        self._client.abandon()

    def pause(self) -> None:
        self._client.pause()

    def resume(self) -> None:
        self._client.resume()

    async def subscribe(self, filters: Sequence[str], qos: int = 1) -> None:
        try:
            answers = await self.unless_lost(self._client.subscribe([(f, qos) for f in filters]))
        except ValueError as error:
            if isinstance(error, BrokerError):
                raise
            raise RefusedFilter(f"{', '.join(filters)}: not a valid topic filter") from None
        for name, answer in zip(filters, answers, strict=True):
            if getattr(answer, "is_failure", False):
                raise RefusedFilter(f"{self.address} refuses a subscription to {name}")
            if getattr(answer, "value", answer) == 0 < qos:
                log.warning("%s grants only QoS 0 for %s: messages may be lost", self.address, name)

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self.unless_lost(self._client.unsubscribe(list(filters)))

    async def messages(self) -> AsyncIterator[Message]:
        """What arrives on a connection without a `Session`, until it is lost."""
        while True:
            waiting = not self._inbox.empty()
            yield self._inbox.get_nowait() if waiting else await self.unless_lost(self._inbox.get())

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send, in order. It waits only while many publications are unconfirmed."""
        if len(self._unconfirmed) >= _WINDOW or self._client.lost.done():
            await self.drain(_WINDOW // 2)
        self.send(topic, payload, retain)

    def send(
        self, topic: str, payload: bytes, retain: bool, confirmed: Callable[[], None] | None = None
    ) -> None:
        """Send without waiting; `confirmed` is called once the broker has the message."""
        self._unconfirmed[self._client.send(topic, payload, retain)] = confirmed

    async def drain(self, leave: int = 0) -> None:
        """Wait until the broker has confirmed all publications but `leave`."""
        while len(self._unconfirmed) > leave:
            self._confirmation.clear()
            try:
                await self.unless_lost(asyncio.wait_for(self._confirmation.wait(), _CONFIRM_S))
            except TimeoutError:
                raise BrokerError(f"{self.address} does not confirm what we publish") from None

    def acknowledge(self, packets: Iterable[int]) -> None:
        """Does nothing once the connection is lost: a packet id means nothing on the next."""
        packets = list(packets)
        self._unacknowledged.difference_update(packets)
        self._client.acknowledge(packets)

    async def unless_lost(self, work: Coroutine[Any, Any, T]) -> T:
        """The result of `work`, which is cancelled with `BrokerError` if the connection ends."""
        task = asyncio.ensure_future(work)
        try:
            either: list[Awaitable[Any]] = [task, self._client.lost]
            await asyncio.wait(map(asyncio.ensure_future, either), return_when="FIRST_COMPLETED")
            if task.done():
                return task.result()
        except aiomqtt.MqttError as error:
            raise BrokerError(f"{self.address}: {error}") from None
        finally:
            task.cancel()
        raise BrokerError(f"lost the connection to {self.address}")

    def _on_message(
        self,
        topic: bytes,
        payload: bytes,
        retained: bool,
        packet: int,
        resent: bool,
        oversized: int,
    ) -> None:
        if resent and packet in self._unacknowledged:
            return  # NATS repeats what we are slow to acknowledge, and we still hold it.
        if packet:
            self._unacknowledged.add(packet)
        message = Message(topic.decode(errors="replace"), payload, time.time(), retained, oversized)
        self._deliver(self, message, packet)

    def _queue_and_acknowledge(self, _: "Connection", message: Message, packet: int) -> None:
        self._inbox.put_nowait(message)
        if packet:
            self.acknowledge([packet])

    def _on_confirmed(self, packet: int) -> None:
        if confirmed := self._unconfirmed.pop(packet, None):
            confirmed()
        self._confirmation.set()


@contextlib.asynccontextmanager
async def connect(settings: MqttSettings) -> AsyncIterator[Connection]:
    """A clean session with the first broker that answers. Leaving it waits for confirmations."""
    failure = BrokerError("no broker is named: give its address, such as mqtt://127.0.0.1:1883")
    for address in settings.addresses:
        connection = Connection(settings, address, None)
        try:
            await connection.open()
            break
        except BrokerError as error:
            failure = error
    else:
        raise failure
    try:
        yield connection
        await connection.drain()
        await connection.close()
    finally:
        connection.abandon()


def tls_context(settings: MqttSettings) -> ssl.SSLContext:
    """It checks the broker's certificate and host name, and there is no way to turn that off."""
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise BadInput(f"mqtt.ca_file: {settings.ca_file}: {_cause(error)}") from None
    if settings.cert_file:
        try:
            # The empty password stops OpenSSL from prompting for one.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            files = " and ".join(str(f) for f in (settings.cert_file, settings.key_file) if f)
            raise BadInput(f"mqtt.cert_file: {files}: {_cause(error)}") from None
    return context


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return "not PEM, or the key is encrypted or is another certificate's"
    return error.strerror or str(error)
