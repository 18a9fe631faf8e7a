"""`map` on a Dask cluster, for work that is a pure function of its input.

Dask runs a task again if its worker dies, so a result depends neither on where nor on how often
it was computed.
"""

import operator
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from importlib.util import find_spec
from typing import Any, TypeVar

from fieldcast.stream.config.dask import DaskSettings
from fieldcast.stream.model.errors import BadInput, missing_extra

T = TypeVar("T")
R = TypeVar("R")

_POLL_S = 0.5


class Cluster:
    """A connection to a Dask scheduler, whose `map` any thread may call.

    It connects on first use and after a failure. `timeout_s` is how long the scheduler may be
    silent, or have no worker.
    """

    def __init__(self, scheduler: str, timeout_s: float = 10.0) -> None:
        if find_spec("distributed") is None:
            raise missing_extra("a Dask scheduler", "dask")
        self._scheduler = scheduler
        self._timeout_s = timeout_s
        self._client: Any = None
        self._connecting = threading.Lock()
        self._closed = False

    def map(self, function: Callable[[T], R], items: Iterable[T], /) -> Iterator[R]:
        """The results in order. What `function` raises is raised here."""
        client = self._connected()

        def sent(value: object) -> Any:
            # As bytes, or the scheduler would stall to import all that the value needs. As a task,
            # so that it travels once, and can be made again if its worker dies.
            return client.submit(pickle.loads, pickle.dumps(value), pure=False)

        shared = sent(function)
        futures = [client.submit(operator.call, shared, sent(item), pure=False) for item in items]
        try:
            for future in futures:
                yield self._result(client, future)
        finally:
            for future in (shared, *futures):
                future.release()

    def close(self) -> None:
        """Also ends a `map` that another thread is waiting on."""
        self._closed = True
        if self._client is not None:
            self._client.close(timeout=self._timeout_s)

    def _connected(self) -> Any:
        from distributed import Client

        with self._connecting:
            if self._closed:
                raise self._failure("is no longer in use")
            if self._client is not None and self._client.status != "running":
                self._client.close(timeout=self._timeout_s)
                self._client = None
            if self._client is None:
                try:
                    self._client = Client(
                        self._scheduler, timeout=self._timeout_s, set_as_default=False
                    )
                except (OSError, TypeError, RuntimeError) as error:
                    raise self._failure(f"cannot be reached: {error!s:.200}") from None
            return self._client

    def _result(self, client: Any, future: Any) -> Any:
        from distributed import KilledWorker

        had_workers = time.monotonic()
        try:
            while not future.done():
                try:
                    future.exception(timeout=_POLL_S)
                except TimeoutError:
                    if self._has_workers(client):
                        had_workers = time.monotonic()
                    elif time.monotonic() - had_workers > self._timeout_s:
                        raise self._failure("has no workers") from None
            return future.result()
        except CancelledError:
            raise self._failure("was lost") from None
        except ImportError as error:
            raise self._failure(
                f"has a worker without this release of fieldcast: {error}"
            ) from None
        except KilledWorker:
            raise self._failure("lost every worker given this task: is memory short?") from None

    def _has_workers(self, client: Any) -> bool:
        if client.status != "running":
            raise self._failure("was lost")
        try:
            return bool(client.nthreads(callback_timeout=self._timeout_s))
        except (OSError, AttributeError):  # The client drops its scheduler on losing it.
            raise self._failure("was lost") from None

    def _failure(self, what: str) -> BadInput:
        return BadInput(" ".join(f"the Dask scheduler at {self._scheduler} {what}".split()))


@contextmanager
def mapper(settings: DaskSettings) -> Iterator[Callable[..., Iterable[Any]]]:
    """The cluster's `map` if a scheduler is set, and else Python's own."""
    if settings.scheduler is None:
        yield map
    else:
        with closing(Cluster(settings.scheduler)) as cluster:
            yield cluster.map
