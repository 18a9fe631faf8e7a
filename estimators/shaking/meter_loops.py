"""The filters of a station's meter, designed for any sampling rate, and the loops that run them.

Every step depends on a sample's number alone, never on its place in a packet, so any cutting of
a record gives the same bits. Peaks are kept in *slots*: one for each of the last few seconds,
then two that last until they are cleared.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import compiled, vectorised
from fieldcast.estimators.shaking.measures import INTENSITY, PGA, PGD, PGV, SI

_CORNER_HZ = 0.1
"""Of the four-pole Butterworth high-pass before velocity and displacement."""
_DAMPING = 0.2
"""Of SI's oscillators. Its definition gives this, and the periods of 0.1 to 2.5 s."""
_PERIODS = 0.1 + 2.4 * np.linspace(0, 1, 32) ** 1.5
"""Of SI's oscillators, in seconds: closer where the spectrum bends most."""
_PERIOD_WEIGHTS = np.convolve(np.diff(_PERIODS), [0.5, 0.5]) / 2.4

_AHEAD_S, _BEHIND_S = 1.0, 2.5
"""How far the intensity filter looks ahead, which delays the intensity, and how far back."""


class Filters(NamedTuple):
    """The meter's filter coefficients at one sampling rate."""

    high_pass: Floats
    """(2, 3): each section's gain and its two feedback coefficients."""
    oscillators: Floats
    """(5, periods): two feedback and three input coefficients, giving relative velocity."""
    taps: Floats
    """The intensity filter, from its oldest sample to its newest."""
    delay: int
    """How many samples the intensity filter looks ahead."""


@lru_cache(maxsize=256)
def design(rate_hz: float) -> Filters:
    delay = round(_AHEAD_S * rate_hz)
    return Filters(_high_pass(rate_hz), _oscillators(rate_hz), _taps(rate_hz, delay), delay)


def jma_gain(frequency: Floats) -> Floats:
    """The weighting of acceleration in the Japan Meteorological Agency's seismic intensity."""
    f = np.maximum(frequency, 1e-9)
    high_cut = np.polyval([0.000155, 0.00134, 0.009664, 0.0557, 0.241, 0.694, 1], (f / 10) ** 2)
    return np.sqrt(-np.expm1(-((f / 0.5) ** 3)) / f / high_cut)


def _high_pass(rate_hz: float) -> Floats:
    k = math.tan(math.pi * _CORNER_HZ / rate_hz)
    damping = 2 * np.cos(np.pi * np.array([1, 3]) / 8)
    gain = 1 / (1 + damping * k + k * k)
    return np.column_stack([gain, 2 * (1 - k * k) * gain, (damping * k - 1 - k * k) * gain])


def _oscillators(rate_hz: float) -> Floats:
    """Exact for acceleration that is linear between samples.

    So is Nigam and Jennings, "Calculation of response spectra from strong-motion earthquake
    records". Here the step is one complex pole, written as a real second-order filter.
    """
    pole = 2 * np.pi / _PERIODS * complex(-_DAMPING, math.sqrt(1 - _DAMPING**2))
    decay = np.exp(pole / rate_hz)
    mean = (decay - 1) * rate_hz / pole
    new, old = (mean - 1) / pole.imag, (decay - mean) / pole.imag
    inputs = np.imag([new, old - new * decay.conj(), -old * decay.conj()])
    return np.vstack([2 * decay.real, -(np.abs(decay) ** 2), inputs])


def _taps(rate_hz: float, delay: int) -> Floats:
    """The definition has zero phase and long tails, and a stream cannot wait for those.

    Alternating projections find a short filter with the same gain. Its phase departs from zero
    only around the low cut.
    """
    length = 16 * math.ceil((_AHEAD_S + _BEHIND_S) * rate_hz / 16)
    size = 2 ** math.ceil(math.log2(4 * length))
    gain = jma_gain(np.fft.rfftfreq(size, 1 / rate_hz))
    lags = np.arange(length) - delay
    response, taps = gain.astype(complex), np.zeros(size)
    for _ in range(20):
        taps[lags] = np.fft.irfft(response)[lags]
        taps[lags] -= taps.sum() / length
        response = gain * np.exp(1j * np.angle(np.fft.rfft(taps)))
    return taps[lags[::-1]].astype(np.float32)


SECONDS = 4
EVENT, RECORD = SECONDS, SECONDS + 1
SLOTS = RECORD + 1
_OSCILLATORS = len(_PERIODS)
PEAKS = SI + _OSCILLATORS
"""A slot holds peak acceleration, velocity and displacement, then each oscillator's peak."""

OFFSET, WEIGHT, AGE, BEFORE, HELD, ROUGHNESS, _U1, _U2, _W1, _W2, _X1, _X2, _V = range(13)
MEMORY = _V + 2 * _OSCILLATORS
"""The length of a channel's state, whose entries are named above."""

SETTLING_S, _OFFSET_MEMORY_S = 2.0, 60.0
"""A channel's first seconds give its offset, which then follows a running mean of this length."""
_SPIKE_STEPS, _SPIKE_RETURN = 50.0, 0.1
"""A lone spike jumps by this many usual steps, and comes back to within this share of the jump."""
_SPIKE_RESOLUTIONS = 8.0
"""It also jumps by this many steps of the sensor's resolution: coarse counts flicker by less."""
_TINY = 1e-12
"""Added to the input, since filters that decay to subnormal numbers run a hundred times slower."""


@compiled
def _clean(samples: Floats, rate: float, resolution: float, s: Floats, out: Floats) -> int:
    """Take off the offset and lone spikes, one sample late. Gives the number of spikes."""
    offset, weight, before, held, rough = s[OFFSET], s[WEIGHT], s[BEFORE], s[HELD], s[ROUGHNESS]
    spikes = 0
    for i in range(len(samples)):
        step = abs(held - before)
        is_jump = step > max(_SPIKE_STEPS * rough, _SPIKE_RESOLUTIONS * resolution)
        if is_jump and abs(samples[i] - before) < _SPIKE_RETURN * step:
            held, step, spikes = before, rough, spikes + 1
        rough += (step + _TINY - rough) * (2 / rate)
        weight = min(weight + 1, _OFFSET_MEMORY_S * rate)
        out[i] = held - offset
        offset += out[i] * (1 / weight)
        before, held = held, samples[i]
    s[OFFSET], s[WEIGHT], s[BEFORE], s[HELD], s[ROUGHNESS] = offset, weight, before, held, rough
    return spikes


@compiled
def _integrate(x: Floats, rate: float, c: Floats, s: Floats, peak: Floats) -> None:
    """Raise `peak` by acceleration `x`, and fade `x` in if the filters have just started.

    The two integrations cancel two of the high-pass's zeros, so nothing can drift.
    """
    u1, u2, w1, w2, settling = s[_U1], s[_U2], s[_W1], s[_W2], SETTLING_S * rate
    a = v = d = 0.0
    for i in range(len(x)):
        a = max(a, abs(x[i]))
        if s[AGE] < settling:
            x[i] *= math.sin(math.pi / 2 * s[AGE] / settling) ** 2
            s[AGE] += 1
        x[i] += _TINY
        u = c[0, 0] * x[i] + c[0, 2] * u2 + c[0, 1] * u1
        w = c[1, 0] * (u - 2 * u1 + u2 + _TINY) + c[1, 2] * w2 + c[1, 1] * w1
        v, d = max(v, abs(w - w2)), max(d, abs(w + 2 * w1 + w2))
        u1, u2, w1, w2 = u, u1, w, w1
    s[_U1], s[_U2], s[_W1], s[_W2] = u1, u2, w1, w2
    peak[PGA], peak[PGV], peak[PGD] = a, v / (2 * rate), d / (2 * rate) ** 2


@compiled
def _oscillate(x: Floats, c: Floats, s: Floats, peak: Floats) -> None:
    """Drive SI's oscillators with acceleration `x`, and raise their peak velocities."""
    v1, v2, top = s[_V : _V + _OSCILLATORS], s[_V + _OSCILLATORS :], peak[SI:]
    x1, x2 = s[_X1], s[_X2]
    for x0 in x:
        for j in range(len(v1)):
            v = c[2, j] * x0 + c[3, j] * x1 + c[4, j] * x2 + c[1, j] * v2[j] + c[0, j] * v1[j]
            v1[j], v2[j], top[j] = v, v1[j], max(top[j], abs(v))
        x1, x2 = x0, x1
    s[_X1], s[_X2] = x1, x2


@vectorised
def weigh(x: Floats, taps: Floats, history: Floats, power: Floats, first: int) -> None:
    """Put the squares of the intensity filter's output in `power`, from `first` (if not < 0)."""
    joined = np.empty(len(history) + len(x), np.float32)
    for i in range(len(history)):
        joined[i] = history[i]
    for i in range(len(x)):
        joined[len(history) + i] = x[i]
    for i in range(max(-first, 0), len(x)):
        total, window = np.float32(0), joined[i + 1 :]
        for j in range(len(taps)):
            total += taps[j] * window[j]
        power[first + i] = total * total
    for i in range(len(history)):
        history[i] = joined[len(x) + i]


@compiled
def advance(
    samples: Floats,
    number: int,
    rate: float,
    resolution: float,
    high_pass: Floats,
    oscillators: Floats,
    taps: Floats,
    memory: Floats,
    history: Floats,
    peaks: Floats,
    power: Floats,
    first: int,
) -> tuple[float, int]:
    """Run one channel's samples, the first of that `number`, into its (slots, peaks) array.

    A vertical channel has no `oscillators`. Gives the peak, and the number of spikes.
    """
    x, peak = np.empty(len(samples)), np.zeros(PEAKS)
    spikes = _clean(samples, rate, resolution, memory, x)
    second, start, largest = round(rate), 0, 0.0
    while start < len(x):
        whole, part = divmod(number + start, second)
        stop = min(start + second - part, len(x))
        peak[:] = 0
        _integrate(x[start:stop], rate, high_pass, memory, peak)
        if oscillators.size:
            _oscillate(x[start:stop], oscillators, memory, peak)
        if not part:
            peaks[whole % SECONDS] = 0
        for slot in (whole % SECONDS, EVENT, RECORD):
            for j in range(PEAKS):
                peaks[slot, j] = max(peaks[slot, j], peak[j])
        start, largest = stop, max(largest, peak[PGA])
    weigh(x, taps, history, power, first)
    return largest, spikes


@compiled
def rank(power: Floats, count: int, end: int, number: int, second: int, tops: Floats) -> None:
    """Move the first `count` of (3, samples) `power` into the slots' greatest squared lengths.

    `tops` is (slots, 0.3 s of samples), each row a heap with its least value first.
    """
    whole, part = divmod(number, second)
    for i in range(count):
        if not part:
            tops[whole % SECONDS] = 0
        total = power[0, i] + power[1, i] + power[2, i]
        for slot in (whole % SECONDS, EVENT, RECORD):
            if total > tops[slot, 0]:
                _replace_least(tops, slot, total)
        whole, part = (whole, part + 1) if part + 1 < second else (whole + 1, 0)
    for axis in range(3):
        for i in range(end):
            power[axis, i] = power[axis, i + count] if i + count < end else 0


@compiled
def _replace_least(heaps: Floats, row: int, value: float) -> None:
    i, child, size = 0, 1, heaps.shape[1]
    while child < size:
        child += child + 1 < size and heaps[row, child + 1] < heaps[row, child]
        if heaps[row, child] >= value:
            break
        heaps[row, i] = heaps[row, child]
        i, child = child, 2 * child + 1
    heaps[row, i] = value


@compiled
def read(peaks: Floats, tops: Floats, slots: Ints, axes: int, out: Floats) -> None:
    """The five measures over `slots`, from the horizontals whose bits are set in `axes`."""
    top, out[:] = np.empty(PEAKS, np.float32), 0
    for axis in range(2):
        if axes >> axis & 1:
            top[:] = 0
            for slot in slots:
                row = peaks[axis, slot]
                for j in range(PEAKS):
                    top[j] = max(top[j], row[j])
            si = 0.0
            for j in range(_OSCILLATORS):
                si += _PERIOD_WEIGHTS[j] * top[SI + j]
            for j in range(SI):
                out[j] = max(out[j], top[j])
            out[SI] = max(out[SI], si)
    heap = tops[slots[0] : slots[0] + 1].copy()
    for slot in slots[1:]:
        for value in tops[slot]:
            if value > heap[0, 0]:
                _replace_least(heap, 0, value)
    # I = 2 log₁₀(a in gal) + 0.94, and the heap holds a² in SI units.
    out[INTENSITY] = math.log10(heap[0, 0]) + 4.94 if heap[0, 0] > 1e-20 else np.nan
    for j in range(INTENSITY):
        if not out[PGA] > 100 * _TINY:
            out[j] = np.nan
