"""From the socket to the journal: a message is acknowledged once it is on the disk, not before."""

import asyncio
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import groupby

from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.mqtt.client import Connection
from fieldcast.stream.service.storage.journal import Journal, StorageError

_COMMIT_GAP_S = 0.002
"""The least time from one commit to the next, so that a busy stream shares them."""
_RETRY_S = 0.5
_BATCH_MESSAGES = 2000
_BATCH_BYTES = 2**20
_HELD_BYTES = 64 * 2**20
"""With more than this waiting for the disk, the socket is not read, and the broker queues."""
_OVERHEAD_BYTES = 400

_OUR_OWN = re.compile(r"fieldcast/[^/]+/(out/|status$)")

_Delivery = tuple[Connection, Message, int]


class Intake:
    """Stores arriving messages in batches. `deliver` runs on the event loop, `run` on a thread."""

    def __init__(
        self, journal: Journal, metrics: AreaMetrics, on_stored: Callable[[], None]
    ) -> None:
        self.has_room = asyncio.Event()
        self.has_room.set()
        self._journal = journal
        self._metrics = metrics
        self._on_stored = on_stored
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[_Delivery] = deque()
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
                self._arrival.wait()
                self._arrival.clear()
                continue
            start = time.perf_counter()
            batch = self._next_batch()
            # A device's filter such as `#` also matches our products, which must not feed back.
            messages = [message for _, message, _ in batch if not _OUR_OWN.match(message.topic)]
            if messages and not self._store(messages):
                return
            self._loop.call_soon_threadsafe(self._acknowledge, batch)
            self._on_stored()
            spent = time.perf_counter() - start
            self._metrics.commit_seconds.observe(spent)
            if spent < _COMMIT_GAP_S:
                time.sleep(_COMMIT_GAP_S - spent)

    def _next_batch(self) -> list[_Delivery]:
        batch: list[_Delivery] = []
        size = 0
        while self._waiting and size < _BATCH_BYTES and len(batch) < _BATCH_MESSAGES:
            batch.append(self._waiting.popleft())
            size += len(batch[-1][1].payload)
        return batch

    def _store(self, messages: list[Message]) -> bool:
        """Try until it works, or until the service stops."""
        while True:
            try:
                self._journal.append(messages)
                return True
            except StorageError:
                self._metrics.storage_errors["journal"].inc()
            if self._stopping:
                return False
            self._on_stored()  # A worker that is idle may be able to make room.
            time.sleep(_RETRY_S)

    def _acknowledge(self, batch: list[_Delivery]) -> None:
        for connection, deliveries in groupby(batch, lambda delivery: delivery[0]):
            connection.acknowledge(packet for _, _, packet in deliveries if packet)
        self._held_bytes -= sum(len(message.payload) + _OVERHEAD_BYTES for _, message, _ in batch)
        if self._paused and self._held_bytes < _HELD_BYTES / 2:
            self._paused.resume()
            self._paused = None
            self.has_room.set()
