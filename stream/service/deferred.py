"""Computes deferred products, such as ensembles, without keeping the live ones waiting."""

import threading
from collections import deque
from collections.abc import Callable

from fieldcast.stream.model.products import Deferred, Product
from fieldcast.stream.service.dispatch import Dispatch
from fieldcast.stream.service.faults import Faults
from fieldcast.stream.service.metrics import AreaMetrics

_MOST_WAITING = 64
"""Hourly gauges release a dozen radar steps at once. Waiting work holds only its input."""


class DeferredWorker:
    """A queue of deferred work, run on its own thread. When it is full, the oldest is dropped."""

    def __init__(
        self, dispatch: Dispatch, metrics: AreaMetrics, faults: Faults, wake: Callable[[], None]
    ) -> None:
        self.results: deque[Product] = deque()
        """Already published, and waiting for the worker to pass them to the monitors."""
        self._dispatch = dispatch
        self._metrics = metrics
        self._faults = faults
        self._wake = wake
        self._waiting: deque[tuple[Deferred, float | None]] = deque(maxlen=_MOST_WAITING)
        self._change = threading.Condition()
        self._stopping = False

    def add(self, work: Deferred, since: float | None) -> None:
        with self._change:
            if len(self._waiting) == _MOST_WAITING:
                self._metrics.dropped("deferred")
            self._waiting.append((work, since))
            self._change.notify()

    def stop(self) -> None:
        with self._change:
            self._stopping = True
            self._change.notify()

    def run(self) -> None:
        while True:
            with self._change:
                self._change.wait_for(lambda: self._waiting or self._stopping)
                if self._stopping:
                    return
                work, since = self._waiting.popleft()
            self._compute(work, since)

    def _compute(self, work: Deferred, since: float | None) -> None:
        try:
            products = work.compute()
        except Exception as error:
            if not self._stopping:
                self._faults.report("deferred", error)
            return
        if not self._stopping:
            for product in products:
                self._dispatch.publish(product, since)
            self.results.extend(products)
            self._wake()
