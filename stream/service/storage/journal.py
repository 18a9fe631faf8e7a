"""Every message that an area was sent, in the order of arrival, whatever befalls the disk.

What cannot be written is held in memory, where the worker reads it, and is written once there is
room. A file that turns out to be damaged is replaced, by whichever thread finds that out.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.storage.files import has_no_room
from fieldcast.stream.service.storage.journal_file import (
    FILE_NAME,
    FORMAT,
    PAGE_BYTES,
    PRUNED,
    Batch,
    DamagedJournal,
    Entry,
    JournalFile,
    JournalReader,
    StorageError,
    Table,
    is_for_lack_of_room,
    message_fields,
    next_entries,
)
from fieldcast.stream.service.storage.journal_repair import DAMAGED_NAME, replace_damaged
from fieldcast.stream.service.storage.salvage import check_before_opening

__all__ = [
    "FILE_NAME",
    "FORMAT",
    "Journal",
    "JournalReader",
    "StorageError",
    "check_journal_format",
    "open_journal",
]

T = TypeVar("T")

RETRY_S = 0.5
_RECENT_BYTES = 8 * 2**20
"""This much of the newest messages is read from memory, so the worker waits for no commit."""
_UNWRITTEN_BYTES = 64 * 2**20
"""Past this, the oldest that wait for room are given up, once they are in the monitors' state."""
_COMMIT_BYTES = 2**20
_AT_LIMIT = "it has reached state.journal_mb with messages that no snapshot covers"
_AT_RISK = "to keep alerts going, input is acknowledged from memory, and a restart would lose it"

log = logging.getLogger(__name__)


class _Batches:
    """A queue of batches in memory, with its size."""

    def __init__(self) -> None:
        self.queue: deque[Batch] = deque()
        self.bytes = 0

    def add(self, batch: Batch) -> None:
        self.queue.append(batch)
        self.bytes += batch.memory_bytes

    def drop_oldest(self) -> int:
        """Return the position after it."""
        batch = self.queue.popleft()
        self.bytes -= batch.memory_bytes
        return batch.last


class Journal:
    """An area's journal, for any thread. `on_failure` is called at each failed read or write."""

    def __init__(
        self, folder: Path, most_bytes: float, on_failure: Callable[[], object] = lambda: None
    ) -> None:
        self.path = folder / FILE_NAME
        self.most_bytes = most_bytes
        self.head = self.bytes = 0
        self.applied = 0
        """The position that the worker has reached. The worker sets it."""
        self.is_at_risk = False
        """Whether messages are being acknowledged although they are not on the disk."""
        self._on_failure = on_failure
        self._lock, self._recent_lock = threading.RLock(), threading.Lock()
        self._file: JournalFile | None = None
        self._is_closed = False
        self._failure: str | None = None
        self._tried_at = 0.0
        self._written = self._in_snapshot = self._given_up = 0
        self._values: dict[Table, dict[str, Any]] = {"notes": {}, "stations": {}}
        self._unwritten_names: dict[Table, set[str]] = {"notes": set(), "stations": set()}
        self._unwritten, self._recent = _Batches(), _Batches()
        self._recent_after = 0
        """All messages past this position are in `_recent`."""
        self._load()

    @property
    def is_full(self) -> bool:
        return self.bytes >= self.most_bytes

    @property
    def durable(self) -> int:
        """The position up to which messages would outlast a restart."""
        return max(self._written, self._in_snapshot)

    @property
    def needs_snapshot(self) -> bool:
        """Whether only a snapshot can make room, or keep messages that were never written."""
        return self.is_full or self._given_up > self._in_snapshot

    @property
    def problem(self) -> str | None:
        """Why messages cannot be written, if they cannot, and what that puts at risk."""
        problem = self._failure and f"the journal cannot be written: {self._failure}"
        return f"{problem}; {_AT_RISK}" if problem and self.is_at_risk else problem

    def append(self, messages: Sequence[Message]) -> int:
        """Add them, on disk or else in memory, and return the position after them.

        It raises `StorageError`, and adds nothing, if they must wait for the worker to catch up.
        """
        with self._lock:
            unwritten = self._unwritten
            while unwritten.bytes > _UNWRITTEN_BYTES and unwritten.queue[0].last <= self.applied:
                self._given_up = unwritten.drop_oldest()
            if unwritten.bytes > _UNWRITTEN_BYTES or (self.is_full and self.applied < self.head):
                self._fail(self._failure or _AT_LIMIT)
                raise StorageError(self._failure)
            batch = Batch.of(messages, self.head)
            unwritten.add(batch)
            if len(unwritten.queue) == 1 or time.monotonic() - self._tried_at >= RETRY_S:
                self.flush()
            self._offer(batch)
            return batch.last

    def flush(self) -> None:
        """Try to write whatever is only in memory."""
        with self._lock:
            self._tried_at = time.monotonic()
            if self._unwritten.queue:
                try:
                    self._write_messages()
                except StorageError as error:
                    self._fail(str(error))
                    return
                if self._failure:
                    log.info("%s can be written again", self.path)
                self._failure, self.is_at_risk = None, False
            with suppress(StorageError):  # Whoever gave the values has been told of the failure.
                self._write_values()

    def accept_risk(self) -> None:
        """Note that messages will be acknowledged from memory, until they can be written again."""
        with self._lock:
            if self._unwritten.queue and not self.is_at_risk:
                self.is_at_risk = True
                log.error("%s: the broker waits for acknowledgements: %s", self.path, _AT_RISK)

    def read(self, after: int) -> tuple[list[Entry], int]:
        """The next few messages, and the position after them. Damaged ones are passed over."""
        with self._recent_lock:
            start = self._recent_after
            newer = takewhile(lambda batch: batch.last > after, reversed(self._recent.queue))
            batches = list(newer) if after >= start else None
        if batches is not None:
            return next_entries(reversed(batches), after, self.path)
        with self._lock:
            try:
                entries, position = self._use(lambda file: file.read(after))
            except StorageError:
                if not self._is_unmade():
                    raise
                entries, position = [], after
        return (entries, position) if entries else self.read(max(position, start))

    def span(self) -> tuple[int, int]:
        """The positions before the first message that is kept, and at the last."""
        return self.note(PRUNED) or 0, self.head

    def stations(self) -> dict[str, Message]:
        """The latest message that added or moved each station. These are never pruned."""
        with self._lock:
            return {name: Message(*it) for name, (it,) in self._values["stations"].items()}

    def note(self, name: str) -> Any:
        """What `put_note` stored, or None."""
        return self._values["notes"].get(name)

    def put_note(self, name: str, value: object) -> None:
        """Store a small value that is no part of the monitors' state.

        If this raises `StorageError`, the value is still written once there is room.
        """
        with self._lock:
            self._hold("notes", {name: value})
            self._write_values()

    def keep_stations(self, messages: Mapping[str, Message]) -> None:
        with self._lock:
            self._hold("stations", {name: [message_fields(it)] for name, it in messages.items()})
            self._write_values()

    def continue_after(self, position: int) -> None:
        """Number new messages from past `position`, where a snapshot is ahead of its journal."""
        with self._lock:
            if position > self.head:
                if self.head == self.span()[0]:  # It is empty.
                    self._hold("notes", {PRUNED: position})
                self.head = self._written = position
                self.flush()

    def covered_by_snapshot(self, position: int) -> None:
        self._in_snapshot = position

    def prune(self, covered: int, before: float) -> None:
        """Drop messages up to position `covered` that came `before`, or that make it too large."""
        while True:
            with self._lock:
                through = self._use(lambda file: file.prune_some(covered, before, self.most_bytes))
                self.bytes = self._use(JournalFile.used_bytes)
                if not through:
                    self._use(lambda file: file.shrink(self.most_bytes))
                    return
                self._values["notes"][PRUNED] = max(through, self.span()[0])

    def close(self) -> None:
        with self._lock:
            if self.is_at_risk and self.durable < self.head:
                log.error("%s: the last %d messages are lost", self.path, self.head - self.durable)
            self._is_closed = True
            self._close_file()

    def _load(self) -> None:
        def load(file: JournalFile) -> None:
            for table, values in self._values.items():
                self._values[table] = file.values(table) | values
            self._written, self.bytes = file.span()[1], file.used_bytes()

        try:
            self._use(load)
        except StorageError as error:
            if not (self._is_unmade() and (is_for_lack_of_room(error) or has_no_room(self.path))):
                raise
            log.error("%s cannot be made (%s): starting without it", self.path, error)
        self.head = self._recent_after = self._written = max(self._written, self.span()[0])
        for batch in self._unwritten.queue:  # They were saved from a damaged file.
            if batch.last > self.head:
                self._offer(batch)

    def _is_unmade(self) -> bool:
        """Whether the file has no tables yet, as when the disk has had no room for them."""
        return not (self.path.exists() and self.path.stat().st_size > PAGE_BYTES)

    def _offer(self, batch: Batch) -> None:
        """Let the worker read it."""
        with self._recent_lock:
            recent = self._recent
            recent.add(batch)
            self.head = batch.last
            while recent.queue and recent.queue[0].last <= max(
                self.applied, self._written if recent.bytes > _RECENT_BYTES else 0
            ):
                self._recent_after = recent.drop_oldest()

    def _write_messages(self) -> None:
        while self._unwritten.queue:
            if self.is_full:
                raise StorageError(_AT_LIMIT)
            self._use(self._write_some)
        if self._file and self._file.exclusive:
            self._close_file()  # There may be room again for the memory that readers share.

    def _write_some(self, file: JournalFile) -> None:
        batches, size = [], 0
        for batch in self._unwritten.queue:
            batches.append(batch)
            if (size := size + len(batch.data)) >= _COMMIT_BYTES:
                break
        file.insert(batches)
        self.bytes += size
        for _ in batches:
            self._written = max(self._written, self._unwritten.drop_oldest())

    def _hold(self, table: Table, values: Mapping[str, object]) -> None:
        self._values[table].update(values)
        self._unwritten_names[table].update(values)

    def _write_values(self) -> None:
        def write(file: JournalFile) -> None:
            for table, names in self._unwritten_names.items():
                if names:
                    file.put(table, {k: v for k, v in self._values[table].items() if k in names})
                    names.clear()

        if any(self._unwritten_names.values()):
            self._use(write)

    def _fail(self, cause: str) -> None:
        self._on_failure()
        if self._failure is None:
            log.error(
                "%s: %s; input is applied from memory, and acknowledged when it is written",
                self.path,
                cause,
            )
        self._failure = cause

    def _use(self, action: Callable[[JournalFile], T]) -> T:
        """Do something with the file, or with its replacement if it turns out to be damaged."""
        try:
            try:
                return action(self._opened())
            except DamagedJournal as damage:
                self._repair(damage)
                return action(self._opened())
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(error.strerror or str(error)) from error

    def _opened(self) -> JournalFile:
        if self._is_closed:
            raise StorageError("it has been closed")
        if self._file is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            check_before_opening(self.path)
            try:
                self._file = JournalFile(self.path.parent)
            except StorageError as error:
                if isinstance(error, DamagedJournal):
                    raise
                self._file = JournalFile(self.path.parent, exclusive=True)
        return self._file

    def _repair(self, damage: DamagedJournal) -> None:
        self._on_failure()
        log.error(
            "%s is damaged (%s): keeping it as %s, and going on with what can be saved",
            *(self.path, damage, DAMAGED_NAME),
        )
        self._close_file()
        saved = replace_damaged(self.path.parent)
        for table, values in saved.values.items():
            self._hold(table, values | self._values[table])
        with self._recent_lock:
            in_memory = [*saved.unwritten, *self._recent.queue, *self._unwritten.queue]
        self._unwritten.queue.clear()
        self._unwritten.bytes = 0
        for batch in sorted({batch.last: batch for batch in in_memory}.values()):
            self._unwritten.add(batch)
        if saved.unwritten:
            self.bytes = 0
            log.error("%s: there is no room for a copy: saving only the newest", self.path)

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
            self._file = None


def check_journal_format(folder: Path) -> None:
    """Raise `LaterFormat` if a later release wrote the journal. Nothing is changed."""
    with suppress(OSError):  # One that is missing or damaged is left to `open_journal`.
        check_before_opening(folder / FILE_NAME)
        JournalReader(folder).close()


def open_journal(
    folder: Path, most_bytes: float, on_failure: Callable[[], object] = lambda: None
) -> Journal:
    """Open an area's journal, even if it is damaged or the disk is full."""
    try:
        return Journal(folder, most_bytes, on_failure)
    except StorageError as error:
        raise BadInput(f"cannot open {folder / FILE_NAME}: {error}") from None
