"""Ends the process when memory runs out, so that whatever supervises it starts it again.

The failure may have come halfway through any update, so no state in memory can be trusted, and
none is saved. An orderly stop would need memory itself, and could hang. The journal has the input.
"""

import asyncio
import contextlib
import errno
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_LAST_WORDS = b"fieldcast: out of memory: give it more, or use a coarser grid or fewer stations\n"
_OTHER_WORDINGS = ("can't start new thread", "can't allocate lock", "not enough memory")
"""How Python's threads and Zstandard say it, without raising `MemoryError`."""


def end_if_out_of_memory(error: BaseException | None) -> None:
    """End the process at once if this error, or one that led to it, is a lack of memory."""
    while error is not None:
        if _is_lack_of_memory(error):
            try:
                os.write(2, _LAST_WORDS)
            finally:
                os._exit(1)
        error = error.__context__


@contextlib.contextmanager
def ending_if_out_of_memory() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        end_if_out_of_memory(error)
        raise


@contextlib.contextmanager
def watching_memory() -> Iterator[None]:
    """Look also at the errors that the event loop, other threads and libraries would only log."""
    loop, watcher = asyncio.get_running_loop(), _LogWatcher()
    thread_hook, unraisable_hook = threading.excepthook, sys.unraisablehook

    def on_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        end_if_out_of_memory(context.get("exception"))
        loop.default_exception_handler(context)

    def before(hook: Callable[[Any], object]) -> Callable[[Any], None]:
        def watch(failure: Any) -> None:
            end_if_out_of_memory(failure.exc_value)
            hook(failure)

        return watch

    loop.set_exception_handler(on_loop_error)
    threading.excepthook, sys.unraisablehook = before(thread_hook), before(unraisable_hook)
    logging.root.addHandler(watcher)
    try:
        yield
    finally:
        logging.root.removeHandler(watcher)
        threading.excepthook, sys.unraisablehook = thread_hook, unraisable_hook
        loop.set_exception_handler(None)


class WatchedThreads(ThreadPoolExecutor):
    """A pool of threads in which a lack of memory does not wait for the result to be asked for."""

    def submit(self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return super().submit(ending_if_out_of_memory()(function), *args, **kwargs)


class _LogWatcher(logging.Handler):
    """Sees the errors that a library catches and logs, as the page's server does."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info:
            end_if_out_of_memory(record.exc_info[1])


def _is_lack_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if type(error).__name__ in ("RuntimeError", "ZstdError"):
        return any(wording in str(error) for wording in _OTHER_WORDINGS)
    return isinstance(error, MemoryError)
