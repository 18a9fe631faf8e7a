"""Reads what is left of a damaged journal, page by page, without SQLite.

SQLite gives up a whole table if its first page is damaged, and the whole file if its header is. It
takes a damaged frame of the write-ahead log (WAL) for the log's end, and says nothing. But each
row of the journal has a checksum, so any that is found can be trusted. The layout is that of
"Database File Format" in SQLite's documentation.
"""

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from fieldcast.stream.service.storage.journal_file import (
    PAGE_BYTES,
    Batch,
    DamagedJournal,
    Table,
    checked_value,
)

_WAL_MODE = b"\2\2"
"""Bytes 18 and 19 of the header. With a higher number there, SQLite refuses to write."""
_WAL_HEADER = struct.Struct(">4I8s2I")
_FRAME_HEADER = struct.Struct(">2I8s2I")
_FRAME_BYTES = _FRAME_HEADER.size + PAGE_BYTES
_WAL_MAGIC = {0x377F0682: "<", 0x377F0683: ">"}
"""The log's first number gives the byte order of its checksums."""
_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_MOST_LOCAL, _LEAST_LOCAL = PAGE_BYTES - 35, (PAGE_BYTES - 12) * 32 // 255 - 23
"""A row of more than the first spills onto other pages, leaving at least the second on its own."""


class _Frame(NamedTuple):
    """A page in the write-ahead log. Frames left from before the log began anew have other salt."""

    number: int
    commits: bool
    salt: bytes
    checksum: tuple[int, int]
    checked: bytes
    page: bytes


def check_before_opening(path: Path) -> None:
    """Raise `DamagedJournal` for the damage that SQLite would not report as such."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        if file.read(20)[18:] > _WAL_MODE:
            raise DamagedJournal("its header is wrong")
    if _wal_hides_commits(_read_wal(path)):
        raise DamagedJournal("a checksum in its write-ahead log is wrong")


class Salvage:
    """The sound rows of a damaged journal. `oldest` and `values` are known after `batches`."""

    def __init__(self, path: Path) -> None:
        self.oldest: Batch | None = None
        self._path = path
        wal = _read_wal(path)
        frames = [frame for frame in _frames(wal) if frame.number]
        salt = _wal_start(wal)[0] or next((frame.salt for frame in frames), None)
        self._frames = [frame for frame in frames if frame.salt == salt]
        self._newest_pages = {frame.number: frame.page for frame in self._frames}
        self._found: dict[tuple[Table, str], tuple[int, Any]] = {}

    def batches(self) -> Iterator[Batch]:
        """In no order. Some come twice, and some have been pruned."""
        with self._path.open("rb", buffering=0) as file:
            for page in self._pages(file):
                for row_id, columns in self._rows(file, page):
                    match columns:
                        case [None, float() | int() as received, int(crc32), bytes(data)]:
                            if (batch := Batch(row_id, received, crc32, data)).is_sound:
                                self.oldest = min(batch, self.oldest or batch)
                                yield batch
                        case [str(name), bytes(data)]:
                            self._keep_value(row_id, name, data)

    def values(self, table: Table) -> dict[str, Any]:
        by_age = sorted(self._found.items(), key=lambda item: item[1][0])
        return {name: value for (where, name), (_, value) in by_age if where == table}

    def _keep_value(self, row_id: int, name: str, data: bytes) -> None:
        """A value that is replaced gets a higher row id, so the highest is the newest."""
        try:
            value = checked_value(name, data)
        except (ValueError, TypeError, DamagedJournal):
            return
        table: Table = "notes"
        match value:
            case [[str(), bytes(), *_]]:
                table = "stations"
        if row_id >= self._found.get((table, name), (0, None))[0]:
            self._found[table, name] = row_id, value

    def _pages(self, file: BinaryIO) -> Iterator[bytes]:
        for number in range(2, self._path.stat().st_size // PAGE_BYTES + 1):
            yield _read_page(file, number)
        yield from (frame.page for frame in self._frames)

    def _rows(self, file: BinaryIO, page: bytes) -> Iterator[tuple[int, list[object]]]:
        if len(page) < PAGE_BYTES or page[0] != _TABLE_LEAF:
            return
        count = min(int.from_bytes(page[3:5]), (PAGE_BYTES - 8) // 2)
        for start in struct.unpack_from(f">{count}H", page, 8):
            with contextlib.suppress(IndexError, ValueError, struct.error):
                size, at = _varint(page, start)
                row_id, at = _varint(page, at)
                if 0 < row_id < 2**62:
                    yield row_id, _columns(self._record(file, page, at, size))

    def _record(self, file: BinaryIO, page: bytes, at: int, size: int) -> bytes:
        if size <= _MOST_LOCAL:
            return page[at : at + size]
        local = _LEAST_LOCAL + (size - _LEAST_LOCAL) % (PAGE_BYTES - 4)
        end = at + (local if local <= _MOST_LOCAL else _LEAST_LOCAL)
        record, number, seen = bytearray(page[at:end]), int.from_bytes(page[end : end + 4]), {0}
        while len(record) < size and number not in seen:
            seen.add(number)
            page = self._newest_pages.get(number) or _read_page(file, number)
            record += page[4:]
            number = int.from_bytes(page[:4])
        return bytes(record[:size])


def _read_page(file: BinaryIO, number: int) -> bytes:
    try:
        file.seek((number - 1) * PAGE_BYTES)
        return file.read(PAGE_BYTES)
    except OSError:  # A bad sector.
        return b""


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A number stored seven bits to the byte, and the place after it."""
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return value << 8 | data[at + 8], at + 9


def _columns(record: bytes) -> list[object]:
    header_end, at = _varint(record, 0)
    start = header_end
    columns: list[object] = []
    while at < header_end and len(columns) <= len(Batch._fields):
        kind, at = _varint(record, at)
        size = (kind - 12) // 2 if kind >= 12 else 8 if kind == 7 else _INTEGER_BYTES.get(kind, 0)
        data, start = record[start : start + size], start + size
        if kind >= 12:
            columns.append(data.decode() if kind % 2 else data)
        elif kind == 7:
            columns += struct.unpack(">d", data)
        else:
            columns.append(int.from_bytes(data, signed=True) if size else {8: 0, 9: 1}.get(kind))
    return columns


def _read_wal(path: Path) -> bytes:
    try:
        return path.with_name(f"{path.name}-wal").read_bytes()
    except FileNotFoundError:
        return b""


def _frames(wal: bytes) -> Iterator[_Frame]:
    for at in range(_WAL_HEADER.size, len(wal) - _FRAME_BYTES + 1, _FRAME_BYTES):
        number, pages, salt, first, second = _FRAME_HEADER.unpack_from(wal, at)
        page = wal[at + _FRAME_HEADER.size : at + _FRAME_BYTES]
        yield _Frame(number, pages > 0, salt, (first, second), wal[at : at + 8], page)


def _wal_start(wal: bytes) -> tuple[bytes | None, str, tuple[int, int]]:
    """The log's salt, which is None if its header is damaged; its byte order; and its checksum."""
    magic, *_, salt, first, second = _WAL_HEADER.unpack_from(wal.ljust(_WAL_HEADER.size))
    order = _WAL_MAGIC.get(magic, "<")
    is_sound = magic in _WAL_MAGIC and _wal_checksum(wal[:24], order, (0, 0)) == (first, second)
    return salt if is_sound else None, order, (first, second)


def _wal_hides_commits(wal: bytes) -> bool:
    """Whether a whole commit lies past the first wrong checksum. A write cut short leaves none."""
    salt, order, checksum = _wal_start(wal)
    is_broken = False
    for frame in _frames(wal):
        if salt is None:
            return True
        if not is_broken:
            checksum = _wal_checksum(frame.checked + frame.page, order, checksum)
            is_broken = frame.salt != salt or frame.checksum != checksum
        if is_broken and frame.commits and frame.salt == salt:
            return True
    return False


def _wal_checksum(data: bytes, order: str, before: tuple[int, int]) -> tuple[int, int]:
    first, second = before
    for one, other in struct.iter_unpack(f"{order}2I", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second
