"""Tells whether a product is stale, by the wall clock, since recordings carry old stamps."""

from collections.abc import Sequence
from typing import Any

from fieldcast.stream.area_status import Arrival
from fieldcast.stream.model.observations import (
    CounterReading,
    GaugeReading,
)
from fieldcast.stream.specs import MonitorName, spec


def freshness(
    monitor: MonitorName, inputs: Sequence[Arrival], now: float, published: float | None = None
) -> dict[str, Any]:
    """`age_s` is the time since the newest input behind a product; None if there has been none.

    Give `published` for a product that should follow every input. It is then also stale when input
    goes on and the product does not, as when its monitor has failed.
    """
    kinds = spec(monitor).inputs
    ages = [
        (now - min(latest.received, now if published is None else published), latest.timeout_s)
        for latest in inputs
        if (GaugeReading if latest.kind is CounterReading else latest.kind) in kinds
    ]
    return {
        "age_s": min((age for age, _ in ages), default=None),
        "stale": all(age > timeout_s for age, timeout_s in ages),
    }
