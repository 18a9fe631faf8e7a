"""Sets a damaged journal aside, and puts in its place a new one with all that could be saved."""

import heapq
import shutil
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from fieldcast.stream.service.storage.files import PARTIAL
from fieldcast.stream.service.storage.journal_file import (
    FILE_NAME,
    PRUNED,
    Batch,
    JournalFile,
    Table,
)
from fieldcast.stream.service.storage.salvage import Salvage

DAMAGED_NAME = "journal.damaged"

_NEWEST_BYTES = 32 * 2**20
"""With no room for a copy, this much of the newest messages is saved in memory."""
_ROOM_FACTOR = 2
"""A copy is made only if the disk has this many times its size free, so as not to fill it."""
_COMMIT_BATCHES = 5000


class Saved(NamedTuple):
    """A damaged journal's notes and stations, and those of its messages that are not on disk."""

    values: dict[Table, dict[str, Any]]
    unwritten: list[Batch]


def replace_damaged(folder: Path) -> Saved:
    """The journal must be closed. If this is cut short, the next start does it again."""
    path, workshop = folder / FILE_NAME, folder / f"journal{PARTIAL}"
    path.touch()  # Its write-ahead log may be all that is left.
    salvage = Salvage(path)
    shutil.rmtree(workshop, ignore_errors=True)
    has_room = shutil.disk_usage(folder).free > _ROOM_FACTOR * path.stat().st_size
    is_copied = has_room and _copy(salvage, workshop)
    newest = [] if is_copied else _newest(salvage.batches())
    notes = salvage.values("notes")
    if oldest := newest[0] if newest else salvage.oldest:
        notes[PRUNED] = max(notes.get(PRUNED, 0), oldest.entries()[0][0] - 1)
    for ending in ("-shm", "-wal", ""):
        aside = folder / (DAMAGED_NAME + ending)
        aside.unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            (folder / (FILE_NAME + ending)).replace(aside)
    if is_copied:
        (workshop / FILE_NAME).replace(path)
    shutil.rmtree(workshop, ignore_errors=True)
    return Saved({"notes": notes, "stations": salvage.values("stations")}, newest)


def _copy(salvage: Salvage, folder: Path) -> bool:
    """Write a new journal in `folder`, and say whether that worked."""
    try:
        folder.mkdir()
        with closing(JournalFile(folder)) as copy:
            batches = salvage.batches()
            for first in batches:
                copy.insert(_with_next(first, batches))
            copy.put("notes", salvage.values("notes"))
            copy.put("stations", salvage.values("stations"))
    except OSError:
        return False
    return not (folder / f"{FILE_NAME}-wal").exists()  # Closing moves the log in, given room.


def _with_next(first: Batch, rest: Iterator[Batch]) -> Iterator[Batch]:
    """One commit's worth, which keeps the write-ahead log small."""
    yield first
    size = 0
    for batch in islice(rest, _COMMIT_BATCHES):
        yield batch
        if (size := size + len(batch.data)) > _NEWEST_BYTES:
            return


def _newest(batches: Iterator[Batch]) -> list[Batch]:
    heap: list[Batch] = []
    seen: set[int] = set()
    size = 0
    for batch in batches:
        if batch.last not in seen:
            seen.add(batch.last)
            heapq.heappush(heap, batch)
            size += batch.memory_bytes
        while size > _NEWEST_BYTES and len(heap) > 1:
            oldest = heapq.heappop(heap)
            seen.remove(oldest.last)
            size -= oldest.memory_bytes
    return sorted(heap)
