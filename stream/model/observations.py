"""What instruments report, once decoded. Every value is finite unless its docstring says not."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Station, StationKind


@dataclass(frozen=True, slots=True)
class Message:
    """An MQTT message as it arrived. `received` is the wall clock, kept for recovery."""

    topic: str
    payload: bytes
    received: float
    retained: bool = False
    oversized_bytes: int = 0
    """The length of a payload that was past the limit. `payload` is then only its start."""

    @property
    def size(self) -> int:
        """The length of the payload that was sent."""
        return self.oversized_bytes or len(self.payload)


class Outcome(StrEnum):
    """What became of an observation."""

    ACCEPTED = "accepted"
    DUPLICATE = "duplicate"
    LATE = "late"
    REJECTED = "rejected"


@dataclass(frozen=True, slots=True)
class GaugeReading:
    """Rain in the `interval_s` seconds up to `time`, which is its arrival, unless `is_stamped`."""

    station: str
    time: float
    rain_mm: float
    interval_s: float
    is_stamped: bool = field(default=True, compare=False)


@dataclass(frozen=True, slots=True)
class CounterReading:
    """A gauge's running total, which may reset, or wrap round at `wrap_mm`."""

    station: str
    time: float
    total_mm: float
    wrap_mm: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class RadarFrame:
    """Mean rain rate over the `interval_s` seconds up to `time`.

    `rate` is (ny, nx) float32 in mm/h: 0 where there is no echo, NaN where there are no data.
    """

    source: str
    time: float
    interval_s: float
    grid: Grid
    rate: Floats


@dataclass(frozen=True, slots=True)
class FlowReading:
    """A river gauge's discharge, or else its stage, which needs a rating table."""

    station: str
    time: float
    discharge_m3_s: float | None = None
    stage_m: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Waveform:
    """Consecutive samples of one channel, the first at `time`."""

    station: str
    channel: str
    time: float
    rate_hz: float
    unit: Literal["counts", "m/s2", "m/s"]
    samples: Floats
    location: str = ""

    @property
    def end(self) -> float:
        """When the sample after the last is due."""
        return self.time + len(self.samples) / self.rate_hz


@dataclass(frozen=True, slots=True)
class PeakReading:
    """Peaks that a station worked out itself; None for those it does not report.

    With `lower_bound`, the true peaks may be greater: the record was clipped or is incomplete.
    """

    station: str
    time: float
    pga: float | None = None
    pgv: float | None = None
    pgd: float | None = None
    si: float | None = None
    intensity: float | None = None
    lower_bound: bool = False


@dataclass(frozen=True, slots=True)
class Hypocentre:
    """An earthquake's origin, as an agency gives or revises it."""

    time: float
    lat: float
    lon: float
    depth_km: float | None = None
    magnitude: float | None = None
    id: str | None = None
    """The agency's name for the earthquake, which its revisions share."""


Observation = (
    GaugeReading
    | CounterReading
    | RadarFrame
    | FlowReading
    | Waveform
    | PeakReading
    | Hypocentre
    | Station
)
FloodReading = GaugeReading | CounterReading | RadarFrame | FlowReading

STATION_KINDS: dict[type, StationKind] = {
    GaugeReading: "rain",
    CounterReading: "rain",
    FlowReading: "flow",
    Waveform: "seismic",
    PeakReading: "seismic",
}
"""The kind of station that sends each kind of reading."""


def sender_of(reading: FloodReading | Waveform | PeakReading | Hypocentre) -> str:
    """The station's id, or a name for a radar or for the agencies that give hypocentres."""
    if isinstance(reading, RadarFrame):
        return f"radar/{reading.source}"
    return "event/" if isinstance(reading, Hypocentre) else reading.station
