"""Run a reader in a child process, so that a damaged file cannot take the service down.

HDF5, GDAL and ecCodes are C libraries: bad bytes can make them abort, loop for ever or allocate
without end. In the child that costs one refusal. It also keeps their memory and their hold on the
interpreter lock out of the service. A child is kept for the next file, and ends with its parent.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import IO, Any, TypeVar, cast

from fieldcast.stream.model.errors import BadInput, ForecastLeftOut

T = TypeVar("T")

_CPU_S = 20.0
"""The CPU time allowed for one frame. The largest mosaics take about 2 s."""
_MEMORY_BYTES = 2 * 2**30
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::", "PROJ_NETWORK": "OFF"}
_MOST_IDLE = 2
_READY = b"ready"


class _Died(Exception):
    """The child ended in the middle of a job."""


class _Child:
    """A child process that runs readers, and the pipes to it."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ENVIRONMENT,
        )
        self._jobs = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)
        self.is_busy = False
        if self._answers.read(len(_READY)) != _READY:
            self.end()
            raise RuntimeError("the process that reads radar files did not start")

    def work(self, job: tuple[Any, ...]) -> Iterator[Any]:
        """Items are asked for one by one, so the caller may stop early and the child stay."""
        answer = self._ask(job)
        while answer is not None and not isinstance(answer, BadInput):
            yield answer
            answer = self._ask(None)
        if answer is not None:
            raise answer

    def _ask(self, request: tuple[Any, ...] | None) -> Any:
        self.is_busy = True
        try:
            pickle.dump(request, self._jobs, pickle.HIGHEST_PROTOCOL)
            self._jobs.flush()
            answer = pickle.load(self._answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise _Died from None
        self.is_busy = False
        return answer

    def ran_out_of_time(self) -> bool:
        self.end()
        return sys.platform != "win32" and self._process.returncode == -signal.SIGPROF

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        self._answers.close()
        with suppress(OSError):
            self._jobs.close()


_idle: list[_Child] = []


def run(reader: Callable[..., Iterator[T]], *arguments: Any) -> Iterator[T]:
    """What `reader(*arguments)` yields. `reader` is a generator, importable by name."""
    try:
        child, is_new = _idle.pop(), False
    except IndexError:
        child, is_new = _Child(), True
    given = 0
    while True:
        try:
            for index, item in enumerate(child.work((reader, arguments))):
                if index == given:
                    given += 1
                    yield item
            return
        except _Died:
            # An earlier file or a kill may be the cause of an old child's crash: try a new one.
            if is_new or child.ran_out_of_time():
                raise BadInput(
                    "the radar file is damaged: reading it crashed, or passed the limit of "
                    f"{_CPU_S:g} s or {_MEMORY_BYTES // 2**30} GiB"
                ) from None
        finally:
            if child.is_busy or len(_idle) >= _MOST_IDLE:
                child.end()
            else:
                _idle.append(child)
        child, is_new = _Child(), True


@atexit.register
def _end_children() -> None:
    while _idle:
        _idle.pop().end()


def serve() -> None:
    """The child's main loop: answer requests until the parent closes the pipe."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The libraries print.
    _confine()
    answers.write(_READY)
    answers.flush()
    items: Iterator[Any] = iter(())
    with suppress(EOFError):
        while True:
            items = _answer(pickle.load(sys.stdin.buffer), items, answers)


def _answer(job: Any, items: Iterator[Any], answers: IO[bytes]) -> Iterator[Any]:
    """Send the first item of a new job or, with None for `job`, the next of `items`."""
    _allow_cpu()
    try:
        if job:
            reader, arguments = job
            if isinstance(items, Generator):
                items.close()  # GDAL's environments must be left in order.
            items = reader(*arguments)
        answer = next(items, None)
    except ForecastLeftOut as refusal:
        answer = refusal
    except BadInput as refusal:
        answer = BadInput(str(refusal))
    pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
    answers.flush()
    return items


def _confine() -> None:
    # A signal to the whole group is for the parent, which may want this file finished first.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):  # A lower limit is in force already.
            resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))


def _allow_cpu() -> None:
    """In CPU time, so that a busy machine never turns a good file into a refused one."""
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, _CPU_S)
