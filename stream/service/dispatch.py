"""Hands each product to all who want it: alert rules, the broker, the page, metrics and disk."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Callable
from typing import Protocol

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.outputs import Encoder
from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.model.observations import Message, Observation, Waveform
from fieldcast.stream.model.products import Earthquake, Ensemble, Product
from fieldcast.stream.model.text import printable
from fieldcast.stream.service.alert_publisher import AlertDesk
from fieldcast.stream.service.faults import Faults, LogAllowance
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.storage.journal import Journal, StorageError
from fieldcast.stream.service.vitals import AreaVitals

_FIELDS_A_RUN = 10**9
"""More than one run will publish."""
_SIGN_OF_LIFE_S = 0.5

log = logging.getLogger(__name__)


class Listener(Protocol):
    """Whoever shows the areas to people. Workers call it, so it is thread-safe and quick."""

    def post(self, area: str, product: Product) -> None: ...

    def heard(self, area: str, observation: Observation, received: float) -> None: ...


class Dispatch:
    """Built on the event loop, and then used by other threads."""

    def __init__(
        self,
        setup: AreaSetup,
        journal: Journal,
        outbox: Outbox,
        listener: Listener,
        faults: Faults,
        keep: Callable[[Earthquake, bytes], object],
    ) -> None:
        self.vitals = AreaVitals(setup)
        self._area = setup.name
        self._outbox = outbox
        self._listener = listener
        self._faults = faults
        self._keep = keep
        self._loop = asyncio.get_running_loop()
        self._encoder = Encoder(setup.name, _first_seq(journal))
        self._encoding = threading.Lock()
        self._last_packets: dict[str, float] = {}
        self._allowance = LogAllowance(10)
        self.alerts = AlertDesk(setup, journal, outbox, faults, self._show)

    def heard(self, observation: Observation, received: float) -> None:
        if isinstance(observation, Waveform):
            # A station's channels arrive together, and one is enough to show that it is alive.
            if 0 <= received - self._last_packets.get(observation.station, 0) < _SIGN_OF_LIFE_S:
                return
            self._last_packets[observation.station] = received
        self.alerts.heard(observation, received)
        self.vitals.heard(observation, received)
        self._listener.heard(self._area, observation, received)

    def publish(self, product: Product, since: float | None) -> None:
        """`since` is when the oldest message arrived that this is the first to reflect."""
        try:
            self.alerts.see(product)
        except Exception as error:
            self._faults.report("alerts", error)
        try:
            # An ensemble is slow to encode, and uses none of the encoder's state.
            with contextlib.nullcontext() if isinstance(product, Ensemble) else self._encoding:
                publications = self._encoder.encode(product)
                self._send(publications, since)
            if isinstance(product, Earthquake) and product.end is not None:
                self._keep(product, publications[0].payload)
            self._show(product)
        except Exception as error:
            self._faults.report("publisher", error)

    def reject(self, message: Message, reason: str) -> None:
        self._send([self._encoder.rejection(message, reason)], None)
        if self._allowance.grants("rejections"):
            # The reason may quote the sender, whose line breaks must not forge lines of the log.
            log.warning("%s: rejected %.200r: %s", self._area, message.topic, printable(reason))

    def _send(self, publications: list[Publication], since: float | None) -> None:
        if publications:
            self._loop.call_soon_threadsafe(self._outbox.put, publications, since)

    def _show(self, product: Product) -> None:
        self.vitals.post(product)
        self._listener.post(self._area, product)


def _first_seq(journal: Journal) -> int:
    """The clock in microseconds, which outruns any count of fields, unless it has been set back."""
    before, now = journal.note("seq") or 0, time.time_ns() // 1000
    seq: int = now if now > before else before + _FIELDS_A_RUN
    with contextlib.suppress(StorageError):
        journal.put_note("seq", seq)
    return seq
