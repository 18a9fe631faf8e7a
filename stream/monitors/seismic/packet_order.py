"""Puts one channel's packets in order, and gives each sample once.

The constants are judgements, which the tests hold to simulated faults.
"""

import math
from bisect import insort
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.stream.model.observations import Outcome, Waveform

_TAIL = 8
"""Samples compared to tell a true overlap from a stamp that is a little early."""
_SLACK = 0.06
"""A stamp late by this share of a packet's length shows a slow sampler, not a gap."""
_GAP_SAMPLES = 0.75
"""A stamp late by less than this many samples is only rounded."""
_NEW_RATE = 0.01
"""A labelled rate that changes by this share starts the channel afresh."""
_DRIFT_MEMORY_S = 60.0
"""The true rate is measured over about this long."""
_RATE_TOLERANCE, _JITTER_S = 0.02, 0.25
"""The labelled rate is wrong once the stamps drift by this share of the time, plus the jitter."""
_MOST_HELD = 4096
"""Packets that may wait behind a gap, which bounds memory."""
_OUTAGE_S = 60.0
"""Nothing waits for so long a gap: some recorders send only while they are shaken."""
_GAPS_REMEMBERED = 8
"""An old packet that falls in one of this many gaps is late, and any other is a duplicate."""


class Run(NamedTuple):
    """Unbroken new samples, and the time missing before them: infinite at a start or a new rate."""

    waveform: Waveform
    gap_s: float


class ChannelSequence:
    """A buffer that holds packets behind a gap until it is filled, or they span `late_s` seconds.

    Each packet is compared with the stamp of the one before, so jitter and a sampler that runs
    off its labelled rate never add up to a gap. `end` is when the next sample is due.
    """

    def __init__(self, late_s: float) -> None:
        self.end = -math.inf
        self._late_s = late_s
        self._rate = 0.0
        self._tail: Floats = np.empty(0)
        self._held: list[Waveform] = []
        self._gaps: list[list[float]] = []
        self._even = True  # The last two packets were of one length.
        self._loose = False  # Stamps have been seen to run late with nothing missing.
        self._drift = self._span = 0.0

    @property
    def waiting(self) -> bool:
        return bool(self._held)

    @property
    def rate_error(self) -> float:
        """The true rate over the labelled one, less 1; 0 unless it is clearly over 2%."""
        if abs(self._drift) <= _RATE_TOLERANCE * self._span + _JITTER_S:
            return 0.0
        return self._span / (self._span + self._drift) - 1

    def put(self, packet: Waveform) -> tuple[Outcome, list[Run]]:
        """What became of the packet, and the runs that it releases, oldest first."""
        rate, length, step = packet.rate_hz, len(packet.samples), packet.time - self.end
        is_like_last = rate == self._rate and length == len(self._tail) and not self._held
        if is_like_last and -0.5 < step * rate < 0.5:  # Nearly all are, so they go the short way.
            self._note_drift(step, length, rate)
            self.end, self._tail, self._even = packet.time + length / rate, packet.samples, True
            return Outcome.ACCEPTED, [Run(packet, 0.0)]
        end = packet.end
        if end - self.end < 0.5 / packet.rate_hz or not len(packet.samples):
            missed = any(packet.time < stop and end > start for start, stop in self._gaps)
            return Outcome.LATE if missed else Outcome.DUPLICATE, []
        if not self._held and self._follows(packet):
            return Outcome.ACCEPTED, [self._release(packet)]
        if any(held.time <= packet.time and end <= held.end for held in self._held):
            return Outcome.DUPLICATE, []
        insort(self._held, packet, key=lambda held: held.time)
        return Outcome.ACCEPTED, self.flush(self._held[-1].time - self._late_s)

    def flush(self, before: float = math.inf) -> list[Run]:
        """Stop waiting for gaps that end by `before`: for a channel that has fallen silent."""
        runs, held = [], self._held
        while held and (self._follows(held[0]) or held[0].time <= before or len(held) > _MOST_HELD):
            packet = held.pop(0)
            if packet.end - self.end >= 0.5 / packet.rate_hz:
                runs.append(self._release(packet))
        return runs

    def save(self) -> State:
        return {
            "end": self.end,
            "rate_hz": self._rate,
            "length": len(self._tail),
            "tail": self._tail[-_TAIL:].tolist(),
            "held": [asdict(packet) for packet in self._held],
            "gaps": self._gaps.copy(),
            "even": self._even,
            "loose": self._loose,
            "drift": [self._drift, self._span],
        }

    def restore(self, state: State) -> None:
        self.end, self._rate = state["end"], state["rate_hz"]
        self._even, self._loose = state["even"], state["loose"]
        self._tail = np.zeros(state["length"])
        self._tail[-_TAIL:] = state["tail"]
        self._held = [Waveform(**packet) for packet in state["held"]]
        self._gaps = list(state["gaps"])
        self._drift, self._span = state["drift"]

    def _follows(self, packet: Waveform) -> bool:
        """Whether no other packet is to be expected between the last one and this."""
        missing, length = (packet.time - self.end) * packet.rate_hz, len(self._tail)
        if missing < _GAP_SAMPLES or not length:
            return True
        if missing > _OUTAGE_S * packet.rate_hz + 4 * len(packet.samples):
            return True
        if self._even and len(packet.samples) == length:
            return missing < length / 2
        return self._loose and missing <= _SLACK * length

    def _release(self, packet: Waveform) -> Run:
        rate, length, step = packet.rate_hz, len(self._tail), packet.time - self.end
        if step * rate < -0.5:
            packet = self._without_overlap(packet, round(-step * rate))
            step = packet.time - self.end
        gap_s = step if step * rate > max(_GAP_SAMPLES, _SLACK * length) else 0.0
        if gap_s:
            self._gaps = [*self._gaps[1 - _GAPS_REMEMBERED :], [self.end, packet.time - 0.5 / rate]]
        elif step * rate > _GAP_SAMPLES:
            self._loose = True
        if abs(rate - self._rate) > _NEW_RATE * rate:
            gap_s, self._drift, self._span = math.inf, 0.0, 0.0
        else:
            self._note_drift(step, length, rate)
        self._even = length in (0, len(packet.samples))
        self.end, self._rate, self._tail = packet.end, rate, packet.samples
        return Run(packet, gap_s)

    def _note_drift(self, step: float, length: int, rate: float) -> None:
        if abs(step) * rate <= 2 * _SLACK * length:
            kept = math.exp(-length / rate / _DRIFT_MEMORY_S)
            self._drift = kept * self._drift + step
            self._span = kept * self._span + length / rate

    def _without_overlap(self, packet: Waveform, count: int) -> Waveform:
        count = min(count, len(packet.samples) - 1)
        compared = min(count, len(self._tail), _TAIL)
        repeated = np.array_equal(packet.samples[count - compared : count], self._tail[-compared:])
        if not repeated and count < min(len(packet.samples), len(self._tail)) / 2:
            return packet
        time = packet.time + count / packet.rate_hz
        return replace(packet, time=time, samples=packet.samples[count:])
