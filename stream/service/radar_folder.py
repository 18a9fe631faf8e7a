"""A watched folder of radar files. Each becomes a message in the journal, like any other."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from fieldcast.stream.formats.topics import escape
from fieldcast.stream.model import limits
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.out_of_memory import end_if_out_of_memory
from fieldcast.stream.service.storage.journal import Journal, StorageError

_POLL_S = 1.0
_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".lock", "~")
_NOTE = "radar_files"

log = logging.getLogger(__name__)

_Version = list[int]
"""A file's time of change in nanoseconds, and its size."""


class RadarFolder:
    """A folder that is polled for radar files, which works on network drives too. It only reads.

    A file is stored once it is the same at two polls in a row, and again if it changes. So a
    download that stalls may be rejected once, and is then stored whole.
    """

    def __init__(
        self,
        folder: Path,
        topic: str,
        journal: Journal,
        oldest_s: float,
        on_stored: Callable[[], None],
    ) -> None:
        self._folder = folder
        self._topic = topic
        self._journal = journal
        self._oldest_s = oldest_s
        self._on_stored = on_stored
        self._stored: dict[bytes, _Version] = dict(journal.note(_NOTE) or {})
        self._unnoted_through: int | None = None
        """The position after the last file, until the journal has a note of it."""
        self._last_listing: dict[bytes, _Version] = {}
        self._problems: set[str] = set()

    def run(self, stop: threading.Event) -> None:
        self._poll(stop)
        while not stop.wait(_POLL_S):
            self._poll(stop)

    def _poll(self, stop: threading.Event) -> None:
        problems: set[str] = set()
        try:
            present = self._list()
            settled = [name for name, now in present.items() if now == self._last_listing.get(name)]
            fresh = [name for name in settled if present[name] != self._stored.get(name)]
            self._last_listing = present
            # Radar files are named by their time, and a bulk copy may write them in any order.
            for name in sorted(fresh):
                if not stop.is_set() and (problem := self._store(name, present[name])):
                    problems.add(problem)
            if fresh:
                self._stored = {name: self._stored[name] for name in self._stored.keys() & present}
                self._unnoted_through = self._journal.head
            # A file that is only in memory must be read again after a restart.
            if self._unnoted_through is not None and self._unnoted_through <= self._journal.durable:
                self._unnoted_through = None
                self._journal.put_note(_NOTE, dict(self._stored))
        except OSError as error:
            end_if_out_of_memory(error)
            problems.add(str(error))
        for problem in problems - self._problems:
            log.error("radar.folder: %s; trying again", problem)
        self._problems = problems

    def _list(self) -> dict[bytes, _Version]:
        """Names are bytes, since a file's name need not be valid text."""
        found = {}
        since = time.time() - self._oldest_s
        with os.scandir(self._folder) as entries:
            for entry in entries:
                if entry.name.startswith(".") or entry.name.lower().endswith(_UNFINISHED):
                    continue
                with contextlib.suppress(FileNotFoundError):
                    stat = entry.stat()
                    recent = max(stat.st_mtime, stat.st_ctime) > since
                    if entry.is_file() and stat.st_size and recent:
                        found[os.fsencode(entry.name)] = [stat.st_mtime_ns, stat.st_size]
        return found

    def _store(self, name: bytes, version: _Version) -> str | None:
        """Put a file in the journal. Return the reason, if it cannot be read."""
        path = self._folder / os.fsdecode(name)
        oversized = version[1] if version[1] > limits.PAYLOAD_BYTES else 0
        try:
            with path.open("rb") as file:
                payload = file.read(0 if oversized else version[1])
                stat = os.fstat(file.fileno())
            if [stat.st_mtime_ns, stat.st_size] == version:
                # Some files give their time only in their name.
                level = escape(name.decode(errors="replace")[-limits.NAME_LENGTH :])
                topic = f"{self._topic}/{level}"
                self._journal.append([Message(topic, payload, time.time(), False, oversized)])
                self._stored[name] = version
        except StorageError:
            raise
        except OSError as error:
            return str(error)
        finally:
            self._on_stored()
        return None
