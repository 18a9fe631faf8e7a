"""How far estimates lie from readings, and whether their stated uncertainty is honest.

The continuous ranked probability score (CRPS) is the integral of (F(x) - [x ≥ observed])² for a
predicted distribution F. It has the readings' unit, and with no spread it is the absolute error.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fieldcast.estimators.arrays import Floats

Z95 = 1.6448536269514722
"""A Gaussian's 95% quantile, in standard deviations. All our intervals run from 5% to 95%."""

_HALF_CRPS_AT_CENTRE = (math.sqrt(2) - 1) / (2 * math.sqrt(math.pi))
"""Half the CRPS of a standard Gaussian for a reading at its mean."""
_ROUNDING = 1e-9
"""A reading this close to its interval, in its own unit, is outside only by rounding."""


def mean_error(observed: ArrayLike, estimate: ArrayLike) -> float:
    """Positive where estimates are too high."""
    return float(np.mean(np.subtract(estimate, observed, dtype=float)))


def rmse(observed: ArrayLike, estimate: ArrayLike) -> float:
    """The root mean square error."""
    return float(np.sqrt(np.mean(np.subtract(estimate, observed, dtype=float) ** 2)))


def coverage(observed: ArrayLike, low: ArrayLike, high: ArrayLike) -> float:
    """The share of readings inside their intervals, ends included."""
    value = np.asarray(observed, float)
    above = value + _ROUNDING >= np.asarray(low)
    return float(np.mean(above & (value - _ROUNDING <= np.asarray(high))))


def crps(observed: ArrayLike, mean: ArrayLike, std: ArrayLike) -> Floats:
    """Each reading's CRPS under a Gaussian; `std` may be 0."""
    error, spread = np.abs(np.subtract(observed, mean, dtype=float)), np.asarray(std, float)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = np.where(spread == 0, np.inf, error / spread)
        density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return np.asarray(error * (2 * ndtr(z) - 1) + spread * (2 * density - 1 / math.sqrt(math.pi)))


def crps_of_quantiles(
    observed: ArrayLike, q05: ArrayLike, median: ArrayLike, q95: ArrayLike
) -> Floats:
    """Each reading's CRPS under two half Gaussians that meet at the median.

    The halves pass through `q05` and `q95`, so a skewed interval is scored as skewed.
    """
    below = np.maximum(np.subtract(median, q05, dtype=float), 0) / Z95
    above = np.maximum(np.subtract(q95, median, dtype=float), 0) / Z95
    high = np.greater_equal(observed, median)
    near, far = np.where(high, above, below), np.where(high, below, above)
    return np.asarray(crps(observed, median, near) + _HALF_CRPS_AT_CENTRE * (far - near))
