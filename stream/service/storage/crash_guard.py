"""Finds the message that crashed the process, so that it is not read again.

A C library that crashes on a message would crash again at every recovery. So the worker notes
which messages it is applying, and Python's fault handler notes which thread crashed. If it was
one message, the next run rejects it unread; if several, the next run takes them one at a time.
Being killed from outside leaves no such report, and so never costs a message.
"""

import contextlib
import faulthandler
import logging
import re
import struct
import threading
from collections.abc import Iterator
from pathlib import Path

from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.storage.files import open_or_null
from fieldcast.stream.service.storage.journal import Journal, JournalReader, StorageError

_FATAL = "fatal"
_RECORD = struct.Struct("<4Q")

log = logging.getLogger(__name__)


@contextlib.contextmanager
def crash_report(path: Path) -> Iterator[int | None]:
    """Give the thread that crashed the last run, if one did, and note this run's in `path`."""
    report = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    if report:
        log.error("the last run crashed:\n%s", report.rstrip())
    thread = re.search(r"^Current thread (0x[0-9a-f]+)", report, re.MULTILINE)
    was_enabled = faulthandler.is_enabled()
    with open_or_null(path, "wb") as file:
        faulthandler.enable(file)
        try:
            yield int(thread[1], 16) if thread and "MemoryError" not in report else None
        finally:
            faulthandler.disable()
            if was_enabled:
                faulthandler.enable(2)


class CrashGuard:
    """The worker's record of which messages it is applying, and of those that caused a crash.

    `reported` is the position up to which outcomes have been counted and published. The file is
    not synced: it has to outlive the process, not the machine.
    """

    def __init__(self, journal: Journal, crashed_thread: int | None) -> None:
        self._file = open_or_null(journal.path.with_name("progress"), "r+b")
        record = self._file.read(_RECORD.size).ljust(_RECORD.size, b"\0")
        reported, first, last, thread = _RECORD.unpack(record)
        self.reported: int = min(reported, journal.head)
        self._journal = journal
        self._fatal = fatal_messages(journal)
        self._fatal_contents: set[tuple[str, bytes]] = set()
        self._last_suspect: int = last if thread == crashed_thread else 0
        if first and first == self._last_suspect:
            self._mark_fatal(first)

    def is_fatal(self, number: int, message: Message) -> bool:
        """A crash may come before the acknowledgement, and the broker then sends the same again."""
        if number in self._fatal:
            self._fatal_contents.add((message.topic, message.payload))
        elif self._fatal_contents and (message.topic, message.payload) in self._fatal_contents:
            self._mark_fatal(number)
        return number in self._fatal

    def is_suspect(self, number: int) -> bool:
        """Whether this message may have caused the last crash, and so must be applied alone."""
        return number <= self._last_suspect

    def begin(self, first: int, last: int) -> None:
        self._write(first, last, threading.get_ident())

    def end(self, position: int) -> None:
        self.reported = max(self.reported, position)
        self._write(0, 0, 0)

    def close(self) -> None:
        self._file.close()

    def _mark_fatal(self, number: int) -> None:
        self._fatal.add(number)
        with contextlib.suppress(StorageError):
            self._journal.put_note(_FATAL, sorted(self._fatal))

    def _write(self, first: int, last: int, thread: int) -> None:
        with contextlib.suppress(OSError):  # A full disk must not stop the work.
            self._file.seek(0)
            self._file.write(_RECORD.pack(self.reported, first, last, thread))


def fatal_messages(journal: Journal | JournalReader) -> set[int]:
    return set(journal.note(_FATAL) or ())
