"""Tells whether a product is stale: because its input has stopped, or because that input is old."""

from typing import Any

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.model.observations import CounterReading, GaugeReading
from fieldcast.stream.specs import MonitorName, spec

_OLD_TIMEOUTS = 2
"""Data are old after this many of their senders' timeouts: one for a delay, and one for silence."""


def freshness(
    monitor: MonitorName, status: AreaStatus, now: float, published: float | None = None
) -> dict[str, Any]:
    """`age_s` is the time since the newest input behind a product; None if there has been none.

    `old_s` is the age of the data by their own stamps, where that makes them stale, and else None.
    Give `published` for a product that should follow every input. It is then also stale when input
    goes on and the product does not, as when its monitor has failed.
    """
    kinds = spec(monitor).inputs
    ages = [
        (now - min(latest.received, now if published is None else published), latest.timeout_s)
        for latest in status.inputs()
        if (GaugeReading if latest.kind is CounterReading else latest.kind) in kinds
    ]
    data_age_s = now - status.data_times().get(monitor, now)
    is_old = bool(ages) and all(data_age_s > _OLD_TIMEOUTS * timeout_s for _, timeout_s in ages)
    is_old &= not status.setup.settings.recorded_time
    return {
        "age_s": min((age for age, _ in ages), default=None),
        "old_s": data_age_s if is_old else None,
        "stale": is_old or all(age > timeout_s for age, timeout_s in ages),
    }
