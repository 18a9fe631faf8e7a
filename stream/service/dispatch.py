"""Passes each product to the alert rules, the broker, the page, the metrics and the disk."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Callable
from typing import Protocol

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.formats.outputs import Encoder
from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.model.observations import Message, Observation, Waveform
from fieldcast.stream.model.products import Earthquake, Ensemble, Field, Product
from fieldcast.stream.model.text import printable
from fieldcast.stream.service.alert_publisher import AlertPublisher
from fieldcast.stream.service.faults import Faults, LogLimit
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.storage.journal import Journal, StorageError

_FIELDS_A_RUN = 10**9
"""More fields than any one run will publish."""
_SIGN_OF_LIFE_S = 0.5
"""A station's waveform packets count as one arrival if they come within this time."""

log = logging.getLogger(__name__)


class Display(Protocol):
    """What shows an area to people, such as the page. It must be thread-safe and quick."""

    def on_product(self, product: Product) -> None: ...

    def on_observation(self, observation: Observation) -> None: ...


class Dispatch:
    """Distributes one area's products. It is built on the event loop, for other threads."""

    def __init__(
        self,
        status: AreaStatus,
        display: Display,
        journal: Journal,
        outbox: Outbox,
        metrics: AreaMetrics,
        faults: Faults,
        store_earthquake: Callable[[Earthquake, bytes], object],
        publishes_field: Callable[[str], bool],
        on_caught_up: Callable[[], None],
    ) -> None:
        setup = status.setup
        self._status = status
        self._metrics = metrics
        self._area = setup.name
        self._outbox = outbox
        self._display = display
        self._faults = faults
        self._store_earthquake = store_earthquake
        self._publishes_field = publishes_field
        self._on_caught_up = on_caught_up
        self._loop = asyncio.get_running_loop()
        self._encoder = Encoder(setup.name, _first_seq(journal))
        self._encoding = threading.Lock()
        self._last_packets: dict[str, float] = {}
        self._log_limit = LogLimit(10)
        self.alerts = AlertPublisher(setup, journal, outbox, faults, self._show)

    def on_observation(self, observation: Observation, received: float) -> None:
        if isinstance(observation, Waveform):
            # A station's channels arrive together, and one is enough to show that it is alive.
            if 0 <= received - self._last_packets.get(observation.station, 0) < _SIGN_OF_LIFE_S:
                return
            self._last_packets[observation.station] = received
        self.alerts.on_observation(observation, received)
        self._status.on_observation(observation, received)
        self._display.on_observation(observation)

    def publish(self, product: Product, since: float | None) -> None:
        """`since` is when the oldest message arrived that this is the first to reflect."""
        try:
            self.alerts.on_product(product)
        except Exception as error:
            self._faults.report("alerts", error)
        try:
            if not isinstance(product, Field) or self._publishes_field(product.quantity):
                self._encode_and_send(product, since)
            self._show(product)
        except Exception as error:
            self._faults.report("publisher", error)

    def caught_up(self) -> None:
        """Note that the area has recovered, and has published all that it has."""
        self._loop.call_soon_threadsafe(self._on_caught_up)

    def reject(self, message: Message, reason: str) -> None:
        self._send([self._encoder.rejection(message, reason)], None)
        if self._log_limit.allows("rejections"):
            # The reason may quote the sender, whose line breaks must not forge lines of the log.
            log.warning("%s: rejected %.200r: %s", self._area, message.topic, printable(reason))

    def _encode_and_send(self, product: Product, since: float | None) -> None:
        # An ensemble is slow to encode, and uses none of the encoder's state.
        with contextlib.nullcontext() if isinstance(product, Ensemble) else self._encoding:
            publications = self._encoder.encode(product)
            self._send(publications, since)
        if isinstance(product, Earthquake) and product.end is not None:
            self._store_earthquake(product, publications[0].payload)

    def _send(self, publications: list[Publication], since: float | None) -> None:
        if publications:
            self._loop.call_soon_threadsafe(self._outbox.put, publications, since)

    def _show(self, product: Product) -> None:
        self._status.on_product(product)
        self._metrics.on_product(product)
        self._display.on_product(product)


def _first_seq(journal: Journal) -> int:
    """A field number above any of earlier runs: the clock in microseconds, unless it went back."""
    before, now = journal.note("seq") or 0, time.time_ns() // 1000
    seq: int = now if now > before else before + _FIELDS_A_RUN
    with contextlib.suppress(StorageError):
        journal.put_note("seq", seq)
    return seq
