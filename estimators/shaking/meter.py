"""PGA, PGV, PGD, SI and JMA intensity of one station, as its samples stream."""

import math
from collections.abc import Container, Iterable

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.shaking import meter_loops
from fieldcast.estimators.shaking.measures import MEASURES, PGA
from fieldcast.estimators.shaking.meter_loops import EVENT, RECORD, SECONDS, design

LEAST_RATE_HZ, MOST_RATE_HZ = 10.0, 2000.0
AXES = range(3)
"""The two horizontals, then the vertical."""

_MOST_LEAD_S = 300.0
"""How far one channel may run ahead of another and still be joined with it in the intensity."""
_EXCEEDED_S = 0.3
"""By the JMA's definition, intensity is from the acceleration exceeded for this long in all."""
_NO_OSCILLATORS = np.empty((5, 0))
_RECENT, _EVENT, _RECORD = np.arange(SECONDS), np.array([EVENT]), np.array([RECORD])


class _AxisState:
    """One channel's filter state.

    `number` is that of its next sample. `early` holds its first, until they give the offset.
    """

    __slots__ = ("early", "history", "memory", "number")

    def __init__(self, taps: int) -> None:
        self.memory = np.zeros(meter_loops.MEMORY)
        self.history = np.zeros(taps, np.float32)
        self.early: Floats | None = np.empty(0)
        self.number = 0


class Meter:
    """A strong-motion meter, fed acceleration in m/s², a channel at a time, in any packets.

    PGA, PGV, PGD and SI are those of the larger horizontal. Intensity joins all three channels,
    and follows a second behind the slowest of them. Results are (5,) arrays, NaN if unknown.
    """

    def __init__(self, rate_hz: float) -> None:
        if not LEAST_RATE_HZ <= rate_hz <= MOST_RATE_HZ:
            raise ValueError(
                f"rate_hz must be {LEAST_RATE_HZ:g} to {MOST_RATE_HZ:g}, not {rate_hz}"
            )
        self.rate_hz = float(rate_hz)
        self.withheld: list[int] = []
        """The places in each result of measures that the sensor cannot give, and that are NaN."""
        self._filters = design(float(f"{rate_hz:.4g}"))
        self._channels = [_AxisState(len(self._filters.taps)) for _ in AXES]
        self._peaks = np.zeros((len(AXES), meter_loops.SLOTS, meter_loops.PEAKS), np.float32)
        self._tops = np.zeros(
            (meter_loops.SLOTS, math.ceil(_EXCEEDED_S * rate_hz - 1e-6)), np.float32
        )
        # Squared filtered acceleration that waits for the other channels, from sample `_joined`.
        self._power = np.zeros((len(AXES), 0), np.float32)
        self._joined = self._newest = 0

    def offset(self, axis: int) -> float:
        return float(self._channels[axis].memory[meter_loops.OFFSET])

    def number(self, axis: int) -> int:
        """The number of the channel's next sample. Simultaneous samples have the same number."""
        channel = self._channels[axis]
        return channel.number + (0 if channel.early is None else len(channel.early))

    def add(self, axis: int, samples: ArrayLike, resolution: float = 0.0) -> tuple[float, int]:
        """Continue a channel with finite samples. Gives their peak, and how many were lone spikes.

        The peak is 0 while the offset is not yet known. A few steps of the sensor's
        `resolution`, in m/s², are no spike.
        """
        channel, x = self._channels[axis], np.ascontiguousarray(samples, dtype=float)
        if channel.early is not None:
            x = channel.early = np.concatenate([channel.early, x])
            if len(x) < meter_loops.SETTLING_S * self.rate_hz:
                return 0.0, 0
            x = self._start(channel, x)
        return self._advance(axis, x, resolution)

    def restart(self, axis: int, number: int) -> None:
        """After a gap: start the channel's filters again, with the sample of that number."""
        self._drain(axis)
        self._channels[axis].number = number
        self._peaks[axis, :SECONDS] = 0

    def finish(self) -> None:
        """Use up the samples that were waiting for later ones."""
        for axis in AXES:
            self._drain(axis)
        self._join(self._newest)

    def join(self, axes: Iterable[int] = AXES) -> None:
        """Bring the intensity up to the slowest of these channels; wait for no other."""
        numbers = [self._channels[axis].number for axis in axes]
        self._join(min(numbers) - self._filters.delay if numbers else self._newest)

    def recent(self, axes: Container[int] = AXES) -> Floats:
        """Over the last three to four seconds, of these channels."""
        return self._read(_RECENT, (0 in axes) + 2 * (1 in axes))

    def event_peaks(self) -> Floats:
        return self._read(_EVENT, 0b11)

    def channel_peaks(self) -> list[float]:
        """Each channel's peak acceleration in the event."""
        return list(self._peaks[:, EVENT, PGA].tolist())

    def record_peaks(self) -> Floats:
        return self._read(_RECORD, 0b11)

    def start_event(self) -> None:
        """Start `event_peaks` again, from the beginning of what is `recent`."""
        self._peaks[:, EVENT] = self._peaks[:, :SECONDS].max(axis=1)
        self._tops[EVENT] = np.sort(self._tops[:SECONDS], axis=None)[-self._tops.shape[1] :]

    def inherit(self, other: "Meter") -> None:
        """Count the peaks of a meter that this one replaces, as when the rate changes."""
        self._peaks[:, EVENT:] = other._peaks[:, EVENT:]
        ranks = np.linspace(0, other._tops.shape[1] - 1, self._tops.shape[1]).round().astype(int)
        self._tops[EVENT:] = np.sort(other._tops[EVENT:])[:, ranks]

    def save(self) -> State:
        channels = self._channels
        return {
            "numbers": [channel.number for channel in channels],
            "early": [channel.early for channel in channels],
            "memory": np.array([channel.memory for channel in channels]),
            "history": np.array([channel.history for channel in channels]),
            "peaks": self._peaks.copy(),
            "tops": self._tops.copy(),
            "power": self._power[:, : self._newest - self._joined].copy(),
            "joined": self._joined,
        }

    def restore(self, state: State) -> None:
        for axis, channel in enumerate(self._channels):
            channel.number, channel.early = state["numbers"][axis], state["early"][axis]
            channel.memory[:], channel.history[:] = state["memory"][axis], state["history"][axis]
        self._peaks[:], self._tops[:] = state["peaks"], state["tops"]
        self._power, self._joined = state["power"].copy(), state["joined"]
        self._newest = self._joined + self._power.shape[1]

    def _start(self, channel: _AxisState, x: Floats) -> Floats:
        """Find the offset. That from before a gap is better, unless it has plainly changed."""
        first = x[: math.ceil(meter_loops.SETTLING_S * self.rate_hz)]
        ordered, trim = np.sort(first), len(first) // 100 + (len(first) > 10)
        first = np.clip(first, ordered[trim], ordered[-1 - trim])
        offset = np.average(first, weights=np.hanning(len(first) + 2)[1:-1])
        old, memory = channel.memory[: meter_loops.AGE].copy(), channel.memory
        kept = old[meter_loops.WEIGHT] and abs(offset - old[meter_loops.OFFSET]) < 0.5 * first.std()
        memory[:] = channel.history[:] = 0
        memory[: meter_loops.AGE] = old if kept else (offset, 2 * len(first))
        memory[meter_loops.BEFORE] = memory[meter_loops.HELD] = first[0]
        memory[meter_loops.ROUGHNESS] = np.abs(np.diff(first, prepend=offset)).mean()
        channel.early = None
        return x

    def _advance(self, axis: int, x: Floats, resolution: float = 0.0) -> tuple[float, int]:
        channel, (high_pass, oscillators, taps, _) = self._channels[axis], self._filters
        first = self._make_room(channel.number, len(x))
        found = meter_loops.advance(
            x, channel.number, self.rate_hz, float(resolution),
            high_pass, oscillators if axis < 2 else _NO_OSCILLATORS, taps,
            channel.memory, channel.history, self._peaks[axis], self._power[axis], first,
        )  # fmt: skip
        channel.number += len(x)
        return found

    def _drain(self, axis: int) -> None:
        channel, (_, _, taps, delay) = self._channels[axis], self._filters
        if channel.early is not None:
            if not len(channel.early):
                return
            self._advance(axis, self._start(channel, channel.early))
        self._advance(axis, channel.memory[[meter_loops.HELD]])
        first = self._make_room(channel.number, delay)
        meter_loops.weigh(np.zeros(delay), taps, channel.history, self._power[axis], first)
        channel.number, channel.early = channel.number - 1, np.empty(0)

    def _make_room(self, number: int, count: int) -> int:
        """Where in `_power` the output for samples from `number` goes, once it is long enough."""
        number -= self._filters.delay
        if number - self._joined > _MOST_LEAD_S * self.rate_hz:
            self._join(number - round(_MOST_LEAD_S / 2 * self.rate_hz))
        if number + count > self._newest:
            self._newest = number + count
            if (short := self._newest - self._joined - self._power.shape[1]) > 0:
                self._power = np.pad(self._power, ((0, 0), (0, short + self._filters.delay)))
        return number - self._joined

    def _join(self, number: int) -> None:
        if number <= self._joined:
            return
        waiting = self._newest - self._joined
        count = min(number - self._joined, waiting)
        meter_loops.rank(self._power, count, waiting, self._joined, round(self.rate_hz), self._tops)
        if number > self._newest:
            self._tops[:SECONDS], self._newest = 0, number
        self._joined = number
        if self._power.shape[1] > waiting + 20 * self.rate_hz:
            self._power = self._power[:, :waiting].copy()

    def _read(self, slots: Ints, axes: int) -> Floats:
        out = np.empty(len(MEASURES))
        meter_loops.read(self._peaks, self._tops, slots, axes, out)
        if self.withheld:
            out[self.withheld] = np.nan
        return out


def peak_measures(acceleration: ArrayLike, rate_hz: float) -> dict[str, float]:
    """The five measures of a whole (3, samples) record in m/s², with the vertical last."""
    record = checks.finite("acceleration", acceleration)
    if record.ndim != 2 or len(record) != len(AXES):
        raise ValueError(f"acceleration must have shape (3, samples), not {record.shape}")
    meter = Meter(rate_hz)
    for axis in AXES:
        meter.add(axis, record[axis])
    meter.finish()
    return dict(zip(MEASURES, meter.record_peaks().tolist(), strict=True))
