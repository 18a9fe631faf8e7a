"""What monitors give out. A product's arrays are never written to again, so threads share them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import Hypocentre, PeakReading
from fieldcast.stream.model.places import Station

WHOLE_WINDOW = 0.999
"""A rolling total whose `covered` is at least this is complete. It is under 1 for rounding."""


@dataclass(frozen=True, slots=True, eq=False)
class Field:
    """A map. Layers are (ny, nx) float32: `mean`, `std`, `p_gt_<threshold>` and maybe `median`.

    `covered` is the share of a rolling window for which there was input. `event` is the id of the
    earthquake whose peaks these are.
    """

    quantity: str
    time: float
    grid: Grid
    layers: Mapping[str, Floats]
    covered: float = 1.0
    event: str | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Estimates:
    """One quantity at the area's sites; each array has one value a site.

    `q05` to `q95` is the interval for what an instrument there would read. `exceedance` maps a
    threshold to the probabilities of passing it.
    """

    quantity: str
    time: float
    sites: Sequence[str]
    mean: Floats
    median: Floats
    std: Floats
    q05: Floats
    q95: Floats
    exceedance: Mapping[float, Floats] = field(default_factory=dict)
    covered: float = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Forecast:
    """A hydrograph in m³/s, issued at `time`; each array has one value a lead, from lead 0.

    `levels` are the station's named warning levels. `exceedance` maps each level and threshold to
    the probability of passing it within the horizon. `observed` is the latest (time, discharge).
    `rain_mm` is the last step's rain upstream as (mean, std), given the river's readings too.
    `rain_std` is the spread that comes from routing the rain ensemble's members.
    """

    station: str
    time: float
    lead_s: Floats
    mean: Floats
    median: Floats
    std: Floats
    q05: Floats
    q95: Floats
    levels: Mapping[str, float] = field(default_factory=dict)
    exceedance: Mapping[float, float] = field(default_factory=dict)
    observed: tuple[float, float] | None = None
    rain_mm: tuple[float, float] | None = None
    rain_std: Floats | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Ensemble:
    """Equally likely maps of the step that ends at `time`; `members` is (n, ny, nx) float32."""

    quantity: str
    time: float
    interval_s: float
    grid: Grid
    members: Floats
    seed: int


@dataclass(frozen=True, slots=True, eq=False)
class Wave:
    """The next stretch of ground motion at a site, by channel code, starting at `time`.

    `mean` and `std` hold (samples,) arrays and `samples` holds (realisations, samples).
    `delay_s` is how far this runs behind the newest record.
    """

    site: str
    time: float
    rate_hz: float
    unit: str
    delay_s: float
    method: str
    mean: Mapping[str, Floats]
    std: Mapping[str, Floats]
    samples: Mapping[str, Floats]


@dataclass(frozen=True, slots=True, eq=False)
class Earthquake:
    """An event and its station table. `fields` holds the final maps once `end` is set."""

    id: str
    start: float
    time: float
    end: float | None
    hypocentre: Hypocentre | None
    peaks: Sequence[tuple[Station, PeakReading]]
    fields: Sequence[Field] = ()


@dataclass(frozen=True, slots=True, eq=False)
class RecordPeaks:
    """Each station's peaks over the whole input, event or not. Given once the input ends."""

    peaks: Sequence[tuple[Station, PeakReading]]


Check = Literal[
    "range",
    "spike",
    "stuck",
    "neighbours",
    "radar",
    "clock",
    "gain",
    "sensor",
    "orientation",
    "response",
    "incomplete",
]


@dataclass(frozen=True, slots=True)
class Flag:
    """A quality check that a station has started to fail or, if not `raised`, passes again."""

    station: str
    monitor: str
    check: Check
    time: float
    raised: bool
    reason: str


@dataclass(frozen=True, slots=True, eq=False)
class Verification:
    """Readings beside what was predicted for them before they were used; each is given once.

    `innovation` is the error over its predicted standard deviation, on the scale on which the
    model is Gaussian. `inside` says whether the reading fell in the 90% interval.
    """

    quantity: str
    time: float
    lead_s: float
    observed: Floats
    mean: Floats
    std: Floats
    innovation: Floats
    inside: Bools


@dataclass(frozen=True, slots=True)
class Alert:
    """A rule's state since `since`. `sequence` counts its changes, so a repeat is recognised.

    With `stale` set there is no fresh input: an active alert stays active, and any other is
    `unknown`, never `clear`.
    """

    name: str
    state: Literal["clear", "active", "unknown"]
    stale: bool
    sequence: int
    since: float
    time: float
    quantity: str
    threshold: float
    probability: float | None
    where: str
    severity: str


Product = (
    Field
    | Estimates
    | Forecast
    | Ensemble
    | Wave
    | Earthquake
    | RecordPeaks
    | Flag
    | Verification
    | Alert
)


@dataclass(frozen=True, slots=True, eq=False)
class Deferred:
    """Products too slow to wait for. `compute` shares nothing mutable and runs on any thread."""

    compute: Callable[[], Sequence[Product]]
