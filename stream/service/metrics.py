"""The Prometheus metrics. No label takes its values from a sender's text.

Counters and timers change as the work is done. Ages, station counts and scores are worked out
only when Prometheus scrapes them.
"""

import collections
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from typing import get_args

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fieldcast.estimators.scores import crps
from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.formats.topics import KINDS
from fieldcast.stream.model.observations import Outcome
from fieldcast.stream.model.products import (
    Check,
    Ensemble,
    Estimates,
    Field,
    Forecast,
    Product,
    Verification,
    Wave,
)

_PARTS = ("decoder", "publisher", "deferred", "alerts", "snapshot")
"""Where a fault may happen, besides in a monitor."""
_SCORED_READINGS = 1000
"""The scores cover this many of the latest readings."""
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)

_GAUGES = {
    "ready": "1 once the area has recovered and subscribed, while its journal can be written.",
    "broker_connected": "1 while the area is connected to the broker and subscribed.",
    "backlog_messages": "Messages that have arrived and are not yet applied.",
    "backlog_age_seconds": "How long ago the messages now being applied arrived; 0 when idle.",
    "outbox_messages": "Publications that the broker has not yet confirmed.",
    "oversized_topics": "Topics whose messages are too large to reach subscribers whole.",
    "refused_filters": "Input filters to which the broker refuses a subscription.",
    "journal_bytes": "The size of the messages kept in the journal.",
    "journal_limit_bytes": "The size at which the journal takes no more.",
    "snapshot_age_seconds": "How long the state has had changes that no snapshot holds.",
}
_SCORES = {
    "innovation_mean": "Mean normalised innovation; near 0 without bias.",
    "innovation_rms": "Root mean square of the normalised innovations; near 1 if honest.",
    "forecast_coverage_ratio": "Share of readings inside their 90% interval.",
    "forecast_mean_error": "Mean of prediction less reading, in the quantity's unit.",
    "forecast_rmse": "Root mean square error, in the quantity's unit.",
    "forecast_crps": "Mean continuous ranked probability score, in the quantity's unit.",
}
_COMPUTED: dict[str, tuple[str, ...]] = {
    "input_age_seconds": ("Time since a message of this kind was accepted.", "kind"),
    "product_age_seconds": ("Time since this product last changed.", "product", "quantity"),
    "stations": ("Stations known, from the config or added since.",),
    "stations_alive": ("Stations that have reported within their usual rhythm.",),
    "flags": ("Stations that are failing a quality check.", "monitor", "check"),
    "flags_raised_total": ("Times that a station began to fail a check.", "monitor", "check"),
    "alert_active": ("1 while the alert is active.", "alert", "severity"),
    "alert_stale": ("1 while the alert has no fresh input to judge by.", "alert", "severity"),
    "verified_readings_total": ("Readings compared with a prediction.", "quantity", "lead_s"),
} | {name: (text, "quantity", "lead_s") for name, text in _SCORES.items()}
"""The help text and labels of each metric that is worked out at a scrape."""

_Sample = tuple[str, tuple[str, ...], float]


class Metrics(Collector):
    """The metric families, which all areas share."""

    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"fieldcast_{name}_total", text, ["area", *labels], registry=registry)

        def seconds(name: str, text: str, *labels: str) -> Histogram:
            full, names = f"fieldcast_{name}_seconds", ["area", *labels]
            return Histogram(full, text, names, registry=registry, buckets=_SECONDS)

        build = Info("fieldcast_build", "The release that is running.", registry=registry)
        build.info({"version": version("fieldcast")})
        self.messages = counter("messages", "Messages, by what became of them.", "kind", "outcome")
        self.publications = counter("publications", "Publications confirmed.", "product")
        self.dropped = counter("dropped_products", "Products that were given up.", "product")
        self.connections = counter("broker_connections", "Connections made to the broker.")
        self.faults = counter("faults", "Exceptions caught in a monitor or other part.", "part")
        self.storage_errors = counter("storage_errors", "Writes or reads that failed.", "store")
        self.latency = seconds(
            "publish_latency", "From arrival until the broker has the product.", "product"
        )
        self.update = seconds("update_duration", "Time to decode and apply a message.", "kind")
        self.products = seconds("products_duration", "Time to make one round of products.")
        self.commit = seconds("commit_duration", "Time to write a batch to the journal.")
        self.gauges = {
            name: Gauge(f"fieldcast_{name}", text, ["area"], registry=registry)
            for name, text in _GAUGES.items()
        }
        self.areas: dict[str, AreaMetrics] = {}
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"fieldcast_{name}", text, labels=["area", *labels]
            )
            for name, (text, *labels) in _COMPUTED.items()
        }
        for area, metrics in self.areas.items():
            for name, values, value in metrics.samples(time.time()):
                families[name].add_metric([area, *values], float(value))
        yield from families.values()


class AreaMetrics:
    """One area's series. Counters start at 0, or `increase` would miss their first step."""

    def __init__(self, metrics: Metrics, status: AreaStatus) -> None:
        self._all = metrics
        self._status = status
        self._area = area = status.setup.name
        self._monitors = status.setup.settings.monitors
        self._lock = threading.Lock()
        self._accepted_at: dict[str, float] = {}
        self._changed_at: dict[tuple[str, str], float] = {}
        self._scores = collections.defaultdict[tuple[str, str], _RollingScores](_RollingScores)
        metrics.areas[area] = self
        self.update_seconds = {
            kind: metrics.update.labels(area, kind) for kind in (*KINDS, "unknown")
        }
        self.messages = {
            (kind, outcome): metrics.messages.labels(area, kind, outcome.value)
            for kind in self.update_seconds
            for outcome in Outcome
        }
        self.storage_errors = {
            store: metrics.storage_errors.labels(area, store)
            for store in ("journal", "snapshot", "alerts", "earthquake")
        }
        self.connections = metrics.connections.labels(area)
        self.products_seconds = metrics.products.labels(area)
        self.commit_seconds = metrics.commit.labels(area)
        for part in (*self._monitors, *_PARTS):
            metrics.faults.labels(area, part)
        for product in ("ensemble", "wave", "flag", "event", "alert", "rejected", "deferred"):
            metrics.dropped.labels(area, product)

    def follow(self, **values: Callable[[], float]) -> None:
        """Name the function that gives each gauge's value when it is scraped."""
        for name, value in values.items():
            self._all.gauges[name].labels(self._area).set_function(value)

    def published(self, product: str, since: float | None) -> None:
        self._all.publications.labels(self._area, product).inc()
        if since is not None:
            self._all.latency.labels(self._area, product).observe(max(time.time() - since, 0))

    def dropped(self, product: str) -> None:
        self._all.dropped.labels(self._area, product).inc()

    def fault(self, part: str) -> None:
        self._all.faults.labels(self._area, part).inc()

    def accepted(self, received: Mapping[str, float]) -> None:
        """Record when the last message of each kind was accepted."""
        with self._lock:
            self._accepted_at.update(received)

    def on_product(self, product: Product) -> None:
        with self._lock:
            if isinstance(product, Verification):
                self._scores[product.quantity, f"{product.lead_s:.0f}"].add(product)
            elif labels := _product_labels(product):
                self._changed_at[labels] = time.time()

    def samples(self, now: float) -> list[_Sample]:
        """The name, labels and value of each series that is worked out at a scrape."""
        with self._lock:
            samples = [*self._ages(now), *self._rolling_scores()]
        return [*samples, *self._health(now)]

    def _ages(self, now: float) -> Iterator[_Sample]:
        for kind, received in self._accepted_at.items():
            yield "input_age_seconds", (kind,), max(now - received, 0)
        for labels, made in self._changed_at.items():
            yield "product_age_seconds", labels, max(now - made, 0)

    def _rolling_scores(self) -> Iterator[_Sample]:
        for labels, rolling in self._scores.items():
            yield "verified_readings_total", labels, rolling.count
            for name, value in rolling.scores().items():
                yield name, labels, value

    def _health(self, now: float) -> Iterator[_Sample]:
        arrivals = [latest for _, latest in self._status.stations()]
        yield "stations", (), len(arrivals)
        yield "stations_alive", (), sum(not it.is_silent(now) for it in arrivals if it)
        failing: collections.Counter[tuple[str, str]] = collections.Counter(
            (flag.monitor, flag.check) for flag in self._status.flags()
        )
        raised = self._status.flags_raised()
        for labels in dict.fromkeys([*itertools.product(self._monitors, get_args(Check)), *raised]):
            yield "flags", labels, failing[labels]
            yield "flags_raised_total", labels, raised[labels]
        for name, alert in self._status.alerts().items():
            yield "alert_active", (name, alert.severity), alert.state == "active"
            yield "alert_stale", (name, alert.severity), alert.stale


class _RollingScores:
    """How the latest predictions of one quantity and lead compared with the readings."""

    def __init__(self) -> None:
        self.count = 0
        self._ring = np.empty((5, _SCORED_READINGS))

    def add(self, checked: Verification) -> None:
        rows = checked.observed, checked.mean, checked.std, checked.innovation, checked.inside
        columns = np.array(rows, float).reshape(5, -1)
        columns = columns[:, np.isfinite(columns).all(axis=0)]
        places = np.arange(self.count, self.count + columns.shape[1]) % _SCORED_READINGS
        self._ring[:, places[-_SCORED_READINGS:]] = columns[:, -_SCORED_READINGS:]
        self.count += len(places)

    def scores(self) -> dict[str, float]:
        """Those of `_SCORES`; none before the first reading."""
        if not self.count:
            return {}
        observed, mean, std, innovation, inside = self._ring[:, : self.count].copy()
        return {
            "innovation_mean": innovation.mean(),
            "innovation_rms": math.sqrt(np.mean(innovation**2)),
            "forecast_coverage_ratio": inside.mean(),
            "forecast_mean_error": np.mean(mean - observed),
            "forecast_rmse": math.sqrt(np.mean((mean - observed) ** 2)),
            "forecast_crps": float(crps(observed, mean, std).mean()),
        }


def _product_labels(product: Product) -> tuple[str, str] | None:
    match product:
        case Field():
            return "field", product.quantity
        case Estimates():
            return "site", product.quantity
        case Ensemble():
            return "ensemble", product.quantity
        case Forecast():
            return "forecast", "discharge"
        case Wave():
            return "wave", "motion"
    return None
