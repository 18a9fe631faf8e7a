"""The five measures of shaking, and the scale on which each is Gaussian.

Arrays have the measures on their last axis, in the order of `MEASURES`, with NaN where one is
missing. A *level* is the logarithm of PGA, PGV, PGD or SI in SI units, or JMA intensity itself.
"""

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats

MEASURES = ("pga", "pgv", "pgd", "si", "intensity")
PGA, PGV, PGD, SI, INTENSITY = range(len(MEASURES))

GROWTH = np.array([1.0, 1.0, 1.0, 1.0, 0.87])
"""How the levels change when all the motion is scaled by e. Intensity's is 2 / ln 10."""
_TILT = np.array([-1.0, 0.3, 1.5, 0.3, -0.25])
"""How they change when its energy moves to longer periods."""
_OWN_SCATTER = np.array([1.0, 0.8, 1.8, 0.8, 0.6])
"""How much each level varies by itself, relative to that of PGA."""
LEAST = np.array([1e-12, 1e-12, 1e-12, 1e-12, -20.0])
MOST = np.array([100.0, 20.0, 100.0, 30.0, 9.0])
"""The range of possible measures, in SI units. The upper limits lie well above any recording."""


def possible(values: Floats) -> Floats:
    """The (..., 5) measures, with NaN for those out of range, so that each has a logarithm."""
    return np.where((values > LEAST) & (values <= MOST), values, np.nan)


def levels(values: Floats) -> Floats:
    """(..., 5) levels of positive measures."""
    return np.concatenate([np.log(values[..., :INTENSITY]), values[..., INTENSITY:]], axis=-1)


def has_any(values: Floats) -> Bools:
    """(stations,): which of (stations, 5) have at least one measure."""
    return np.asarray(~np.isnan(values).all(axis=1))


def level_covariance(size: float, tilt: float, own: float) -> Floats:
    """(5, 5), from standard deviations of the motion's size, its spectral tilt, and the rest."""
    shared = size**2 * np.outer(GROWTH, GROWTH) + tilt**2 * np.outer(_TILT, _TILT)
    return np.asarray(shared + np.diag((own * _OWN_SCATTER) ** 2))
