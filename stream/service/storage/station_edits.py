"""Decides between a station's row in the stations file and a message about it: the newer wins.

The journal has a note of each row as it was last seen, and of when each of its parts was edited.
So correcting one row, or one column, leaves what messages have said of the others.
"""

import logging
import time
import zlib
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Message
from fieldcast.stream.model.places import Station
from fieldcast.stream.service.storage.journal import Journal, JournalReader, StorageError

_NOTE = "station_rows"
_PARTS = {"place": ("lat", "lon"), "kind": ("kind",), "vs30": ("vs30",), "gains": ("gains",)}

log = logging.getLogger(__name__)


class StationEdits:
    """The edits to an area's station files that its journal knows of."""

    def __init__(self, setup: AreaSetup, journal: Journal | JournalReader | None = None) -> None:
        self._area = setup.name
        self._rows = {station.id: station for station in setup.stations}
        seen = journal.note(_NOTE) if journal else None
        edited = _last_edit(setup)
        self._parts: dict[str, dict[str, list[Any]]] = {}
        """By station and part: a digest of its value, and when that was edited, or else None."""
        for name, row in self._rows.items():
            self._parts[name] = parts = {}
            for part, digest in _digests(row).items():
                before = (seen or {}).get(name, {}).get(part, [None, None])
                is_edited = seen is not None and before[0] != digest
                parts[part] = [digest, edited if is_edited else before[1]]

    def store(self, journal: Journal) -> None:
        if self._parts != journal.note(_NOTE):
            with suppress(StorageError):  # It is written once there is room.
                journal.put_note(_NOTE, self._parts)

    def corrected(self, station: Station, message: Message) -> Station:
        """The station that a message gives, with the parts of its row that were edited since.

        A retained message comes again at each connection, so its arrival does not make it new.
        """
        newer = {
            field: getattr(self._rows[station.id], field)
            for part, (_, edited) in self._parts.get(station.id, {}).items()
            if edited is not None and (message.retained or message.received <= edited)
            for field in _PARTS[part]
        }
        corrected = replace(station, **newer)
        if (corrected.lat, corrected.lon) != (station.lat, station.lon):
            log.warning(
                "%s: the stations file's row for %r wins over the %s message that put it at %g, %g",
                *(self._area, station.id, "retained" if message.retained else "older"),
                *(station.lat, station.lon),
            )
        return corrected


def _digests(row: Station) -> dict[str, int]:
    """Of the parts that the row gives."""
    gains = [(key, it.counts, it.unit) for key, each in sorted(row.gains.items()) for it in each]
    values = {"place": (row.lat, row.lon), "kind": row.kind, "vs30": row.vs30, "gains": gains}
    return {part: zlib.crc32(str(value).encode()) for part, value in values.items() if value}


def _last_edit(setup: AreaSetup) -> float:
    """When the files were last written or put in place. A copy may keep an older `st_mtime`."""
    paths = filter(None, (setup.settings.stations, setup.settings.inventory))
    stats = [path.stat() for path in paths if path.exists()]
    now = time.time()
    return min(now, max((max(it.st_mtime, it.st_ctime) for it in stats), default=now))
