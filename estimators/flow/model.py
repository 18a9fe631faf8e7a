"""The runoff model's constants, its inputs and its state.

Each gauge has the land that drains to no gauge further up. A share of the rain there passes a
chain of linear stores, which delay it, and then a quick and a slow store. A second chain carries
the gauge's flow to the next gauge down. Times are in hours, and rain and flow in mm/h.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fieldcast.estimators.arrays import Bools, Floats, Ints

ZONES = 3
"""Equal parts of a gauge's land, the farthest first. Each feeds its own store of the chain."""

# A gauge's part of the Kalman state. Stores are held as their outflows.
RAIN_ERROR = 0  # In standard deviations.
SHARE_ERROR = 1  # Of the logarithm of the runoff share.
DELAY = 2
QUICK = DELAY + ZONES + 1
SLOW = QUICK + 1
CHANNEL = SLOW + 1
SIZE = CHANNEL + 3

TRICKLE = 0.002
"""Added to a flow before its logarithm is taken or it is divided by, so a dry bed is no case."""


class Runoff(NamedTuple):
    """What calibration finds. Shares and time constants are those at a flow of 0.5 mm/h."""

    runoff_share: float = 0.55
    share_exponent: float = 0.45
    slow_share: float = 0.65
    quick_h: float = 10.0
    quick_exponent: float = 0.35
    slow_h: float = 130.0
    delay_scale: float = 1.0
    channel_scale: float = 1.0
    celerity_exponent: float = 0.25
    upstream_weight: float = 0.7
    rain_persistence_h: float = 1.7
    rain_error: float = 1.0
    quick_error: float = 0.07
    slow_error: float = 0.03


class Network(NamedTuple):
    """Each array is (gauges,). A gauge comes after `below`, the next one down, or -1 for none.

    `delay_h` is the mean time from its own land to the gauge, and `channel_h` that on to `below`.
    No true flow is above `most`.
    """

    below: Ints
    area_km2: Floats
    delay_h: Floats
    channel_h: Floats
    most: Floats


class Rain(NamedTuple):
    """Steps in order, with gaps where nothing is known.

    `rate` is (steps, gauges, ZONES). `covariance` is (steps, gauges, gauges), of the error in the
    mean rate over each gauge's own land.
    """

    start: Floats
    end: Floats
    rate: Floats
    covariance: Floats

    def only(self, steps: Bools | slice) -> "Rain":
        return Rain(*(column[steps] for column in self))


class Readings(NamedTuple):
    """Flows in order of time, each over its gauge's whole basin; (readings,)."""

    time: Floats
    gauge: Ints
    flow: Floats

    def only(self, rows: Bools) -> "Readings":
        return Readings(self.time[rows], self.gauge[rows], self.flow[rows])


MEMORY = np.dtype(
    [
        (name, float)
        for name in (
            "recent_rain",  # Over about the last half hour.
            "spell_rain",  # Over about the last six hours.
            "soil_mm",  # Rain of the last few days.
            "rain_age_h",  # Since rain was last known.
            "rain",  # The latest rate, before the river's readings corrected it.
            "rain_std",
            "noise",  # Of a reading, relative.
            "surprise",  # The recent mean square of normalised innovations.
            "drift",  # Their recent mean, as it would show in hourly readings beyond that.
            "unexplained",  # The recent sum of innovations in the logarithm.
            "anchored",  # 0 until a reading has set the level of the stores.
            "used",  # Readings applied so far.
            "used_time",
            "used_flow",
            "used_change",  # Of the logarithm, from the reading before.
            "seen_time",  # Of the latest reading in range, applied or not.
            "seen_flow",
            "held",  # 1 if that one waits for the next to confirm it.
            "still_h",  # For how long the reading has not changed.
            "missed_change",  # What the model expected meanwhile, relative.
            "odd_h",  # For how long it has read out of all proportion.
        )
    ]
)
Memory = NDArray[Any]


class River(NamedTuple):
    """The filter's state: `mean` is (gauges * SIZE, 1), and `memory` a record for each gauge."""

    mean: Floats
    covariance: Floats
    memory: Memory

    @classmethod
    def unknown(cls, gauges: int) -> Self:
        """A temperate river's base flow, give or take as much again."""
        mean = np.zeros((gauges, SIZE))
        mean[:, SLOW:] = 0.03
        variance = mean**2
        variance[:, RAIN_ERROR] = 1
        memory = np.zeros(gauges, MEMORY)
        memory["noise"], memory["surprise"] = 0.01, 1
        return cls(mean.reshape(-1, 1), np.diag(variance.ravel()), memory)

    def copy(self) -> "River":
        return River(self.mean.copy(), self.covariance.copy(), self.memory.copy())


def typical_delay_h(area_km2: ArrayLike) -> Floats:
    """Lag grows about as the cube root of area."""
    return np.asarray(1.7 * (np.asarray(area_km2, float) / 100) ** 0.35)


def largest_flow(area_km2: ArrayLike) -> Floats:
    """Twice an envelope of the world's record floods, in mm/h."""
    area = np.asarray(area_km2, float)
    return np.asarray(2 * np.minimum(100 * area**0.8, 500 * area**0.43) * 3.6 / area)


# JOINED: Discharge from stage.

_EXPONENTS = 1.0, 3.0  # From a deep slot to a shallow V.


def discharge(rating: Sequence[tuple[float, float]], stage: float) -> float:
    """Linear between the table's ascending (stage, discharge) rows, and down to zero below them.

    The floods that matter most are above the table. There it goes on as a power of the depth, with
    the slope of its last two rows.
    """
    stages, flows = np.transpose(rating)
    low_slope = (flows[1] - flows[0]) / (stages[1] - stages[0])
    if stage < stages[0]:
        return float(max(flows[0] + low_slope * (stage - stages[0]), 0.0))
    if stage <= stages[-1]:
        return float(np.interp(stage, stages, flows))
    slope = (flows[-1] - flows[-2]) / (stages[-1] - stages[-2])
    bed = stages[0] - (flows[0] / low_slope if low_slope else 0.0)
    exponent = float(np.clip(slope * (stages[-1] - bed) / flows[-1], *_EXPONENTS))
    rise = min(stage - stages[-1], 1e3) * slope / (exponent * flows[-1])
    return float(flows[-1] * math.pow(1 + rise, exponent))


# JOINED: A basin on the plane. It is given as rings, each (corners, 2); one inside another is a hole.


def ring_area(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def contains(rings: Sequence[Floats], points: Floats) -> Bools:
    """Which of the (n, 2) points lie inside, by the even-odd rule."""
    import shapely

    inside = np.zeros(len(points), bool)
    for ring in rings:
        inside ^= shapely.contains_xy(shapely.Polygon(ring), *points.T)
    return inside


def lattice(rings: Sequence[Floats], count: int) -> Floats:
    """About `count` points that stand for equal shares of the inside, (n, 2)."""
    corners = np.concatenate(rings)
    low, high = corners.min(axis=0), corners.max(axis=0)
    # The floor keeps a sliver from asking for millions of candidates.
    spacing = max(np.sqrt(max(map(ring_area, rings)) / count), np.max(high - low) / 500, 1e-9)
    cells = np.maximum(np.ceil((high - low) / spacing), 1)
    x, y = (
        (low[k] + high[k]) / 2 + spacing * (np.arange(n) - (n - 1) / 2) for k, n in enumerate(cells)
    )
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    inside = contains(rings, points)
    return points[inside] if inside.any() else corners.mean(axis=0, keepdims=True)
