"""The covariances of rain, of radar and between the two, fitted to one hour.

Three exponentials fitted apart need not make a valid whole. These share one range, which makes
them valid whenever their correlation is below 1. The radar has the cells to show that range. The
gauges then only have to say how much of the radar's pattern is real, and how much it misses.
The constants are judgements, made with the three rain recordings of docs/accuracy.md in view.
"""

import math
from dataclasses import dataclass

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.merging.scene import Scene

_LAGS_M = np.array([1, 2, 3, 5, 7, 10, 14, 20]) * 1000.0
_RANGES_M = np.geomspace(2000, 100_000, 40)
"""The lags at which the radar's variogram is measured, and the ranges that are tried on it."""
_MIN_LAGS = 3
"""With wet pairs at fewer lags than this, the variogram is the prior's."""
_ANCHORS = 2000
"""Cells from which the radar's variogram is measured."""
_PARTNERS = 8
"""The nearest gauges that each gauge is compared with."""
_PRIOR_GAUGES = 8
"""With this many gauges under the echo, they and the prior count alike."""
_PRIOR_CORRELATION = 0.6
_PRIOR_RANGE_M = 10_000.0
"""The correlation of rain with radar, and their range, where the hour shows neither."""
_MAX_CORRELATION = 0.95
_MIN_SILL = 1e-3
"""Limits that keep the cokriging systems regular. The sill is in (mm/h)²."""


@dataclass(frozen=True, slots=True)
class RainRadarCovariance:
    """Covariances of rain and radar: each is a sill in (mm/h)² times exp(-distance / range_m)."""

    rain: float
    cross: float
    radar: float
    range_m: float

    def __post_init__(self) -> None:
        positive = min(self.rain, self.radar, self.range_m) > 0
        if not (positive and self.cross**2 < self.rain * self.radar):
            raise ValueError("sills and range must be positive, with cross² below rain × radar")


def fit_coregionalisation(hour: Scene) -> RainRadarCovariance:
    """Fit to the cells that the radar sees wet, as only those are simulated."""
    sill, range_m = _fit_radar(hour)
    rain, cross, radar = _sills_at_gauges(hour, range_m)
    correlation = min(max(cross / math.sqrt(rain * radar), 0.0), _MAX_CORRELATION)
    rain_sill = sill * rain / radar
    return RainRadarCovariance(rain_sill, correlation * math.sqrt(rain_sill * sill), sill, range_m)


def _fit_radar(hour: Scene) -> tuple[float, float]:
    """Sill and range of the radar's variogram along rows and columns, by least squares."""
    wet = np.flatnonzero(hour.radar > 0)
    anchors = np.column_stack(np.unravel_index(wet[:: len(wet) // _ANCHORS + 1], hour.radar.shape))
    steps = np.maximum(np.rint(_LAGS_M[:, None] / hour.cell_m), 1).astype(int)
    offsets = np.unique(np.concatenate([steps * [1, 0], steps * [0, 1]]), axis=0)
    others = hour.radar_at(anchors[:, None] + offsets)
    halves = np.where(others > 0, others - hour.radar_at(anchors)[:, None], 0) ** 2 / 2
    pairs = np.count_nonzero(others > 0, axis=0)
    if np.count_nonzero(pairs) < _MIN_LAGS or not halves.any():
        return 1.0, _PRIOR_RANGE_M
    variogram = halves.sum(axis=0) / np.maximum(pairs, 1)
    shapes = -np.expm1(-np.hypot(*hour.points(offsets).T) / _RANGES_M[:, None])
    weights = pairs / shapes.mean(axis=0) ** 2  # Relative errors: short lags decide the weights.
    sills = (weights * shapes) @ variogram / (shapes**2 @ weights)
    best = np.argmin((sills[:, None] * shapes - variogram) ** 2 @ weights)
    return max(float(sills[best]), _MIN_SILL), float(_RANGES_M[best])


def _sills_at_gauges(hour: Scene, range_m: float) -> Floats:
    """Rain, cross and radar sills from the differences between gauges, and between their cells.

    A map kriged from the gauges would be far smoother than rain, and members as much too alike.
    """
    under_echo = hour.keeping(hour.radar_at(hour.cells) > 0)
    distances, partners = under_echo.nearest_gauges(under_echo.cells, _PARTNERS + 1)
    distances, partners = distances[:, 1:], partners[:, 1:]
    values = np.stack([under_echo.gauges, hour.radar_at(under_echo.cells)])
    g, r = (values[:, :, None] - values[:, partners]) / np.sqrt(-2 * np.expm1(-distances / range_m))
    seen = np.array([np.sum(g * g), np.sum(g * r), np.sum(r * r)]) / max(g.size, 1)
    prior = max((seen[0] + seen[2]) / 2, _MIN_SILL) * np.array([1, _PRIOR_CORRELATION, 1])
    trust = len(g) / (len(g) + _PRIOR_GAUGES)
    return np.asarray(trust * seen + (1 - trust) * prior)
