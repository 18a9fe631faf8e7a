"""What is known of a storm before any gauge reads it, and its fit to past storms by their moments.

Times are hours from the storm's start, and places are in km.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.covariance import Covariance, Exponential, Gaussian, distances

_WET_MM_H, _DRY_SPELL_H = 0.1, 6
"""A storm ends once the gauges' mean rate has been under this for this long. A judgement."""
_LEAST_MM, _STORMS = 5, 30
"""The prior is fitted to storms of at least this depth, the deepest so many. A judgement."""


@dataclass(frozen=True)
class StormPrior:
    """The mean and covariance of Rodriguez-Iturbe and Eagleson's storm.

    Cells are born at a rate that falls as exp(-βt), and each fades as exp(-αt).
    For the rain rate in mm/h, with t₁ ≥ t₂ and α ≠ β ≠ 2α:

        mean       = depth · αβ/(α-β) · (exp(-βt) - exp(-αt))
        covariance = variance · β/(2α-β) · exp(-α(t₁-t₂)) · (exp(-βt₂) - exp(-2αt₂)) · correlation
    """

    depth_mm: float
    variance: float
    alpha: float
    beta: float
    correlation: Covariance

    @classmethod
    def of_cells(
        cls,
        intensity_mm_h: float = 60.0,
        cells_per_km2: float = 0.016,
        cell_km2: float = 30.0,
        alpha: float = 1.5,
        beta: float = 0.396,
    ) -> Self:
        """Gaussian cells of area 2πD² and exponential peak. The defaults are Takasao et al.'s."""
        cover = cells_per_km2 * cell_km2
        spread = Gaussian(scale=2 * math.sqrt(cell_km2 / (2 * math.pi)))
        return cls(intensity_mm_h * cover / alpha, intensity_mm_h**2 * cover, alpha, beta, spread)

    def mean(self, time: ArrayLike) -> Floats:
        a, b, t = self.alpha, self.beta, np.maximum(time, 0.0)
        rate: Floats = self.depth_mm * a * b / (a - b) * (np.exp(-b * t) - np.exp(-a * t))
        return rate

    def covariance(self, time: ArrayLike, other: ArrayLike) -> Floats:
        """Between two times at one place. The times broadcast."""
        a, b, first = self.alpha, self.beta, np.maximum(np.minimum(time, other), 0.0)
        born = self.variance * b / (2 * a - b) * (np.exp(-b * first) - np.exp(-2 * a * first))
        covariance: Floats = born * np.exp(-a * np.abs(np.subtract(time, other)))
        return covariance


def largest_storms(rates: Floats, step_h: float) -> list[Floats]:
    """The stretches of `rates`, (steps, gauges) in mm/h with NaN for none, that hold a storm."""
    mean = np.nansum(rates, axis=1) / np.maximum(np.isfinite(rates).sum(axis=1), 1)
    wet = np.flatnonzero(mean >= _WET_MM_H)
    runs = np.split(wet, np.flatnonzero(np.diff(wet) > max(_DRY_SPELL_H / step_h, 1)) + 1)
    depths = np.array([mean[run].sum() * step_h for run in runs])
    largest = [runs[n] for n in np.argsort(-depths)[:_STORMS] if depths[n] >= _LEAST_MM]
    return [rates[run[0] : run[-1] + 1] for run in largest]


def fit_storms(storms: list[Floats], step_h: float, points: Floats) -> StormPrior:
    """The prior with these storms' moments. `points` are the gauges' places in km.

    Correlation in space is exponential, as real rain is rougher than Gaussian cells.
    """
    rates = np.zeros((len(storms), max(map(len, storms)) + 1, len(points)))
    for padded, storm in zip(rates, storms, strict=True):
        padded[: len(storm)] = storm
    time = (np.arange(rates.shape[1]) + 0.5) * step_h
    profile = np.ma.masked_invalid(rates).mean(axis=(0, 2)).filled(0)
    centroid_h = float(time @ profile / profile.sum())
    prior = StormPrior(
        float(profile.sum() * step_h), 1.0, 4 / centroid_h, 4 / 3 / centroid_h, Exponential(1.0)
    )
    # The mean's shape depends on α, which is read from the departures from that mean.
    for _ in range(4):
        departures = rates - prior.mean(time)[:, None]
        square = float(np.nanmean(departures**2))
        decay, kept = _decay(float(np.nanmean(departures[:, 1:] * departures[:, :-1])) / square)
        alpha = decay / step_h
        beta = min(1 / max(centroid_h - 1 / alpha, 1e-9), 0.9 * alpha)
        variance = 2 * alpha * square / kept * len(time) * step_h
        prior = replace(prior, variance=variance, alpha=alpha, beta=beta)
    scale = _range_km(departures.reshape(-1, len(points)), points)
    return replace(prior, correlation=Exponential(scale=scale))


def _decay(correlation: float) -> tuple[float, float]:
    """α times the step, from successive sums' correlation; and the variance that a sum keeps."""
    x = np.geomspace(0.01, 20, 400)
    kept = 2 * (x + np.expm1(-x)) / x**2
    best = np.argmin(np.abs(np.expm1(-x) ** 2 / x**2 / kept - correlation))
    return float(x[best]), float(kept[best])


def _range_km(departures: Floats, points: Floats) -> float:
    known, values = np.isfinite(departures).astype(float), np.nan_to_num(departures)
    power = (values**2).T @ known
    correlation = values.T @ values / (np.sqrt(power * power.T) + 1e-12)
    weight, apart = known.T @ known, distances(points, points)
    scales = np.geomspace(0.5, 500, 120)
    misfit = [np.sum(weight * (np.exp(-apart / scale) - correlation) ** 2) for scale in scales]
    return float(scales[np.argmin(misfit)])
