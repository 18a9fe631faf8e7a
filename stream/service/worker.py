"""An area's own thread: it reads the journal, applies each message, and publishes what changed.

The journal is the queue. So a backlog takes no memory, and recovery is just a backlog whose
outcomes have been reported before.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence

from fieldcast.stream.model.observations import Outcome
from fieldcast.stream.model.products import Deferred
from fieldcast.stream.service.applier import Applier
from fieldcast.stream.service.deferred import Sideline
from fieldcast.stream.service.dispatch import Dispatch
from fieldcast.stream.service.faults import Faults
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.storage.checkpoints import Keeper
from fieldcast.stream.service.storage.crash_guard import Progress
from fieldcast.stream.service.storage.journal import (
    Entry,
    Journal,
    JournalReader,
    StorageError,
    is_damage,
)

_LEAST_ROUND_S = 0.25
_ROUND_FACTOR = 4
"""Behind with its input, the worker takes for this many times as long as products last took."""
_STRIDE_S = 0.1
"""Between looks at the clock's duties: snapshots, products and a request to stop."""
_IDLE_S = 1.0
_ROW_BYTES = 64
"""Roughly what a message takes in the journal, beside its payload."""

log = logging.getLogger(__name__)


class Worker:
    def __init__(
        self,
        applier: Applier,
        journal: Journal,
        keeper: Keeper,
        dispatch: Dispatch,
        metrics: AreaMetrics,
        faults: Faults,
        progress: Progress,
    ) -> None:
        self.wake = threading.Event()
        self.sideline = Sideline(dispatch, metrics, faults, self.wake.set)
        self._working_on: float | None = None
        """When the messages in hand arrived."""
        self._applier = applier
        self._journal = journal
        self._reader = JournalReader(journal.path.parent)
        self._keeper = keeper
        self._dispatch = dispatch
        self._metrics = metrics
        self._faults = faults
        self._progress = progress
        self._read: Sequence[Entry] = ()
        self._since: float | None = None
        self._products_s = 0.0
        self._stopping = False

    @property
    def behind_s(self) -> float:
        return max(time.time() - since, 0.0) if (since := self._working_on) else 0.0

    def stop(self) -> None:
        """`run` ends after one more round, with a snapshot."""
        self._stopping = True
        self.wake.set()

    def run(self, on_recovered: Callable[[], object]) -> None:
        found = self._journal.head
        while self._applier.position < self._progress.reported and not self._stopping:
            self._advance()
        while self._applier.position < found and not self._stopping:
            self._round()
        on_recovered()
        self._publish()
        while not self._stopping:
            if self._applier.position >= self._journal.head:
                self._working_on = None
                self.wake.wait(_IDLE_S)
                self.wake.clear()
            self._round()
        self._round()
        self._keeper.finish(self._applier)
        self._reader.close()

    def _round(self) -> None:
        """Take what has arrived so far, or as much as there is time for, and publish."""
        head, before = self._journal.head, self._applier.position
        end = time.perf_counter() + max(_LEAST_ROUND_S, _ROUND_FACTOR * self._products_s)
        while self._applier.position < head:
            self._advance()
            if self._stopping or time.perf_counter() > end:
                break
        heard = bool(self.sideline.results)
        while self.sideline.results:
            self._applier.area.on_product(self.sideline.results.popleft())
        if heard or self._applier.position > before:
            self._publish()
        self._keeper.tend(self._applier)

    def _publish(self) -> None:
        if self._applier.position < self._progress.reported:
            return  # Stopped in mid-recovery: these would be older than what is retained.
        since, self._since = self._since, None
        start = time.perf_counter()
        for product in self._applier.area.products(fields=True):
            if isinstance(product, Deferred):
                self.sideline.add(product, since)
            else:
                self._dispatch.publish(product, since)
        self._products_s = time.perf_counter() - start
        self._keeper.published(self._products_s)
        self._metrics.products_seconds.observe(self._products_s)

    def _advance(self) -> None:
        """Apply messages for one stride."""
        if not (entries := self._read or self._read_more()):
            return
        # After a crash, they are taken one at a time until the one to blame is found.
        batch = entries[:1] if self._progress.is_wary(entries[0][0]) else entries
        self._working_on = batch[0][1].received
        self._progress.begin(batch[0][0], batch[-1][0])
        self._read = entries[self._apply(batch) :]
        self._progress.end(self._applier.position)
        self._dispatch.vitals.accepted(self._applier.accepted)
        if self._applier.position < self._journal.head:
            self._keeper.tend(self._applier)

    def _read_more(self) -> Sequence[Entry]:
        head = self._journal.head
        try:
            entries, position = self._reader.read(self._applier.position)
        except StorageError as error:
            self._faults.storage("journal", error)
            if not is_damage(error):
                time.sleep(_IDLE_S)
                return ()
            entries, position = [], head
            log.error("%s is damaged: going on after message %d", self._reader.path, head)
        if not entries:
            self._applier.position = max(position, head)
        return entries

    def _apply(self, entries: Sequence[Entry]) -> int:
        """Gives how many there was time for."""
        applier, progress = self._applier, self._progress
        outcomes: Counter[tuple[str, Outcome]] = Counter()
        done = size = 0
        start = last = time.perf_counter()
        for number, message in entries:
            kind, outcome, reason = applier.apply(message, progress.is_fatal(number, message))
            applier.totals[outcome] += 1
            applier.position = number
            done, size, now = (
                done + 1,
                size + len(message.payload) + _ROW_BYTES,
                time.perf_counter(),
            )
            if number > progress.reported:
                outcomes[kind, outcome] += 1
                self._metrics.update_seconds[kind].observe(now - last)
                self._since = self._since or message.received
                if reason:
                    self._dispatch.reject(message, reason)
            last = now
            if now - start > _STRIDE_S:
                break
        for key, count in outcomes.items():
            self._metrics.messages[key].inc(count)
        self._keeper.worked(last - start, size)
        return done
