"""An area's own thread: it reads the journal, applies each message, and publishes what changed.

The journal is the queue. So a backlog takes no memory, and recovery is just a backlog whose
outcomes have been reported before.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from fieldcast.estimators.arrays import State
from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message, Observation, Outcome
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Deferred
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service.deferred import DeferredWorker
from fieldcast.stream.service.dispatch import Dispatch
from fieldcast.stream.service.faults import Faults
from fieldcast.stream.service.future_messages import FutureMessages
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.out_of_memory import end_if_out_of_memory
from fieldcast.stream.service.storage.checkpoints import Checkpoints
from fieldcast.stream.service.storage.crash_guard import CrashGuard
from fieldcast.stream.service.storage.journal import Journal, StorageError
from fieldcast.stream.service.storage.journal_file import Entry
from fieldcast.stream.service.storage.migrate import LaterFormat, migrate
from fieldcast.stream.service.storage.snapshots import Snapshots, differences, fingerprint
from fieldcast.stream.service.storage.station_edits import StationEdits

_LEAST_ROUND_S = 0.25
"""During a backlog, spend at least this long on input before publishing."""
_ROUND_FACTOR = 4
"""During a backlog, spend this many times as long on input as on publishing."""
_BATCH_S = 0.1
"""The longest run of messages between checks for a due snapshot or a request to stop."""
_IDLE_S = 1.0
_ROW_BYTES = 64
"""Roughly what a message takes in the journal, beside its payload."""

log = logging.getLogger(__name__)


class JournalledArea:
    """An area with the journal's messages applied up to `position`. A snapshot holds this.

    `totals` counts outcomes since the journal began, and `accepted` has the time at which each
    kind of message was last accepted. `new_stations` collects the messages that add or move
    stations, which must outlast the journal's retention.
    """

    def __init__(
        self,
        setup: AreaSetup,
        new_area: Callable[[], Area],
        faults: Faults,
        on_accepted: Callable[[Observation, float], None],
    ) -> None:
        self.decoder = Decoder(setup)
        self.position = 0
        self.totals = dict.fromkeys(Outcome, 0)
        self.accepted: dict[str, float] = {}
        self.new_stations: dict[str, Message] = {}
        self.future = FutureMessages()
        self._new_area = new_area
        self.area = self._new_area()
        self._name = setup.name
        self._edits = StationEdits(setup)
        self._fingerprint = fingerprint(setup)
        self._faults = faults
        self._on_accepted = on_accepted

    def apply(self, message: Message, fatal: bool = False) -> tuple[str, Outcome, str]:
        """The message's kind, what became of it and, if it was rejected, why. It never raises.

        Of a message with several observations, those that are sound are applied.
        """
        kind, outcome, reason = "unknown", Outcome.DUPLICATE, ""
        try:
            kind = self.decoder.kind(message.topic)
            if fatal:
                raise BadInput("it crashed the process, and is left unread")
            losses: list[str] = []
            observations = self._decode(message, losses)
            reason = "; ".join(losses)
            for observation in observations:
                try:
                    result = self._update(observation, message, kind)
                    if result is not Outcome.DUPLICATE and outcome is not Outcome.ACCEPTED:
                        outcome = result
                except BadInput as error:
                    reason = reason or str(error)
        except BadInput as error:
            end_if_out_of_memory(error)
            reason = str(error)
        except Exception as error:
            self._faults.report("decoder", error)
            reason = f"fieldcast failed on it: {error!r:.200}"
        return kind, Outcome.REJECTED if reason else outcome, reason

    def save(self) -> State:
        return {
            "position": self.position,
            "setup": self._fingerprint,
            "totals": {outcome.value: count for outcome, count in self.totals.items()},
            "accepted": dict(self.accepted),
            "future_messages": self.future.save(),
            "area": self.area.save(),
        }

    def recover(self, snapshots: Snapshots, journal: Journal) -> bool:
        """Restore the newest usable snapshot, or go to the journal's start and return False."""
        pruned, _ = journal.span()
        self._edits = StationEdits(self.area.setup, journal)
        self._edits.store(journal)
        changed: list[str] = []
        for path in snapshots.newest_first():
            try:
                state, format = snapshots.read(path)
                journal.continue_after(state["position"])
                state = migrate(state, format)
                if keys := differences(state["setup"], self._fingerprint):
                    changed = changed or keys
                    continue  # The older one may fit, if an edit has been undone.
                self.restore(state)
            except (LaterFormat, StorageError):
                raise
            except Exception as error:
                self._faults.restore_failed(path, error)
                self.area, self.future = self._new_area(), FutureMessages()
                continue
            if self.position < pruned:
                lost = pruned - self.position
                log.error("%s: %d messages after the snapshot are gone", self._name, lost)
            self._note_unkept_stations(journal)
            return True
        if changed:
            what = ", ".join(changed)
            log.warning("%s: %s changed: rebuilding from the journal", self._name, what)
        self.position, _ = journal.span()
        if self.position:
            log.warning("%s: the journal no longer has its first messages", self._name)
            for message in journal.stations().values():
                self.apply(message)
        return False

    def _note_unkept_stations(self, journal: Journal) -> None:
        """Damage may have taken from the journal a station that the snapshot still has."""
        rows, kept = {row.id: row for row in self.area.setup.stations}, journal.stations()
        for name, station in self.area.stations.items():
            row = rows.get(name)
            if name not in kept and not (row and (row.lat, row.lon) == (station.lat, station.lon)):
                sent = encode(self._name, station)
                self.new_stations[name] = Message(sent.topic, sent.payload, time.time())

    def _decode(self, message: Message, losses: list[str]) -> list[Observation]:
        """Its observations. If they show that the host's clock was behind, catch up first."""
        released, observations = self.future.decode(self.decoder, message, losses)
        if released:
            log.warning(
                "%s: this host's clock was behind: applying the %d messages that it made us refuse",
                self._name,
                len(released),
            )
        for each in released:
            as_backlog = replace(each, received=message.received)
            for observation in self.decoder.decode(each):
                with suppress(BadInput):  # The message has been reported as rejected already.
                    self._update(observation, as_backlog, self.decoder.kind(each.topic))
        return observations

    def _update(self, observation: Observation, message: Message, kind: str) -> Outcome:
        if isinstance(observation, Station):
            observation = self._edits.corrected(observation, message)
        # A host whose clock is behind is no referee of stamps.
        received = None if self.future.blames_host else message.received
        outcome = self.area.update(observation, received)
        if outcome is Outcome.ACCEPTED:
            self.accepted[kind] = message.received
            if isinstance(observation, Station):
                self.new_stations[observation.id] = message
                observation = self.area.stations[observation.id]
            self._on_accepted(observation, message.received)
        return outcome

    def restore(self, state: State) -> None:
        self.area.restore(state["area"])
        totals = {outcome: state["totals"][outcome.value] for outcome in Outcome}
        self.future.restore(state["future_messages"])
        self.position, self.totals, self.accepted = state["position"], totals, state["accepted"]


class Worker:
    """The loop that applies the journal to an area and publishes, in rounds."""

    def __init__(
        self,
        journalled: JournalledArea,
        journal: Journal,
        checkpoints: Checkpoints,
        dispatch: Dispatch,
        metrics: AreaMetrics,
        faults: Faults,
        crash_guard: CrashGuard,
        status: AreaStatus,
    ) -> None:
        self.wake = threading.Event()
        self.deferred = DeferredWorker(dispatch, metrics, faults, self.wake.set)
        self._status = status
        self._journalled = journalled
        self._journal = journal
        self._checkpoints = checkpoints
        self._dispatch = dispatch
        self._metrics = metrics
        self._faults = faults
        self._crash_guard = crash_guard
        self._pending: Sequence[Entry] = ()
        self._since: float | None = None
        """When the oldest message arrived that no published product reflects yet."""
        self._products_s = 0.0
        self._stopping = False

    def stop(self) -> None:
        """`run` ends after one more round, with a snapshot."""
        self._stopping = True
        self.wake.set()

    def run(self, on_recovered: Callable[[], object]) -> None:
        found, self._journal.applied = self._journal.head, self._journalled.position
        while self._journalled.position < self._crash_guard.reported and not self._stopping:
            self._advance()
        while self._journalled.position < found and not self._stopping:
            self._round()
        on_recovered()
        self._publish()
        if not self._stopping:
            self._dispatch.caught_up()
        while not self._stopping:
            if self._journalled.position >= self._journal.head:
                self._status.backlog_since = None
                self.wake.wait(_IDLE_S)
                self.wake.clear()
            self._round()
        self._round()
        self._checkpoints.write_last(self._journalled)

    def _round(self) -> None:
        """Apply what has arrived so far, or as much as there is time for, and publish."""
        head, before = self._journal.head, self._journalled.position
        end = time.perf_counter() + max(_LEAST_ROUND_S, _ROUND_FACTOR * self._products_s)
        while self._journalled.position < head:
            self._advance()
            if self._stopping or time.perf_counter() > end:
                break
        has_results = bool(self.deferred.results)
        while self.deferred.results:
            self._journalled.area.on_product(self.deferred.results.popleft())
        if has_results or self._journalled.position > before:
            self._publish()
        self._checkpoints.write_if_due(self._journalled)

    def _publish(self) -> None:
        if self._journalled.position < self._crash_guard.reported:
            return  # Stopped in mid-recovery: these would be older than what is retained.
        since, self._since = self._since, None
        self._dispatch.alerts.doubt_host_clock(self._journalled.future.blames_host)
        start = time.perf_counter()
        for product in self._journalled.area.products(fields=True):
            if isinstance(product, Deferred):
                self.deferred.add(product, since)
            else:
                self._dispatch.publish(product, since)
        self._products_s = time.perf_counter() - start
        self._checkpoints.count_products(self._products_s)
        self._metrics.products_seconds.observe(self._products_s)

    def _advance(self) -> None:
        """Apply the next messages, for up to `_BATCH_S`."""
        if not (entries := self._pending or self._read_more()):
            return
        # After a crash, they are applied one at a time until the one to blame is found.
        batch = entries[:1] if self._crash_guard.is_suspect(entries[0][0]) else entries
        self._status.backlog_since = batch[0][1].received
        self._crash_guard.begin(batch[0][0], batch[-1][0])
        self._pending = entries[self._apply(batch) :]
        self._crash_guard.end(self._journalled.position)
        self._journal.applied = self._journalled.position
        self._metrics.accepted(self._journalled.accepted)
        if self._journalled.position < self._journal.head:
            self._checkpoints.write_if_due(self._journalled)

    def _read_more(self) -> Sequence[Entry]:
        head = self._journal.head
        try:
            entries, position = self._journal.read(self._journalled.position)
        except StorageError as error:
            self._faults.storage("journal", error)
            time.sleep(_IDLE_S)
            return ()
        position = entries[0][0] - 1 if entries else max(position, head)
        if lost := position - self._journalled.position:
            log.error("%s: %d messages are gone: going on after them", self._journal.path, lost)
        self._journal.applied = self._journalled.position = position
        return entries

    def _apply(self, entries: Sequence[Entry]) -> int:
        """Apply as many as there is time for, and return their number."""
        journalled, crash_guard = self._journalled, self._crash_guard
        outcomes: Counter[tuple[str, Outcome]] = Counter()
        done = size = 0
        start = last = time.perf_counter()
        for number, message in entries:
            kind, outcome, reason = journalled.apply(message, crash_guard.is_fatal(number, message))
            journalled.totals[outcome] += 1
            journalled.position = number
            done += 1
            size += len(message.payload) + _ROW_BYTES
            now = time.perf_counter()
            if number > crash_guard.reported:
                outcomes[kind, outcome] += 1
                self._metrics.update_seconds[kind].observe(now - last)
                self._since = self._since or message.received
                if reason:
                    self._dispatch.reject(message, reason)
            last = now
            if now - start > _BATCH_S:
                break
        for key, count in outcomes.items():
            self._metrics.messages[key].inc(count)
        self._checkpoints.count_input(last - start, size)
        return done
