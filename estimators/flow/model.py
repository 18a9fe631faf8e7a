"""The runoff model's constants, its inputs and its state.

Each gauge has the land that drains to no gauge further up. A share of the rain there passes a
chain of linear stores, which delay it, and then a quick and a slow store. A second chain carries
the gauge's flow to the next gauge down. Times are in hours, and rain and flow in mm/h.

The defaults of `RunoffConstants` were set on recordings of the Cance and the Posina.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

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
"""mm/h, by judgement. Added to a flow before a logarithm or a division, which zero would break."""

HIGH_FLOW = 0.5
"""mm/h, by judgement. Around this flow a river is taken to pass from base flow to flood."""

_FIRST_FLOW, _FIRST_NOISE = 0.03, 0.01
"""Until a gauge reports: a temperate base flow in mm/h, and a reading's relative error. Guesses."""

_SHORTEST_H = 0.05
"""No travel time is shorter, so that no store's time constant is zero."""


class RunoffConstants(NamedTuple):
    """The constants that calibration finds. docs/methods/flow.md gives the meaning of each.

    Shares and time constants are those at `HIGH_FLOW`.
    """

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


class RiverNetwork(NamedTuple):
    """How a basin's gauges are linked. Each array is (gauges,), and the outlet is first.

    `below` is the next gauge down, which has a lower number, or -1 for none. `delay_h` is the mean
    travel time from a gauge's own land to it, and `channel_h` that from it to `below`. No true flow
    is above `largest_flow`.
    """

    below: Ints
    area_km2: Floats
    delay_h: Floats
    channel_h: Floats
    largest_flow: Floats

    @classmethod
    def of(cls, below: Ints, area_km2: Floats, times: tuple[Floats, Floats] | None = None) -> Self:
        """`times` are (`delay_h`, `channel_h`). Without them, both are guessed from the areas."""
        # A rule of thumb: the lag is 1.7 h at 100 km², and grows about as the cube root of area.
        lag = 1.7 * (area_km2 / 100) ** 0.35
        delay, channel = np.maximum(times or (lag, 1.75 * lag[below] - lag), _SHORTEST_H)
        # An envelope curve of the world's record floods. A true flow may be up to twice that.
        record_m3_s = np.minimum(100 * area_km2**0.8, 500 * area_km2**0.43)
        return cls(below, area_km2, delay, channel, 2 * record_m3_s * 3.6 / area_km2)


class Rain(NamedTuple):
    """Rain on the basin, as steps in order of time, with gaps where it is not known.

    `rate` is (steps, gauges, ZONES). `covariance` is (steps, gauges, gauges), of the error in the
    mean rate over each gauge's own land.
    """

    start: Floats
    end: Floats
    rate: Floats
    covariance: Floats

    def only(self, steps: Bools | slice) -> "Rain":
        return Rain(*(column[steps] for column in self))


Row = tuple[float, int, float]
"""One reading: (hour, gauge, flow in mm/h over the gauge's whole basin)."""


class FlowSeries(NamedTuple):
    """The readings of all river gauges in order of time, as three arrays of (readings,)."""

    time: Floats
    gauge: Ints
    flow: Floats

    @classmethod
    def of(cls, rows: list[Row]) -> Self:
        time, gauge, flow = zip(*rows, strict=True) if rows else ((), (), ())
        return cls(np.array(time, float), np.array(gauge, np.int64), np.array(flow, float))

    def only(self, rows: Bools) -> "FlowSeries":
        return FlowSeries(self.time[rows], self.gauge[rows], self.flow[rows])


def rain_error_scale(rate: Floats, std: Floats) -> Floats:
    """The factor, at most 1, by which the error `std` of a rain `rate` is narrowed.

    Rain cannot be negative, so a mean near zero leaves no room for a wide Gaussian spread. The
    limit, twice the rate plus 0.02 mm/h, is a judgement.
    """
    return np.minimum(1, (2 * rate + 0.02) / (std + 1e-12))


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
            "drift",  # Their recent mean, scaled up where readings come more than hourly.
            "unexplained",  # The recent sum of innovations in the logarithm.
            "anchored",  # 0 until a reading has set the level of the stores.
            "used",  # Readings applied so far.
            "used_time",  # Of the latest of those.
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
"""What is tracked for each gauge beside the Kalman state. The names are keys of saved state."""
Memory = NDArray[Any]


class RiverState(NamedTuple):
    """The filter's state: `mean` is (gauges * SIZE, 1), and `memory` a record for each gauge."""

    mean: Floats
    covariance: Floats
    memory: Memory

    @classmethod
    def unknown(cls, gauges: int) -> Self:
        """The state before any input: a base flow, with an error as large as itself."""
        mean = np.zeros((gauges, SIZE))
        mean[:, SLOW:] = _FIRST_FLOW
        variance = mean**2
        variance[:, RAIN_ERROR] = 1
        memory = np.zeros(gauges, MEMORY)
        memory["noise"], memory["surprise"] = _FIRST_NOISE, 1
        return cls(mean.reshape(-1, 1), np.diag(variance.ravel()), memory)

    def copy(self) -> "RiverState":
        return RiverState(self.mean.copy(), self.covariance.copy(), self.memory.copy())
