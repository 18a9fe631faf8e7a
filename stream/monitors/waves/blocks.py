"""Resample each channel onto one time base, in fixed blocks, and remove the sensor's offset.

Blocks are fixed by the time base alone, so results do not depend on how packets were cut.
The constants are judgements.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.waves import resampling
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain
from fieldcast.stream.monitors.seismic.channel_qc import ChannelHealth
from fieldcast.stream.monitors.seismic.channels import acceleration
from fieldcast.stream.monitors.seismic.packet_order import ChannelSequence, Run
from fieldcast.stream.monitors.seismic.short_period import PoleCorrection
from fieldcast.stream.monitors.waves.spec import WavesSettings

_BLOCK_S, _BLOCK_SAMPLES = 0.5, (4, 512)
"""A block's length, and its limits. Shorter blocks mean less delay and more work."""
_LONGEST_WINDOW = 1024
"""The most samples that an estimate may look back or ahead, whatever `window_s` is."""
_HISTORY_S, _LONGEST_HISTORY = 60.0, 16_384
"""How much of a record is kept for refits, and the limit in samples."""
_OFFSET_MEMORY_S = 60.0
"""The memory of the running mean that is taken as a sensor's offset."""
_OFFSET_STEP, _JOLT = 3.0, 30.0
"""The offset starts anew if a block's mean is `_OFFSET_STEP` standard deviations from it, after a
gap or after motion `_JOLT` times stronger than now, which leaves a running mean far out."""
_LEVELS = 120
"""How many blocks' standard deviations are kept: as many as the longest gain check needs."""
_TIME, _RAW = 0, 1
"""Rows of a channel's unread samples. The third row holds them in the unit that is published."""


@dataclass(frozen=True, slots=True)
class TimeBase:
    """The instants at which all channels are read, in blocks of `block` samples from `origin`.

    An estimate may use `window` samples on either side of it, so a block is estimated only once
    `ahead` further blocks have been read.
    """

    origin: float
    rate_hz: float
    block: int
    window: int
    ahead: int

    @classmethod
    def of(cls, firsts: Sequence[Waveform], settings: WavesSettings) -> Self:
        """The rate and sampling instants that most channels have, from the earliest sample on."""
        rates = Counter(packet.rate_hz for packet in firsts)
        rate = max(rates, key=lambda each: (rates[each], each))
        starts = np.sort([packet.time for packet in firsts if packet.rate_hz == rate])
        phases = np.exp(2j * np.pi * rate * (starts - starts[0]))
        typical = float(starts[np.argmax((phases * phases.sum().conj()).real.round(6))])
        earliest = min(packet.time for packet in firsts)
        origin = typical - math.floor((typical - earliest) * rate + 0.1) / rate
        block = int(np.clip(round(_BLOCK_S * rate), *_BLOCK_SAMPLES))
        window = min(max(round(settings.window_s * rate), 1), _LONGEST_WINDOW)
        ahead = 0 if settings.method == "hybrid" else math.ceil(window / block)
        return cls(origin, rate, block, window, ahead)

    @property
    def block_s(self) -> float:
        return self.block / self.rate_hz

    @property
    def span(self) -> int:
        """How many of the newest samples are needed to estimate a block."""
        return self.window + (1 + self.ahead) * self.block

    @property
    def history(self) -> int:
        """How many samples are kept for refits."""
        return max(min(round(_HISTORY_S * self.rate_hz), _LONGEST_HISTORY), 2 * self.span)

    def start(self, block: int) -> float:
        return self.origin + block * self.block_s

    def instants(self, block: int) -> Floats:
        return self.origin + (block * self.block + np.arange(self.block)) / self.rate_hz


class ChannelHistory:
    """A channel's recent past on the time base, up to the newest block. Gaps are NaN.

    `samples` has the offset removed, and `recent` is the blocks not yet estimated, as they were
    read. `levels` is each block's standard deviation. Arrays are replaced and never written to,
    so a snapshot can share them.
    """

    def __init__(self) -> None:
        self.samples: Floats = np.empty(0, np.float32)
        self.recent: Floats = np.empty(0)
        self.levels: Floats = np.full(_LEVELS, np.nan)
        self.offset = 0.0
        self.missing = 2**30
        """How many of the newest samples in a row are missing."""
        self._averaged, self._power = 0, 0.0

    def extend(self, values: Floats, base: TimeBase) -> None:
        """Append one block, and update the offset."""
        if not len(self.samples):
            self.samples = np.full(base.history, np.nan, np.float32)
            self.recent = np.full((1 + base.ahead) * base.block, np.nan)
        count, mean, level, last = _summary(values)
        before = self.offset
        if count:
            resumed = self.missing or math.isnan(values[0]) or (_JOLT * level) ** 2 < self._power
            if not self._averaged or (resumed and abs(mean - self.offset) > _OFFSET_STEP * level):
                before, self._averaged = mean, 0
            memory = max(round(_OFFSET_MEMORY_S * base.rate_hz), count)
            self._averaged = min(self._averaged + count, memory)
            self.offset = before + (mean - before) * count / self._averaged
            self._power += (level**2 - self._power) * count / self._averaged
        self.missing = len(values) - 1 - last if count else self.missing + len(values)
        centred = _subtract_ramp(values, before, self.offset)
        self.samples = np.concatenate([self.samples[len(values) :], centred])
        self.recent = np.concatenate([self.recent[len(values) :], values])
        self.levels = np.concatenate(
            [self.levels[1:], [level if 2 * count > len(values) else np.nan]]
        )

    def save(self) -> State:
        return {
            "history": self.samples,
            "recent": self.recent,
            "levels": self.levels,
            "offset": self.offset,
            "averaged": self._averaged,
            "power": self._power,
            "silent": self.missing,
        }

    def restore(self, state: State) -> None:
        self.samples, self.recent, self.levels = state["history"], state["recent"], state["levels"]
        self.offset, self.missing = state["offset"], state["silent"]
        self._averaged, self._power = state["averaged"], state["power"]


@compiled
def _summary(values: Floats) -> tuple[int, float, float, int]:
    """Of the samples that are there: their number, mean, standard deviation and last index."""
    count, mean, squares, last = 0, 0.0, 0.0, 0
    for i in range(len(values)):
        if not math.isnan(values[i]):
            count, last, step = count + 1, i, values[i] - mean
            mean += step / count
            squares += step * (values[i] - mean)
    return count, mean, math.sqrt(squares / count) if count else math.nan, last


@compiled
def _subtract_ramp(values: Floats, start: float, end: float) -> Floats:
    """The offset moves smoothly through a block, so that its update leaves no step."""
    centred = np.empty(len(values), np.float32)
    for i in range(len(values)):
        centred[i] = values[i] - start - (end - start) * (i + 1) / len(values)
    return centred


class ResampledChannel:
    """One component of one station: packets in, and blocks on the time base out.

    `held` are packets not yet placed in time: the first ones, and those stamped far from the
    network's time. `first` is the stamp of the earliest packet that was placed. `history` is of the
    motion to the east or north if the azimuth is known, and may then draw on a `partner` channel.
    """

    def __init__(
        self, station: str, location: str, code: str, rate_hz: float, late_s: float
    ) -> None:
        self.station, self.location, self.code, self.rate_hz = station, location, code, rate_hz
        self.gain = Gain(1.0)
        self.held: list[Waveform] = []
        self.first = math.inf
        self.sequence = ChannelSequence(late_s)
        self.health = ChannelHealth()
        self.history = ChannelHistory()
        self.partner: ResampledChannel | None = None
        self._correction = PoleCorrection()
        self._unread: list[Floats] = [np.empty((3, 0))]
        self._last_time, self._last_raw = -math.inf, 0.0

    @property
    def compass_code(self) -> str:
        """The code of what `history` holds: `HN1` that points north is `HNN`."""
        letter = {"h1": "E", "h2": "N"}.get(self.gain.compass_axis)
        return self.code[:-1] + letter if letter and len(self.code) == 3 else self.code

    def put(self, packet: Waveform) -> Outcome:
        self.first = min(self.first, packet.time)
        outcome, runs = self.sequence.put(packet)
        for run in runs:
            self._append(run)
        return outcome

    def skip_gaps(self, before: float) -> None:
        """Stop waiting for the gaps in front of packets that start by then."""
        for run in self.sequence.flush(before):
            self._append(run)

    def margin_s(self, base: TimeBase) -> float:
        """How far past an instant the samples must reach for it to be read."""
        phase = (self._last_time - base.origin) * base.rate_hz
        if self.rate_hz == base.rate_hz and abs((phase + 0.5) % 1 - 0.5) <= resampling.ON_SAMPLE:
            return 0.0
        return (resampling.reach(self.rate_hz / base.rate_hz) + 1) / self.rate_hz

    def read(self, base: TimeBase, block: int) -> Floats:
        """The next block. Its raw samples are checked for clipping and sticking."""
        rate, start, end = self.rate_hz, base.start(block), base.start(block + 1)
        step = rate / base.rate_hz
        reach = resampling.reach(step) + 1
        self.skip_gaps(end + reach / rate)
        unread = np.concatenate(self._unread, axis=1) if len(self._unread) > 1 else self._unread[0]
        low, high = unread[_TIME].searchsorted((start - 0.25 / rate, end - 0.25 / rate)).tolist()
        raw = unread[_RAW, low:high]
        if len(raw := raw[~np.isnan(raw)]):
            self.health.update(Waveform(self.station, self.code, start, rate, "counts", raw))
        times, _, values = unread[:, max(low - reach, 0) : high + reach].copy()
        positions = resampling.locate(times, base.instants(block), rate)
        self._unread = [unread[:, max(high - reach, 0) :]]
        return resampling.resample(values, positions, step)

    def save(self) -> State:
        return {
            "name": [self.station, self.location, self.code, self.rate_hz],
            "gain": asdict(self.gain),
            "held": [asdict(packet) for packet in self.held],
            "first": self.first,
            "sequence": self.sequence.save(),
            "health": self.health.save(),
            "correction": self._correction.save(),
            "record": self.history.save(),
            "unread": np.hstack(self._unread),
            "last": [self._last_time, self._last_raw],
        }

    def restore(self, state: State) -> None:
        self.gain, self.first = Gain(**state["gain"]), state["first"]
        self.held = [Waveform(**packet) for packet in state["held"]]
        self.sequence.restore(state["sequence"])
        self.health.restore(state["health"])
        self._correction.restore(state["correction"])
        self.history.restore(state["record"])
        self._unread = [state["unread"]]
        self._last_time, self._last_raw = state["last"]

    def _append(self, run: Run) -> None:
        """Each sample keeps its own time, so jitter and an off-label rate do not accumulate."""
        packet = run.waveform
        self.rate_hz = rate = packet.rate_hz
        true_rate = rate * (1 + self.sequence.rate_error)
        times = packet.time + np.arange(len(packet.samples)) / true_rate
        values = acceleration(
            packet, self.gain, None if run.gap_s else self._last_raw, self._correction
        )
        rows = np.array([times, packet.samples, values])[:, times > self._last_time + 0.25 / rate]
        if not rows.size:
            return
        if run.gap_s and self._last_time > -math.inf:
            # A missing sample at each end of the gap keeps interpolation from bridging it.
            inset = min(1 / rate, (rows[_TIME, 0] - self._last_time) / 3)
            ends = [self._last_time + inset, rows[_TIME, 0] - inset]
            self._unread.append(np.array([ends, [np.nan] * 2, [np.nan] * 2]))
        self._unread.append(rows)
        self._last_time, self._last_raw = float(times[-1]), float(packet.samples[-1])
