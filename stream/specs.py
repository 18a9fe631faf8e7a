"""The list of monitors, and the way to each one's declaration.

To add a monitor, write `monitors/<name>/spec.py` and add the name to `MonitorName`. A declaration
is imported when it is first asked for, so that the command line starts quickly.
"""

from __future__ import annotations

from functools import cache, lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Literal, get_args

if TYPE_CHECKING:
    from fieldcast.stream.monitors.spec import MonitorSpec, Quantity

MonitorName = Literal["rain", "flow", "shaking", "waves"]
MONITORS: tuple[MonitorName, ...] = get_args(MonitorName)
"""A monitor comes after those that it needs."""


@cache
def spec(monitor: MonitorName) -> MonitorSpec:
    declared: MonitorSpec = import_module(f"fieldcast.stream.monitors.{monitor}.spec").SPEC
    return declared


def monitor_of(quantity: str) -> MonitorName:
    """The monitor that publishes this quantity."""
    return _find(quantity)[0]


def describe(quantity: str) -> Quantity:
    """A published quantity's unit, title and colour classes."""
    return _find(quantity)[1]


@lru_cache(1024)
def _find(quantity: str) -> tuple[MonitorName, Quantity]:
    for monitor in MONITORS:
        if found := spec(monitor).quantity(quantity):
            return monitor, found
    raise LookupError(f"no monitor publishes {quantity!r}")
