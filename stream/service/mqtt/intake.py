"""From the socket to the journal: a message is acknowledged once it is on the disk.

On a full disk, messages are applied from memory and left unacknowledged, so that the broker keeps
them too. But a broker sends only so many unacknowledged messages, and does not say how many. So we
publish a probe to ourselves. If that does not come back, readings are being held up as well, and
with them alerts. Only then are messages acknowledged that are not on the disk.
"""

import asyncio
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import groupby

from fieldcast.stream.formats.topics import input_topic
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.mqtt.client import Connection
from fieldcast.stream.service.storage.journal import RETRY_S, Journal, StorageError

_COMMIT_GAP_S = 0.002
"""The least time from one commit to the next, so that a busy stream shares them."""
_PROBE_S = 2.0
"""How long a probe may take to come back."""
_BATCH_MESSAGES = 2000
_BATCH_BYTES = 2**20
_HELD_BYTES = 64 * 2**20
"""With more than this waiting for the disk, the socket is not read, and the broker queues."""
_OVERHEAD_BYTES = 400

_OUR_OWN = re.compile(r"fieldcast/[^/]+/(out/|status$|in/probe$)")

_Delivery = tuple[Connection, Message, int]


class Intake:
    """Stores arriving messages in batches. `deliver` runs on the event loop, `run` on a thread."""

    def __init__(
        self, area: str, journal: Journal, metrics: AreaMetrics, on_stored: Callable[[], None]
    ) -> None:
        self.has_room = asyncio.Event()
        self.has_room.set()
        self._journal = journal
        self._metrics = metrics
        self._on_stored = on_stored
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[_Delivery] = deque()
        self._unacknowledged: deque[tuple[int, list[_Delivery]]] = deque()
        """Batches in the journal, each with the position that must be on the disk first."""
        self._in_memory: dict[tuple[int, str, bytes], Connection] = {}
        """Which connection brought each message of those that wait for room."""
        self._probe_topic = input_topic(area, "probe")
        self._probe_sent_at: float | None = None
        self._probed = 0
        """The journal's position when the last probe was sent."""
        self._held_bytes = 0
        self._paused: Connection | None = None
        self._arrival = threading.Event()
        self._stopping = False

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def deliver(self, connection: Connection, message: Message, packet: int) -> None:
        if self._stopping:
            return  # Unacknowledged, it will come again.
        if message.topic == self._probe_topic:
            self._probe_sent_at = None
            connection.acknowledge([packet] if packet else [])
            return
        self._waiting.append((connection, message, packet))
        self._held_bytes += len(message.payload) + _OVERHEAD_BYTES
        if self._held_bytes > _HELD_BYTES:
            self.has_room.clear()
            self._paused = connection
            connection.pause()
        if not self._arrival.is_set():
            self._arrival.set()

    def stop(self) -> None:
        """`run` stores what has been delivered, and returns."""
        self._stopping = True
        self._arrival.set()

    def run(self) -> None:
        while self._waiting or not self._stopping:
            if not self._waiting:
                if not self._arrival.wait(RETRY_S):
                    self._retry()
                self._arrival.clear()
                continue
            start = time.perf_counter()
            if not self._store(self._next_batch()):
                break
            self._on_stored()
            spent = time.perf_counter() - start
            self._metrics.commit_seconds.observe(spent)
            if spent < _COMMIT_GAP_S:
                time.sleep(_COMMIT_GAP_S - spent)
        self._retry()

    def _next_batch(self) -> list[_Delivery]:
        batch: list[_Delivery] = []
        size = 0
        while self._waiting and size < _BATCH_BYTES and len(batch) < _BATCH_MESSAGES:
            batch.append(self._waiting.popleft())
            size += len(batch[-1][1].payload)
        return batch

    def _store(self, batch: list[_Delivery]) -> bool:
        """Try until the journal takes it, or until the service stops."""
        messages = [delivery[1] for delivery in batch if self._is_new_input(*delivery)]
        while True:
            try:
                position = self._journal.append(messages) if messages else self._journal.head
                break
            except StorageError:
                if self._stopping:
                    return False
                self._on_stored()  # A worker that is idle may be able to make room.
                time.sleep(RETRY_S)
                self._retry()
        self._unacknowledged.append((position, batch))
        if position > self._journal.durable:
            self._in_memory |= {(n, it.topic, it.payload): by for by, it, n in batch if n}
        self._release()
        return True

    def _is_new_input(self, connection: Connection, message: Message, packet: int) -> bool:
        """A filter such as `#` also brings our products, and a new connection what we hold."""
        if self._in_memory:
            first = self._in_memory.get((packet, message.topic, message.payload), connection)
            if first is not connection:
                return False
        return not _OUR_OWN.match(message.topic)

    def _retry(self) -> None:
        self._journal.flush()
        self._release()

    def _release(self) -> None:
        """Acknowledge the batches that are on the disk, or all if the broker waits for that."""
        journal, batches = self._journal, self._unacknowledged
        while batches and (batches[0][0] <= journal.durable or journal.is_at_risk):
            _, batch = batches.popleft()
            self._loop.call_soon_threadsafe(self._acknowledge, batch)
            for _, message, packet in batch if self._in_memory else ():
                self._in_memory.pop((packet, message.topic, message.payload), None)
        if not batches:
            self._probe_sent_at = None
        elif not self._stopping:
            self._watch_broker(*batches[-1])

    def _watch_broker(self, position: int, newest: list[_Delivery]) -> None:
        """Find out whether the broker still sends. While the worker is behind, it need not."""
        if (sent_at := self._probe_sent_at) is not None:
            if time.monotonic() - sent_at > _PROBE_S and self._journal.applied >= self._probed:
                self._journal.accept_risk()
        elif position > self._probed:
            self._probe_sent_at, self._probed = time.monotonic(), position
            connection = newest[-1][0]
            self._loop.call_soon_threadsafe(connection.send, self._probe_topic, b"{}", False)

    def _acknowledge(self, batch: list[_Delivery]) -> None:
        for connection, deliveries in groupby(batch, lambda delivery: delivery[0]):
            connection.acknowledge(packet for _, _, packet in deliveries if packet)
        self._held_bytes -= sum(len(message.payload) + _OVERHEAD_BYTES for _, message, _ in batch)
        if self._paused and self._held_bytes < _HELD_BYTES / 2:
            self._paused.resume()
            self._paused = None
            self.has_room.set()
