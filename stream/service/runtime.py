"""Threads that the event loop can wait for, and that never keep the process from ending."""

import asyncio
import ctypes
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future

# JOINED: Gives freed memory back to the system.

# glibc keeps each thread's freed blocks for that thread, so a process that lives for months would
# grow to the sum of all its threads' worst moments. Other C libraries have no such function.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    if _TRIM:
        _TRIM(ctypes.c_size_t(0))


def start_thread(name: str, work: Callable[[], None]) -> asyncio.Future[None]:
    """The future ends as `work` does. Cancelling it stops the waiting, not the work."""
    done: Future[None] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work()
        except BaseException as error:
            done.set_exception(error)
        else:
            done.set_result(None)

    threading.Thread(target=run, name=name, daemon=True).start()
    return asyncio.wrap_future(done)
