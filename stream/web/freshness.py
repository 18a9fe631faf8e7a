"""Whether a product is stale. Only the wall clock judges, as recordings carry old stamps."""

from collections.abc import Sequence
from typing import Any

from fieldcast.stream.model.arrivals import Arrival
from fieldcast.stream.model.observations import (
    CounterReading,
    GaugeReading,
)
from fieldcast.stream.specs import MonitorName, spec


def freshness(
    monitor: MonitorName, inputs: Sequence[Arrival], now: float, posted: float | None = None
) -> dict[str, Any]:
    """`age_s` is the time since the newest input behind a product; None if there has been none.

    Give `posted` for a product that should follow every input. It is then also stale when input
    goes on and the product does not, as when its monitor has failed.
    """
    kinds = spec(monitor).inputs
    ages = [
        (now - min(latest.received, now if posted is None else posted), latest.patience_s)
        for latest in inputs
        if (GaugeReading if latest.kind is CounterReading else latest.kind) in kinds
    ]
    return {
        "age_s": min((age for age, _ in ages), default=None),
        "stale": all(age > patience_s for age, patience_s in ages),
    }
