"""Wave fields given by their cross-spectra: coherence that depends on frequency, and wave passage.

Each is a valid covariance by construction, and is called as `field(offsets, lags)`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats, Ints

Complexes = NDArray[np.complexfloating[Any, Any]]

_LOWEST_HZ = 0.1
"""Below this the coherence length stops growing, so distant places stay unrelated. A judgement."""
_LONGEST_PASSAGE = 2048
"""The longest travel time that is allowed for, in samples. It bounds the size of the FFT."""


class WaveField(ABC):
    """A covariance in space and time, given by a spectrum, a coherency and a slowness.

    `power` is the spectrum at even steps from 0 to the Nyquist frequency, both included, and has
    the variance as its mean. `slowness` is (2,), in samples per metre.
    """

    power: Floats
    slowness: Floats

    @abstractmethod
    def coherency(self, offsets: Floats) -> Complexes:
        """(frequencies, p) at (p, 2) offsets, once the records are aligned for the passage."""

    def __call__(self, offsets: Floats, lags: Ints) -> Floats:
        """(p, L) `E[u(x, k) u(x + offset, k + lag)]`, with lags in samples."""
        offsets = in_plane(offsets)
        delays = offsets @ self.slowness
        reach = np.abs(lags).max() + min(np.abs(delays).max(), _LONGEST_PASSAGE)
        steps = len(self.power) - 1
        # A period of twice the reach and more, so that no lag wraps round onto a peak.
        finer = 2 ** math.ceil(math.log2(1 + (reach + 1) / steps))
        coarse = (self.power[:, None] * self.coherency(offsets)).T
        between = coarse[:, :-1, None] + np.diff(coarse)[..., None] * (np.arange(finer) / finer)
        spectra = np.hstack([between.reshape(len(offsets), -1), coarse[:, -1:]])
        if delays.any():
            spectra *= np.exp(-1j * np.outer(delays, np.linspace(0, np.pi, spectra.shape[1])))
        return np.fft.irfft(spectra)[:, lags]


def in_plane(points: Floats) -> Floats:
    """Positions as (n, 2). Those along a line are taken to run east."""
    if points.shape[1] > 2:
        raise ValueError(f"a wave field has 1 or 2 coordinates a position, not {points.shape[1]}")
    return points if points.shape[1] == 2 else np.pad(points, ((0, 0), (0, 1)))


class TravellingWave(WaveField):
    """One wave train, of coherence `exp(-d · f / (coherence_m · 1 Hz))`.

    It comes from `azimuth_deg` clockwise from north, with x east and y north in metres, and
    crosses the ground at `velocity_m_s`. `power` is its spectrum at even steps from 0 to
    `rate_hz / 2`, both included, and has the variance as its mean.
    """

    def __init__(
        self,
        power: Floats,
        rate_hz: float,
        coherence_m: float,
        velocity_m_s: float = math.inf,
        azimuth_deg: float = 0.0,
    ) -> None:
        self.power = checks.finite("power", power)
        if self.power.ndim != 1 or len(self.power) < 2 or self.power.min() < 0 or not any(power):
            raise ValueError("power must be two or more values, none negative and not all 0")
        if not velocity_m_s > 0:
            raise ValueError(f"velocity_m_s must be positive, not {velocity_m_s}")
        hertz = np.linspace(0, checks.positive("rate_hz", rate_hz) / 2, len(self.power))
        self._decay = np.maximum(hertz, _LOWEST_HZ) / checks.positive("coherence_m", coherence_m)
        azimuth = math.radians(checks.finite("azimuth_deg", azimuth_deg).item())
        self.slowness = -rate_hz / velocity_m_s * np.array([math.sin(azimuth), math.cos(azimuth)])

    def coherency(self, offsets: Floats) -> Complexes:
        return np.asarray(np.exp(-np.outer(self._decay, np.hypot(*offsets.T))), complex)


@dataclass(frozen=True, eq=False)
class WaveMixture(WaveField):
    """At each frequency, wave trains `exp(-(d / length)² - i k·offset)` and an incoherent rest.

    `trains` is (K, 3): length, then the wavenumber k. `shares` is (frequencies, K), each row
    summing to 1 or less.
    """

    power: Floats
    slowness: Floats
    trains: Floats
    shares: Floats

    def coherency(self, offsets: Floats) -> Complexes:
        live = self.shares.any(axis=1)
        coherency = np.zeros((len(self.shares), len(offsets)), np.complex128)
        parts = train_coherency(self.trains, offsets).view(float)
        coherency[live] = (self.shares[live].astype(float) @ parts).view(complex)
        coherency[:, ~offsets.any(axis=1)] = 1
        return np.asarray(coherency)


def train_coherency(trains: Floats, offsets: Floats) -> Complexes:
    """(K, p) the coherency of each wave train at each offset."""
    # Single precision is several times faster, and its error is far below the incoherent share.
    # The cap keeps clear of subnormal numbers, which are slow.
    squares = np.minimum((offsets**2).sum(axis=1) / trains[:, :1] ** 2, 40).astype(np.float32)
    size, phase = np.exp(-squares), (trains[:, 1:] @ offsets.T).astype(np.float32)
    parts = np.stack([size * np.cos(phase), -size * np.sin(phase)], axis=-1, dtype=float)
    return parts.view(complex)[..., 0]
