"""Refits that run beside the stream, and yet give the same results on every run."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Any, ParamSpec, TypeVar

from fieldcast.estimators.arrays import State

P = ParamSpec("P")
T = TypeVar("T")

Mapper = Callable[..., Iterable[Any]]
"""Like the built-in `map`, though the calls may run on other machines."""


class InlineExecutor(Executor):
    """An executor that does the work at once, for replay and tests, where nobody waits."""

    def submit(self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(function(*args, **kwargs))
        return future


class Refit:
    """A background fit of the data up to one data time, which takes effect at a fixed later one.

    `fit` is a pure function. A snapshot holds its input, so a refit that a crash interrupts is
    run again and takes effect when it would have.
    """

    def __init__(self, fit: Callable[[State], State], executor: Executor) -> None:
        self._fit = fit
        self._executor = executor
        self._pending: tuple[State, float, Future[State]] | None = None

    @property
    def running(self) -> bool:
        return self._pending is not None

    @property
    def due(self) -> float:
        """When the running fit takes effect; infinite if there is none."""
        return self._pending[1] if self._pending else math.inf

    def start(self, data: State, due: float) -> None:
        """Begin a fit of `data`, which nothing may change afterwards. It replaces one running."""
        self.cancel()
        self._pending = data, due, self._executor.submit(self._fit, data)

    def cancel(self) -> None:
        if self._pending:
            self._pending[2].cancel()
        self._pending = None

    def collect(self, time: float) -> State | None:
        """The result, once, when data time reaches `due`. Only then can this wait for the fit."""
        if self._pending is None or time < self.due:
            return None
        future, self._pending = self._pending[2], None
        return future.result()

    def save(self) -> State:
        return {"data": self._pending[0], "due": self._pending[1]} if self._pending else {}

    def restore(self, state: State) -> None:
        if state:
            self.start(state["data"], state["due"])
