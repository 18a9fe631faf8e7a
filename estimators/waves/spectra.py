"""What an array's records show: their spectrum, cross-spectra and the passage of their waves.

Records are (n, samples) of mean 0, NaN where missing. Frequencies are in cycles per sample.
The constants are judgements.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.waves.fields import Complexes

_SEGMENT_PERIODS, _SEGMENT_SAMPLES = 10, (256, 1024)
"""A Welch segment holds this many typical periods, within these limits of length."""
_SEARCH_STEPS = 24
"""The most steps to each side of 0 in the coarse search for a slowness."""
_SLOWNESS_PENALTY = 1e-3
"""The correlation taken off the slowest wave searched. Of equally good waves, as across a line of
stations, this picks the fastest."""


def normalised(records: Floats) -> Floats:
    """Each record at a mean square of 1, so that no station's gain or site outweighs the rest.

    Gaps become 0. That understates coherence by the share that is missing, which is the safe side.
    """
    filled = np.where(np.isnan(records), 0.0, records.astype(float))
    level = np.sqrt(np.mean(filled**2, axis=1, keepdims=True))
    return np.asarray(filled / np.where(level > 0, level, 1))


def frequency_below(power: Floats, share: float) -> float:
    """The frequency below which this share of a spectrum's power lies; never 0."""
    index = int(np.searchsorted(np.cumsum(power), share * power.sum()))
    return max(index, 1) / (2 * (len(power) - 1))


def segment_length(records: Floats) -> int:
    """The length of a Welch segment: a power of two, and at most half of the records."""
    power = (np.abs(fft.rfft(records[:, -4096:].astype(np.float32), 4096)) ** 2).sum(axis=0)
    wanted = np.clip(_SEGMENT_PERIODS / frequency_below(power, 0.5), *_SEGMENT_SAMPLES)
    return int(2 ** max(min(round(math.log2(wanted)), int(math.log2(records.shape[1] / 2))), 2))


def cross_spectra(records: Floats, length: int, delays: Floats, memory: float) -> Complexes:
    """(length / 2 + 1, n, n) `E[conj(U_a) U_b]` by Welch's method, with no NaN in `records`.

    Each record is first advanced by its delay. A segment `memory` samples old counts 1/e as much
    as the newest.
    """
    whole = np.rint(delays - delays.min()).astype(int)
    usable = records.shape[1] - whole.max()
    aligned = np.zeros((len(records), max(usable, length)), np.float32)
    for row, record, shift in zip(aligned, records, whole, strict=True):
        row[: max(usable, 0)] = record[shift : shift + max(usable, 0)]
    segments = sliding_window_view(aligned, length, axis=1)[:, :: -length // 2]
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    weights = np.exp(-np.arange(segments.shape[1]) * length / 2 / memory)
    weights /= weights.sum() * (window @ window)
    tapers = (np.sqrt(weights)[:, None] * window).astype(np.float32)
    u = np.ascontiguousarray(fft.rfft(segments * tapers).transpose(2, 0, 1))
    spectra = u.conj() @ u.transpose(0, 2, 1)
    turn = np.exp(1j * np.outer(np.linspace(0, np.pi, len(u)), delays - whole))
    return np.asarray(spectra * turn.conj()[:, :, None] * turn[:, None, :])


def best_slowness(points: Floats, records: Floats, longest: int) -> tuple[Floats, float]:
    """The slowness that best aligns normalised records, and the mean correlation that it gains.

    Slowness is (2,), in samples per metre. A wave may take `longest` samples to cross the array.
    """
    a, b = np.triu_indices(len(points), 1)
    offsets = points[b] - points[a]
    aperture = np.hypot(*offsets.T).max()
    longest = min(longest, records.shape[1] // 4)
    u = fft.rfft(records.astype(np.float32), fft.next_fast_len(records.shape[1], True))
    correlations = fft.irfft(u[a].conj() * u[b]) / records.shape[1]
    quarter_period = 0.25 / frequency_below((np.abs(u) ** 2).sum(axis=0), 0.5)

    def beam(slowness: Floats) -> Floats:
        delays = np.clip(slowness @ offsets.T, -longest, longest)
        below, pair = np.floor(delays).astype(int), np.arange(len(a))
        low, high = correlations[pair, below], correlations[pair, below + 1]
        penalty = _SLOWNESS_PENALTY * np.hypot(*slowness.T) * aperture / max(longest, 1)
        return np.asarray((low + (high - low) * (delays - below)).mean(axis=1) - penalty)

    best = np.zeros(2)
    steps = min(math.ceil(longest / quarter_period) + 1, _SEARCH_STEPS)
    step = longest / steps / aperture
    for count in (steps, 4, 4):
        axis = step * np.arange(-count, count + 1)
        grid = best + np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        best, step = grid[beam(grid).argmax()], step / 4
    return best, float(beam(best[None])[0] - beam(np.zeros((1, 2)))[0])
