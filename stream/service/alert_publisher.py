"""Runs the alert rules by the wall clock. A restart neither forgets an alert nor raises it anew.

A change is stored before it is published, together with its publication, which stays stored until
the broker has confirmed it.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.outputs import Encoder
from fieldcast.stream.formats.topics import Publication, output_topic
from fieldcast.stream.model.observations import Observation
from fieldcast.stream.model.products import Alert, Product
from fieldcast.stream.monitors.alerts import Alerts
from fieldcast.stream.service.faults import Faults
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.storage.journal import Journal

_NOTE = "alerts"
_HOST_CLOCK = "most readings are stamped in the future: is this host's clock behind?"
_STORE_S = 10.0
"""How often the state is stored with no alert changing, since it has the sensors' last arrivals."""
_MOST_UNCONFIRMED = 1000


class AlertPublisher:
    """Stores and publishes an area's alerts. It is built on the event loop, for other threads."""

    def __init__(
        self,
        setup: AreaSetup,
        journal: Journal,
        outbox: Outbox,
        faults: Faults,
        show: Callable[[Product], None],
    ) -> None:
        self.states: dict[str, str] = {}
        self._alerts = Alerts(setup)
        self._encoder = Encoder(setup.name)
        self._journal = journal
        self._outbox = outbox
        self._faults = faults
        self._show = show
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._has_rules = bool(setup.alerts)
        self._unconfirmed: list[Publication] = []
        self._stored_at = time.monotonic()
        self._unstored = journal.path.with_name("alerts-unstored")
        """An empty file, which needs no room, says that a change was published but not stored."""
        self._resume(setup.name)

    def on_observation(self, observation: Observation, received: float) -> None:
        if self._has_rules:
            with self._lock:
                self._alerts.on_observation(observation, received)

    def on_product(self, product: Product) -> None:
        with self._lock:
            self._announce(self._alerts.on_product(product, time.time()))

    def doubt_host_clock(self, is_behind: bool) -> None:
        self._alerts.is_host_clock_behind = is_behind

    @property
    def problem(self) -> str | None:
        """Why no alert can clear, if the fault is this host's."""
        return _HOST_CLOCK if self._alerts.is_host_clock_behind else None

    def tick(self) -> None:
        """Let alerts go stale. The worker does not call this, because the worker may hang."""
        with self._lock:
            self._announce(self._alerts.tick(time.time()))
            if self._has_rules and time.monotonic() - self._stored_at > _STORE_S:
                self._store()

    def close(self) -> None:
        with self._lock:
            if self._has_rules:
                self._store()

    def _resume(self, area: str) -> None:
        """Publish the unconfirmed changes, and each rule's state. Clear those that were removed."""
        stored = self._journal.note(_NOTE) or {"rules": {}, "unconfirmed": []}
        if "state" in stored:
            self._alerts.restore(stored["state"])
        if self._unstored.exists():  # The stored "clear" may be older than a published "active".
            self._alerts.doubted_until = time.time()
        changed = {alert.name for alert in self._alerts.tick(time.time())}
        publications = [Publication(topic, data, True) for topic, data in stored["unconfirmed"]]
        rules = self._rules()
        for name in stored["rules"].keys() - rules.keys():
            publications.append(Publication(output_topic(area, "alert", name), b"", retain=True))
        for alert in self._alerts.current():
            self._show(alert)
            (publication,) = self._encoder.encode(alert)
            if alert.name in changed or stored["rules"].get(alert.name) != rules[alert.name]:
                publications.append(publication)
            elif not any(each.topic == publication.topic for each in publications):
                self._outbox.put([publication])
        self._publish(publications)

    def _announce(self, changes: Sequence[Alert]) -> None:
        if changes:
            self._publish([each for alert in changes for each in self._encoder.encode(alert)])
            for alert in changes:
                self._show(alert)

    def _publish(self, publications: Sequence[Publication]) -> None:
        self.states = {alert.name: alert.state for alert in self._alerts.current()}
        if publications:
            self._unconfirmed = [*self._unconfirmed, *publications][-_MOST_UNCONFIRMED:]
            self._store()
        for each in publications:
            confirmed = partial(self._loop.run_in_executor, None, self._confirm, each)
            self._loop.call_soon_threadsafe(self._outbox.put, [each], None, confirmed)

    def _confirm(self, publication: Publication) -> None:
        with self._lock:
            self._unconfirmed = [each for each in self._unconfirmed if each is not publication]
            self._store()

    def _store(self) -> None:
        """A failure does not hold an alert back: one that may be repeated is better than none."""
        self._stored_at = time.monotonic()
        unconfirmed = [(each.topic, each.payload) for each in self._unconfirmed]
        note = {"state": self._alerts.save(), "rules": self._rules(), "unconfirmed": unconfirmed}
        try:
            self._journal.put_note(_NOTE, note)
            self._unstored.unlink(missing_ok=True)
        except OSError as error:
            self._faults.storage("alerts", error)
            if unconfirmed:
                with suppress(OSError):
                    self._unstored.touch()

    def _rules(self) -> dict[str, list[object]]:
        """What a published alert says of its rule."""
        return {
            alert.name: [alert.quantity, alert.threshold, alert.where, alert.severity]
            for alert in self._alerts.current()
        }
