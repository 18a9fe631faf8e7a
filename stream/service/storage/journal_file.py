"""The journal's file: an SQLite database of messages, with stations and notes beside them.

Messages are numbered from 1, and a position is the number of the last message dealt with. A row
holds all the messages of one commit, so that SQLite's costs are paid by the batch.
"""

import logging
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgpack

from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.storage.migrate import refuse_later

FORMAT = 1
FILE_NAME = "journal.sqlite"
PAGE_BYTES = 4096
PRUNED = "pruned"
"""The note that holds the position before the first message that is kept."""

_SCHEMA = f"""
PRAGMA page_size = {PAGE_BYTES};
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
_POSSIBLE_FORMATS = range(256)
"""Any other number in the header is damage, and not a later release."""
_READ_BYTES = 256 * 1024
_BATCH_OVERHEAD_BYTES = 200
_PRUNE_BYTES = 4 * 2**20
"""The most that one transaction deletes, since a new message may have to wait for it."""
_DAMAGE_CODES = (
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_ERROR,  # Our statements are fixed, so the file's own schema must be wrong.
    sqlite3.SQLITE_CONSTRAINT,
    sqlite3.SQLITE_MISMATCH,
)

log = logging.getLogger(__name__)

Entry = tuple[int, Message]
Table = Literal["notes", "stations"]


class StorageError(OSError):
    """The journal cannot be written or read just now."""


class DamagedJournal(StorageError):
    """The file itself is at fault, so that trying again is of no use."""


class Batch(NamedTuple):
    """A row of messages, of which `last` numbers the last and `received` dates the first."""

    last: int
    received: float
    crc32: int
    data: bytes

    @classmethod
    def of(cls, messages: Sequence[Message], after: int) -> "Batch":
        data = msgpack.packb([message_fields(message) for message in messages])
        return cls(after + len(messages), messages[0].received, zlib.crc32(data), data)

    @property
    def is_sound(self) -> bool:
        return isinstance(self.data, bytes) and zlib.crc32(self.data) == self.crc32

    @property
    def memory_bytes(self) -> int:
        return len(self.data) + _BATCH_OVERHEAD_BYTES

    def entries(self) -> list[Entry]:
        messages = [Message(*fields) for fields in msgpack.unpackb(self.data, use_list=False)]
        return list(enumerate(messages, self.last - len(messages) + 1))


class JournalReader:
    """A read-only journal, for one thread at a time. It may be used beside a running service."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        with _as_storage_errors():
            self._database = self._connect()
        try:
            with _as_storage_errors():
                format = self._pragma("user_version")
            if format not in _POSSIBLE_FORMATS:
                raise DamagedJournal("its header is wrong")
            refuse_later(self.path, format, FORMAT)
            self._prepare(format)
        except BaseException:
            self.close()
            raise

    def read(self, after: int) -> tuple[list[Entry], int]:
        """The next few messages, and the position after them. Damaged ones are passed over."""
        query = "SELECT last, received, crc32, messages FROM batches WHERE last > ? ORDER BY last"
        with _as_storage_errors():
            rows = self._database.execute(query, [after])
            try:
                return next_entries(map(Batch._make, rows), after, self.path)
            finally:
                rows.close()

    def span(self) -> tuple[int, int]:
        """The positions before the first message that is kept, and at the last."""
        with _as_storage_errors():
            last = self._database.execute("SELECT max(last) FROM batches").fetchone()[0] or 0
        pruned = self.note(PRUNED) or 0
        return pruned, max(last, pruned)

    def stations(self) -> list[Message]:
        """The latest message that added or moved each station. These are never pruned."""
        return [Message(*fields) for (fields,) in self.values("stations").values()]

    def note(self, name: str) -> Any:
        """What `put_note` stored, or None."""
        query = "SELECT value FROM notes WHERE name = ?"
        with _as_storage_errors():
            row = self._database.execute(query, [name]).fetchone()
            return checked_value(name, row[0]) if row else None

    def values(self, table: Table) -> dict[str, Any]:
        with _as_storage_errors():
            rows = self._database.execute(f"SELECT * FROM {table} ORDER BY rowid").fetchall()
            return {name: checked_value(name, data) for name, data in rows}

    def close(self) -> None:
        self._database.close()

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}").fetchone()[0])

    def _connect(self) -> sqlite3.Connection:
        uri = f"{self.path.resolve().as_uri()}?mode=ro"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)

    def _prepare(self, format: int) -> None:
        """A reader takes the file as it is."""


class JournalFile(JournalReader):
    """The file, open for writing. What a method stores is on disk when it returns.

    An `exclusive` one shuts other readers out. It can be opened on a full disk, since it needs no
    file of shared memory.
    """

    def __init__(self, folder: Path, exclusive: bool = False) -> None:
        self.exclusive = exclusive
        super().__init__(folder)

    def insert(self, batches: Iterable[Batch]) -> None:
        with _as_storage_errors(), self._database as database:
            # A commit that reported a failure may yet have reached the disk.
            database.executemany("INSERT OR REPLACE INTO batches VALUES (?, ?, ?, ?)", batches)

    def put(self, table: Table, values: Mapping[str, object]) -> None:
        rows = [(name, _with_checksum(name, value)) for name, value in values.items()]
        with _as_storage_errors(), self._database as database:
            database.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", rows)

    def prune_some(self, covered: int, before: float, most_bytes: float) -> int:
        """Drop some of the oldest messages, and return the number of the last, or else 0."""
        query = "SELECT last, received, length(messages) FROM batches WHERE last <= ? ORDER BY last"
        excess = self.used_bytes() - 0.75 * most_bytes
        through, freed = 0, 0
        with _as_storage_errors(), self._database as database:
            for last, received, size in database.execute(f"{query} LIMIT 2000", [covered]):
                if freed >= _PRUNE_BYTES or (received >= before and freed >= excess):
                    break
                through, freed = last, freed + size
            if through:
                database.execute("DELETE FROM batches WHERE last <= ?", [through])
                self.put("notes", {PRUNED: max(through, self.note(PRUNED) or 0)})
        return through

    def shrink(self, most_bytes: float) -> None:
        """Freed pages are used again. They go back to the system only if the limit was lowered."""
        with _as_storage_errors():
            if self._pragma("page_count") * self._pragma("page_size") > 1.25 * most_bytes:
                self._database.executescript("PRAGMA incremental_vacuum(16384)")

    def used_bytes(self) -> int:
        with _as_storage_errors():
            pages = self._pragma("page_count") - self._pragma("freelist_count")
            return pages * self._pragma("page_size")

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self.path, check_same_thread=False)
        if self.exclusive:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        return database

    def _prepare(self, format: int) -> None:
        with _as_storage_errors():
            self._database.executescript(_WRITING if format else _SCHEMA + _WRITING)
            query = "SELECT sql FROM sqlite_master WHERE type = 'table'"
            tables = {f"{sql};" for (sql,) in self._database.execute(query)}
        # A changed letter may leave a schema that is valid, and hides the rows.
        if tables != {line for line in _SCHEMA.splitlines() if line.startswith("CREATE")}:
            raise DamagedJournal("its tables are not a journal's")


def next_entries(batches: Iterable[Batch], after: int, path: Path) -> tuple[list[Entry], int]:
    """The first few messages past position `after`, and the position after them."""
    entries: list[Entry] = []
    size = 0
    for batch in batches:
        if batch.is_sound:
            entries += [entry for entry in batch.entries() if entry[0] > after]
            size += len(batch.data)
        else:
            log.error("%s: the messages up to %d are damaged, and lost", path, batch.last)
        after = max(after, batch.last)
        if size >= _READ_BYTES:
            break
    return entries, after


def message_fields(message: Message) -> tuple[object, ...]:
    fields = message.topic, message.payload, message.received, message.retained
    return (*fields, message.oversized_bytes) if message.oversized_bytes else fields


def checked_value(name: str, data: bytes) -> Any:
    """A note or a station. Its checksum follows it, unless an earlier release wrote it."""
    try:
        return msgpack.unpackb(data)
    except msgpack.ExtraData as parts:
        if parts.extra != _checksum(name, data[:-4]):
            raise DamagedJournal(f"the checksum of {name!r} is wrong") from None
        return parts.unpacked


def is_for_lack_of_room(error: OSError) -> bool:
    """Whether SQLite failed to write. A quota or a limit on a file's size shows as an I/O error."""
    code = getattr(error.__cause__, "sqlite_errorcode", 0)
    return code & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def _with_checksum(name: str, value: object) -> bytes:
    data: bytes = msgpack.packb(value)
    return data + _checksum(name, data)


def _checksum(name: str, data: bytes) -> bytes:
    return zlib.crc32(data, zlib.crc32(name.encode())).to_bytes(4)


@contextmanager
def _as_storage_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.ProgrammingError as error:  # It has been closed.
        raise StorageError(str(error)) from error
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
        is_damage = code & 0xFF in _DAMAGE_CODES or code == sqlite3.SQLITE_IOERR_READ
        raise (DamagedJournal if is_damage else StorageError)(str(error)) from error
    except (ValueError, TypeError, AttributeError) as error:
        raise DamagedJournal("a row does not hold what was written") from error
