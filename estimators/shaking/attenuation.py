"""How shaking falls off with distance from a rupture: the trend, and what is assumed of it.

    level = β₀ + β₁ ln(R / 30 km) + β₂ (R - 30 km) / 100 km + β₃ ln(vs30 / usual vs30)

Positions are plane coordinates in km. Each measure has its own coefficients. Their prior follows
the law for crustal earthquakes of Si and Midorikawa, "New attenuation relationships for peak ground
acceleration and velocity considering effects of fault type and site condition", and gives way after
a few stations.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.shaking.measures import MEASURES, level_covariance

TERMS = 4
_PIVOT_KM = 30.0
"""The distance at which β₀ is the level. Near the stations, it keeps β₀ apart from the slopes."""
_USUAL_MAGNITUDE, _LAW_MAGNITUDES = 6.0, (2.0, 8.3)
"""The magnitude assumed when none is given, and the range within which the law is applied."""
_USUAL_VS30 = 400.0
"""In m/s, a stiff soil. It stands for the stations' soil if none of them gives its own."""
_PRIOR_SLOPES = [
    [-1.1, -1.0, -0.9, -1.0, -0.92],
    [-0.6, -0.4, -0.2, -0.4, -0.45],
    [-0.3, -0.6, -0.6, -0.65, -0.45],
]
"""β₁ (spreading), β₂ (absorption) and β₃ (soil) of each measure. These are rules of thumb."""
_NOISE_LEVELS = [-6.0, -8.5, -8.5, -8.5, -1.0]
"""The prior levels of ground at rest: an accelerometer's noise of about 2.5 mm/s²."""


class Origin(NamedTuple):
    """A hypocentre on the plane, in km, and its magnitude."""

    x: float
    y: float
    depth: float | None = None
    magnitude: float | None = None


def line_distances(lines: Floats, points: Floats) -> Floats:
    """(lines, n) km from (n, 2) points to ruptures, each (x0, y0, x1, y1, depth).

    The depth also stands for the saturation of shaking close to a rupture.
    """
    x0, y0, x1, y1, depth = lines.astype(points.dtype).T[:, :, None]
    east, north, dx, dy = points[:, 0] - x0, points[:, 1] - y0, x1 - x0, y1 - y0
    along = np.clip((east * dx + north * dy) / (dx * dx + dy * dy + 1e-9), 0, 1)
    return np.asarray(np.sqrt((east - along * dx) ** 2 + (north - along * dy) ** 2 + depth**2))


def rupture_distance(lines: Floats, points: Floats) -> Floats:
    """(n,) km: the geometric mean over equally likely ruptures."""
    total = sum(np.log(line_distances(line[None], points)[0]) for line in lines)
    return np.asarray(np.exp(total / len(lines)))


def soil_term(vs30: Floats, stations_vs30: Floats) -> Floats:
    """ln(vs30 / usual vs30), and 0 for NaN. The usual one is the stations' geometric mean."""
    known = stations_vs30[~np.isnan(stations_vs30)]
    usual = float(np.exp(np.mean(np.log(known)))) if len(known) else _USUAL_VS30
    return np.asarray(np.log(np.where(np.isnan(vs30), usual, vs30) / usual))


def terms(distance: Floats, soil: Floats | float = 0.0) -> Floats:
    """The trend's (..., 4) covariates, at distances in km. `soil` is from `soil_term`."""
    columns = np.ones((*distance.shape, TERMS), distance.dtype)
    columns[..., 1] = np.log(distance / _PIVOT_KM)
    columns[..., 2] = (distance - _PIVOT_KM) / 100
    columns[..., 3] = soil
    return columns


@dataclass(frozen=True)
class Trend:
    """The coefficients' Gaussian distribution: a (5, 4) `mean` and a (20, 20) `covariance`."""

    mean: Floats
    covariance: Floats

    def given(self, design: Floats, values: Floats) -> "Trend":
        """The posterior, if (n,) values are (n, 20) `design` times β, plus unit white noise."""
        precision = np.linalg.inv(self.covariance)
        covariance = np.linalg.inv(precision + design.T @ design)
        mean = covariance @ (precision @ self.mean.ravel() + design.T @ values)
        return Trend(mean.reshape(self.mean.shape), covariance)

    def variance(self, covariates: Floats, measure: int) -> Floats:
        """(n,) variances of one measure's trend at (n, 4) covariates."""
        own = slice(measure * TERMS, (measure + 1) * TERMS)
        h = covariates.T
        return np.asarray(np.sum(self.covariance[own, own].astype(h.dtype) @ h * h, axis=0))

    def error_variance(self, design: Floats) -> Floats:
        """(...) variances of (..., 20) `design` times the coefficients."""
        flat = design.reshape(-1, design.shape[-1])
        return np.asarray(np.vecdot(flat @ self.covariance, flat)).reshape(design.shape[:-1])


def prior_trend(origin: Origin | None) -> Trend:
    """The trend before any reading. It is vaguer with no hypocentre, or no magnitude."""
    located, magnitude = origin is not None, origin.magnitude if origin else None
    m = _USUAL_MAGNITUDE if magnitude is None else float(np.clip(magnitude, *_LAW_MAGNITUDES))
    size = 10 ** (m / 2)
    # The law at the pivot for a depth of 10 km, in SI units; PGV is raised from rock to usual soil.
    pga = math.log(10) * (0.50 * m - 1.44) - math.log(_PIVOT_KM + 0.0055 * size)
    pgv = math.log(10) * (0.58 * m - 3.2) - math.log(_PIVOT_KM + 0.0028 * size)
    pgv += 0.35 * (min(m, 7.0) - 6)  # The law holds for large events; small ones are sharper.
    # The law has no PGD, SI or intensity. These are rules of thumb.
    pgd = pgv + math.log(0.15) + 0.7 * (m - 6)
    mean = [[pga, pgv, pgd, pgv + 0.05, 0.435 * (pga + pgv) + 5.25], *_PRIOR_SLOPES]
    # The uncertainty of β₀ to β₃.
    spreads = [
        level_covariance(2.5, 0.6, 0.2) if magnitude is None else level_covariance(1.1, 0.4, 0.2),
        level_covariance(0.45 if located else 0.8, 0.15, 0.08),
        level_covariance(0.35 if located else 0.5, 0.15, 0.05),
        level_covariance(0.2, 0.12, 0.08),
    ]
    return _independent_terms(np.transpose(mean), spreads)


def flat_trend() -> Trend:
    """For ground at rest, where there is no source and the measures are the sensors' noise."""
    mean = np.zeros((len(MEASURES), TERMS))
    mean[:, 0] = _NOISE_LEVELS
    fixed = 1e-10 * np.eye(len(MEASURES))
    return _independent_terms(mean, [level_covariance(3.0, 1.0, 0.5), fixed, fixed, fixed])


def _independent_terms(mean: Floats, spreads: list[Floats]) -> Trend:
    covariance = np.einsum("tkl,tu->ktlu", np.array(spreads), np.eye(TERMS))
    return Trend(mean, covariance.reshape(mean.size, mean.size))
