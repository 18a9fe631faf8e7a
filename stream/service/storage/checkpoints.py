"""Decides when a snapshot is due, writes it off the worker's thread, and prunes behind it."""

import ctypes
import sys
import time
from collections.abc import Mapping
from concurrent.futures import Executor, Future
from typing import Protocol

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.state import StateSettings
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.faults import Faults
from fieldcast.stream.service.storage.journal import Journal
from fieldcast.stream.service.storage.snapshots import Snapshots

_WORK_S = 2.0
"""A snapshot is due after this much work on messages, which is what a restart has to repeat."""
_COST_FACTOR = 25
"""A large state waits longer: until the work is this many times what its last snapshot took."""
_MOST_WORK_S = 7.0
"""However large the state, a snapshot is due after this much work on messages."""
_PRODUCTS_SHARE = 0.2
"""This share of the time spent on products counts as work, since monitors put some off to then."""
_JOURNAL_SHARE = 1 / 8
"""A snapshot is also due when new messages fill this share of the journal's limit."""
_RETRY_S = 5.0

# glibc keeps each thread's freed blocks for that thread, so a process that lives for months would
# grow to the sum of all its threads' peaks. Other C libraries have no such function.
_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


class Saveable(Protocol):
    """A state that follows from the journal up to `position`."""

    position: int
    new_stations: dict[str, Message]

    def save(self) -> State: ...


class Checkpoints:
    """Decides when to write a snapshot, and prunes the journal behind it.

    Only the worker calls it. `disk` has one thread, so writes happen in the order given.
    """

    def __init__(
        self,
        settings: StateSettings,
        journal: Journal,
        snapshots: Snapshots,
        disk: Executor,
        faults: Faults,
    ) -> None:
        self._settings = settings
        self._journal = journal
        self._snapshots = snapshots
        self._disk = disk
        self._faults = faults
        self._writing: Future[None] | None = None
        self._stored: int | None = None
        """The position of the newest snapshot."""
        self._covered = 0
        """The position of the one before, which needs the journal from there on."""
        self._stations: dict[str, Message] = {}
        self._work_s = self._products_s = self._cost_s = self._bytes = 0.0
        self._last = time.monotonic()
        self._not_before = 0.0
        self._unsaved_since: float | None = None
        self._writing_since: float | None = None

    @property
    def unsaved_s(self) -> float:
        """How long the state has had changes that no snapshot holds."""
        since = self._writing_since or self._unsaved_since
        return time.monotonic() - since if since else 0.0

    def restored(self, position: int) -> None:
        self._stored = position

    def count_input(self, seconds: float, size: int) -> None:
        self._work_s += seconds
        self._bytes += size
        self._unsaved_since = self._unsaved_since or time.monotonic()

    def count_products(self, seconds: float) -> None:
        self._products_s += seconds

    def write_if_due(self, area: Saveable) -> None:
        """Start a snapshot, and pruning, if they are due and the last ones have finished."""
        if self._writing and not self._writing.done():
            return
        now, worth_s = time.monotonic(), max(_WORK_S, _COST_FACTOR * self._cost_s)
        if now >= self._not_before and (
            now - self._last >= self._settings.snapshot_s
            or self._work_s >= min(worth_s, _MOST_WORK_S)
            or _PRODUCTS_SHARE * self._products_s >= worth_s
            or self._bytes >= _JOURNAL_SHARE * self._journal.most_bytes
            or (self._journal.needs_snapshot and now - self._last >= 0.1)
        ):
            self._start(area)

    def write_last(self, area: Saveable) -> None:
        if self._writing:
            self._writing.result()
        # Messages that are unwritten and unacknowledged will come again, and must not be in it.
        if area.position <= self._journal.durable or self._journal.is_at_risk:
            self._start(area).result()

    def _start(self, area: Saveable) -> Future[None]:
        self._last = time.monotonic()
        self._work_s = self._products_s = self._bytes = 0
        self._writing_since = self._writing_since or self._unsaved_since
        self._unsaved_since = None
        self._stations |= area.new_stations
        area.new_stations.clear()
        state = None
        try:
            state = area.save() if area.position != (self._stored or 0) else None
        except Exception as error:
            self._faults.report("snapshot", error)
            self._not_before = self._last + _RETRY_S
        self._writing = self._disk.submit(self._write, state, self._stations)
        return self._writing

    def _write(self, state: State | None, stations: Mapping[str, Message]) -> None:
        try:
            if stations:
                self._journal.keep_stations(stations)
                self._stations = {}
            if state:
                self._snapshots.write(state)
                self._covered, self._stored = self._stored or 0, state["position"]
                self._journal.covered_by_snapshot(state["position"])
                self._writing_since = None
                self._cost_s = time.monotonic() - self._last
            self._prune()
            if _MALLOC_TRIM:
                _MALLOC_TRIM(ctypes.c_size_t(0))
        except OSError as error:
            self._faults.storage("snapshot", error)
            self._retry_soon()
        except Exception as error:
            self._faults.report("snapshot", error)
            self._retry_soon()

    def _prune(self) -> None:
        # Messages after the older snapshot are kept in case the newer is damaged, if there is room.
        covered = (self._stored or 0) if self._journal.is_full else self._covered
        self._journal.prune(covered, time.time() - 3600 * self._settings.retain_h)

    def _retry_soon(self) -> None:
        self._not_before = time.monotonic() + _RETRY_S
        self._last = self._not_before - self._settings.snapshot_s
