"""Every message that an area was sent, in the order of arrival, in SQLite.

Messages are numbered from 1, and a position is the number of the last message dealt with. A row
holds all the messages of one commit, so that SQLite's costs are paid by the batch.
"""

import logging
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgpack

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.storage.migrate import LaterFormat, refuse_later

FORMAT = 1
FILE_NAME = "journal.sqlite"

_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE batches (last INTEGER PRIMARY KEY, received REAL, crc32 INTEGER, messages BLOB);
CREATE TABLE stations (id TEXT PRIMARY KEY, message BLOB);
CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
# In WAL mode, only FULL syncs at every commit. macOS needs `fullfsync` to mean it.
_WRITING = """
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA secure_delete = OFF;
PRAGMA journal_size_limit = 8388608;
"""
_READ_BYTES = 256 * 1024
_PRUNE_BYTES = 4 * 2**20
"""The most that one transaction deletes, since a new message may have to wait for it."""

log = logging.getLogger(__name__)

Entry = tuple[int, Message]


class StorageError(OSError):
    """The journal cannot be written or read just now. It is as it was before the call."""


class JournalReader:
    """A read-only journal, for one thread at a time. It may be used beside a running service."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._database = self._connect()
        try:
            refuse_later(self.path, self._pragma("user_version"), FORMAT)
        except (LaterFormat, sqlite3.Error):
            self.close()
            raise

    def read(self, after: int) -> tuple[list[Entry], int]:
        """The next few messages, and the position after them. Damaged ones are passed over."""
        entries: list[Entry] = []
        size = 0
        query = "SELECT last, crc32, messages FROM batches WHERE last > ? ORDER BY last"
        with self._access() as database:
            rows = database.execute(query, [after])
            for last, crc32, data in rows:
                if isinstance(data, bytes) and zlib.crc32(data) == crc32:
                    messages = _unpack(data)
                    numbered = enumerate(messages, last - len(messages) + 1)
                    entries += [entry for entry in numbered if entry[0] > after]
                    size += len(data)
                else:
                    log.error("%s: the messages up to %d are damaged, and lost", self.path, last)
                after = last
                if size >= _READ_BYTES:
                    break
            rows.close()
        return entries, after

    def span(self) -> tuple[int, int]:
        """The positions before the first message that is kept, and at the last."""
        with self._access() as database:
            last = database.execute("SELECT max(last) FROM batches").fetchone()[0] or 0
        pruned = self.note("pruned") or 0
        return pruned, max(last, pruned)

    def stations(self) -> list[Message]:
        """The latest message that added or moved each station. These are never pruned."""
        with self._access() as database:
            rows = database.execute("SELECT message FROM stations ORDER BY rowid").fetchall()
        return [_unpack(data)[0] for (data,) in rows]

    def note(self, name: str) -> Any:
        """What `put_note` stored, or None."""
        with self._access() as database:
            row = database.execute("SELECT value FROM notes WHERE name = ?", [name]).fetchone()
        return msgpack.unpackb(row[0]) if row else None

    def close(self) -> None:
        self._database.close()

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}").fetchone()[0])

    def _connect(self) -> sqlite3.Connection:
        uri = f"{self.path.resolve().as_uri()}?mode=ro"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)

    @contextmanager
    def _access(self) -> Iterator[sqlite3.Connection]:
        try:
            yield self._database
        except sqlite3.Error as error:
            raise StorageError(str(error)) from error


class Journal(JournalReader):
    """A journal that any thread may write. What a method stores is on disk when it returns."""

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self._lock = threading.RLock()
        self.most_bytes = most_bytes
        self.problem: str | None = None
        """Why the last `append` failed, if it did."""
        super().__init__(folder)
        self.head = self.span()[1]
        self.bytes = self._used_bytes()

    @property
    def is_full(self) -> bool:
        return self.bytes >= self.most_bytes

    def append(self, messages: Sequence[Message]) -> None:
        data = _pack(messages)
        with self._lock:
            try:
                self._insert(len(messages), messages[0].received, data)
            except StorageError as error:
                if self.problem is None:
                    log.error("%s: %s; taking no input for now", self.path, error)
                self.problem = f"the journal cannot be written: {error}"
                raise
            if self.problem:
                log.info("%s can be written again", self.path)
                self.problem = None

    def continue_after(self, position: int) -> None:
        """Number new messages from past `position`, where a snapshot has outlived its journal."""
        with self._lock:
            if position > self.head:
                self.put_note("pruned", position)
                self.head = position

    def put_note(self, name: str, value: object) -> None:
        """Store a small value that is no part of the monitors' state."""
        with self._access() as database, database:
            _put_note(database, name, value)

    def keep_stations(self, messages: Mapping[str, Message]) -> None:
        rows = [(station, _pack([message])) for station, message in messages.items()]
        with self._access() as database, database:
            database.executemany("INSERT OR REPLACE INTO stations VALUES (?, ?)", rows)

    def prune(self, covered: int, before: float) -> None:
        """Drop messages up to position `covered` that came `before`, or that make it too large."""
        while self._prune_some(covered, before):
            pass
        with self._access() as database:
            # Freed pages are used again. They go back to the system only if the limit was lowered.
            if self._pragma("page_count") * self._pragma("page_size") > 1.25 * self.most_bytes:
                database.executescript("PRAGMA incremental_vacuum(16384)")

    def close(self) -> None:
        with self._lock:
            super().close()

    def _insert(self, count: int, received: float, data: bytes) -> None:
        if self.is_full:
            raise StorageError("it has reached state.journal_mb with messages still to apply")
        row = self.head + count, received, zlib.crc32(data), data
        with self._access() as database, database:
            # A commit that reported a failure may yet have reached the disk.
            database.execute("INSERT OR REPLACE INTO batches VALUES (?, ?, ?, ?)", row)
        self.head += count
        self.bytes += len(data)

    def _prune_some(self, covered: int, before: float) -> bool:
        query = "SELECT last, received, length(messages) FROM batches WHERE last <= ? ORDER BY last"
        with self._access() as database, database:
            self.bytes = self._used_bytes()
            excess = self.bytes - 0.75 * self.most_bytes
            through, freed = 0, 0
            for last, received, size in database.execute(f"{query} LIMIT 2000", [covered]):
                if freed >= _PRUNE_BYTES or (received >= before and freed >= excess):
                    break
                through, freed = last, freed + size
            if through:
                database.execute("DELETE FROM batches WHERE last <= ?", [through])
                _put_note(database, "pruned", max(through, self.note("pruned") or 0))
        return through > 0

    def _used_bytes(self) -> int:
        pages = self._pragma("page_count") - self._pragma("freelist_count")
        return pages * self._pragma("page_size")

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self.path, check_same_thread=False)
        try:
            if database.execute("PRAGMA user_version").fetchone()[0] == 0:
                database.executescript(_SCHEMA)
            database.executescript(_WRITING)
        except sqlite3.Error:
            database.close()
            raise
        return database

    @contextmanager
    def _access(self) -> Iterator[sqlite3.Connection]:
        with self._lock, super()._access() as database:
            yield database


def check_journal_format(folder: Path) -> None:
    """Raise `LaterFormat` if a later release wrote the journal. Nothing is changed."""
    with suppress(sqlite3.Error):  # One that is missing or damaged is left to `open_journal`.
        JournalReader(folder).close()


def open_journal(folder: Path, most_bytes: float) -> Journal:
    """Open an area's journal. One that is too damaged to read is set aside for a new one."""
    path = folder / FILE_NAME
    try:
        return Journal(folder, most_bytes)
    except (sqlite3.Error, StorageError) as error:
        if not is_damage(error):
            raise BadInput(f"cannot open {path}: {error}") from None
        log.error("%s is damaged (%s): keeping it as .damaged and starting anew", path, error)
    for part in folder.glob(f"{FILE_NAME}*"):
        part.replace(folder / part.name.replace(".sqlite", ".damaged"))
    return Journal(folder, most_bytes)


def is_damage(error: BaseException) -> bool:
    """Whether the file itself is at fault, so that trying again is of no use."""
    code = getattr(error.__cause__ or error, "sqlite_errorcode", 0)
    return code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _put_note(database: sqlite3.Connection, name: str, value: object) -> None:
    database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", [name, msgpack.packb(value)])


def _pack(messages: Sequence[Message]) -> bytes:
    data: bytes = msgpack.packb([(m.topic, m.payload, m.received, m.retained) for m in messages])
    return data


def _unpack(data: bytes) -> list[Message]:
    return [Message(*fields) for fields in msgpack.unpackb(data, use_list=False)]
