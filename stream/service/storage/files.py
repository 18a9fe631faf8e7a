"""Writes files that survive a power cut whole or not at all, and locks a folder to one process."""

import errno
import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from fieldcast.stream.model.errors import BadInput

PARTIAL = ".partial"

log = logging.getLogger(__name__)


def has_no_room(path: Path) -> bool:
    """Whether the disk is too full for this file to be made."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return False


def open_or_null(path: Path, mode: str) -> IO[bytes]:
    """Open a file that the service can do without, if the disk has no room for it."""
    return Path(os.devnull if has_no_room(path) else path).open(mode, buffering=0)


def write_whole(path: Path, *parts: bytes) -> None:
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # The new name is part of the folder, which is synced apart.
        sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def locked(path: Path, advice: str, wait_s: float = 2) -> Iterator[None]:
    """Hold the lock file `path`. The lock ends with its process, however that dies.

    The wait lets a process that was just killed finish dying.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if os.name == "posix":  # Or a power cut could take new folders, with the journal in them.
            for parent in path.resolve().parents[1:4]:
                with suppress(OSError):
                    sync(parent)
        # SQLite's locks are the one kind that the standard library offers on every system.
        database = sqlite3.connect(path, timeout=wait_s, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        if has_no_room(path):  # Then no other process has started here either.
            log.error("there is no room for %s: running without that lock", path)
            yield
            return
        cause = getattr(error, "strerror", None) or error
        raise BadInput(f"state.dir: cannot write to {path.parent}: {cause}") from None
    with closing(database):
        try:
            database.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise BadInput(f"state.dir: cannot lock {path}: {error}") from None
            raise BadInput(f"{path.parent} is in use by another process: {advice}") from None
        yield
