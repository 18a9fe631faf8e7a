"""An area's present status: when each station last reported, its quality flags and its alerts.

The service writes it, and the metrics and the page both read it, so they cannot disagree.
"""

import threading
from collections import Counter
from typing import NamedTuple

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Hypocentre,
    Observation,
    PeakReading,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Alert, Estimates, Field, Flag, Forecast, Product, Wave
from fieldcast.stream.specs import MonitorName, describe, monitor_of

_Reading = GaugeReading | CounterReading | RadarFrame | FlowReading | Waveform | PeakReading

# These three are judgements of how sensors usually report, and were not fitted to recordings.
_LEAST_TIMEOUT_S: dict[type, float] = {
    GaugeReading: 900,
    CounterReading: 900,
    RadarFrame: 900,
    FlowReading: 900,
    Waveform: 30,
    PeakReading: 24 * 3600,
}
"""No source is called silent sooner. A station may send peaks only when the ground moves."""
_TIMEOUT_INTERVALS = 2.5
"""A source is silent after this many of its reporting intervals: two reports missed in a row."""
_LONGEST_INTERVAL_S = 3600
"""A longer gap between two readings is an outage, and not the station's reporting interval."""


class Arrival(NamedTuple):
    """A source's latest reading: when it was `received` by the wall clock, and its own `time`."""

    received: float
    time: float
    kind: type
    interval_s: float

    @property
    def timeout_s(self) -> float:
        """How long the source may send nothing before it is called silent."""
        return max(_LEAST_TIMEOUT_S[self.kind], _TIMEOUT_INTERVALS * self.interval_s)

    def is_silent(self, now: float) -> bool:
        return now - self.received > self.timeout_s


class AreaStatus:
    """An area's stations, arrivals, flags and alerts. Any thread may use it; reads give copies."""

    def __init__(self, setup: AreaSetup) -> None:
        self.setup = setup
        self.backlog_since: float | None = None
        """When the messages now being applied arrived; None while there are none."""
        self._lock = threading.Lock()
        self._stations = {station.id: station for station in setup.stations}
        self._arrivals: dict[str, Arrival] = {}
        self._inputs: dict[type, Arrival] = {}
        self._data_times: dict[MonitorName, float] = {}
        self._flags: dict[tuple[str, str, str], Flag] = {}
        self._flags_raised: Counter[tuple[str, str]] = Counter()
        self._alerts: dict[str, Alert] = {}

    def on_observation(self, observation: Observation, received: float) -> None:
        """Record a reading's arrival by the wall clock, or add or move a station."""
        with self._lock:
            if isinstance(observation, Station):
                self._stations[observation.id] = observation
            elif isinstance(observation, RadarFrame):
                self._inputs[RadarFrame] = _arrival(observation, received, None)
            elif not isinstance(observation, Hypocentre) and observation.station in self._stations:
                latest = _arrival(observation, received, self._arrivals.get(observation.station))
                self._arrivals[observation.station] = self._inputs[latest.kind] = latest

    def on_product(self, product: Product) -> None:
        with self._lock:
            match product:
                case Flag(station, monitor, check, raised=True):
                    is_new = (station, monitor, check) not in self._flags
                    self._flags_raised[monitor, check] += is_new
                    self._flags[station, monitor, check] = product
                case Flag(station, monitor, check):
                    self._flags.pop((station, monitor, check), None)
                case Alert():
                    self._alerts[product.name] = product
                case Field() | Estimates() if not describe(product.quantity).is_event_peak:
                    self._data_times[monitor_of(product.quantity)] = product.time
                case Forecast():
                    self._data_times["flow"] = product.time
                case Wave():
                    self._data_times["waves"] = product.time

    def backlog_age_s(self, now: float) -> float:
        return max(now - since, 0.0) if (since := self.backlog_since) else 0.0

    def data_times(self) -> dict[MonitorName, float]:
        """The data time of each monitor's newest estimates."""
        with self._lock:
            return dict(self._data_times)

    def stations(self) -> list[tuple[Station, Arrival | None]]:
        with self._lock:
            return [(station, self._arrivals.get(id)) for id, station in self._stations.items()]

    def inputs(self) -> list[Arrival]:
        """The newest arrival of each kind of reading."""
        with self._lock:
            return list(self._inputs.values())

    def flags(self) -> list[Flag]:
        """Those that are raised now."""
        with self._lock:
            return list(self._flags.values())

    def flags_raised(self) -> Counter[tuple[str, str]]:
        """How often a station has begun to fail a check, by monitor and check."""
        with self._lock:
            return self._flags_raised.copy()

    def alerts(self) -> dict[str, Alert]:
        with self._lock:
            return dict(self._alerts)


def _arrival(reading: _Reading, received: float, before: Arrival | None) -> Arrival:
    time = reading.time
    if isinstance(reading, Waveform):
        interval_s = reading.end - time
    elif isinstance(reading, GaugeReading | RadarFrame):
        interval_s = reading.interval_s
    elif before is None:
        interval_s = _LONGEST_INTERVAL_S
    elif time > before.time:
        interval_s = min(time - before.time, _LONGEST_INTERVAL_S)
    else:  # A late reading says nothing of how often the station reports.
        interval_s = before.interval_s
    return Arrival(received, max(time, before.time) if before else time, type(reading), interval_s)
