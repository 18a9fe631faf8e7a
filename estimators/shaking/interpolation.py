"""Carries a posterior from the stations to sites and to a grid, as Gaussian levels."""

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.shaking.attenuation import rupture_distance, terms
from fieldcast.estimators.shaking.coregionalisation import Coregionalisation
from fieldcast.estimators.shaking.local_kriging import COUNT, PointWeights, best_readings, nearest
from fieldcast.estimators.shaking.measures import has_any
from fieldcast.estimators.shaking.posterior import ShakingPosterior
from fieldcast.estimators.shaking.tiles import Tiles

_NEIGHBOURS = 32
"""The stations that a place is cokriged from. Tests hold the result close to dense cokriging."""


class SiteInterpolation:
    """Cokriging at (p, 2) `places` in km, with their (p,) `soil` terms.

    `owners` is the station that each place is, or -1. Such a place has that station's site effect.
    """

    def __init__(self, points: Floats, places: Floats, soil: Floats, owners: Ints) -> None:
        self._points, self._places, self._soil, self._owners = points, places, soil, owners
        # Each station appears twice: clipped for its neighbours, and as it read for its own site.
        twins = np.where(owners < 0, -1, owners + len(points))
        self._weights = PointWeights(np.vstack([points, points]), places, twins)
        self._used: tuple[Coregionalisation, bytes] | None = None

    def __call__(self, posterior: ShakingPosterior) -> Estimate:
        """(5, p) means and variances."""
        present, noise = ~np.isnan(posterior.residuals), posterior.noise
        if self._used != (used := (posterior.covariance, present.tobytes() + noise.tobytes())):
            self._used, readings = used, self._readings(present, present & (noise == 0))
            self._weights.use(posterior.covariance, readings, np.tile(noise.ravel(), 2))
        distance = rupture_distance(posterior.lines, self._places)
        h = terms(distance, self._soil)
        kriged = self._weights.apply(np.vstack([posterior.clipped, posterior.residuals]))
        design = self._weights.trend_design(h, np.vstack([posterior.covariates] * 2))
        variance = posterior.scale * self._weights.variance + posterior.trend.error_variance(design)
        variance = np.maximum(variance.T, 0) + posterior.source_variance(distance)
        return Estimate(posterior.trend_at(distance, h) + kriged.T, variance)

    def _readings(self, present: Bools, exact: Bools) -> Ints:
        stations = nearest(self._places, self._points, np.any(present, axis=1), _NEIGHBOURS)
        readings, owners = best_readings(present, stations), self._owners[:, None, None]
        readings[(owners >= 0) & (readings // COUNT == owners)] += COUNT * len(present)
        for p in np.flatnonzero((self._owners >= 0) & np.any(exact, axis=1)[self._owners]):
            # A station's own readings say much of those it lacks, if set beside its neighbours'.
            owner = self._owners[p]
            around = stations[p][(stations[p] >= 0) & (stations[p] != owner)]
            rows, measures = np.nonzero(exact[around])
            own = COUNT * (owner + len(present)) + np.flatnonzero(exact[owner])
            listed = np.concatenate([own, COUNT * around[rows] + measures])[:_NEIGHBOURS]
            uncensored = exact[owner] | ~present[owner]
            readings[p, uncensored] = -1
            readings[p, uncensored, : len(listed)] = listed
            readings[p, exact[owner], len(own) :] = -1
        return readings


class GridInterpolation:
    """Cokriging at (ny, nx, 2) `cells` in km, each on the usual soil of the stations."""

    def __init__(self, points: Floats, cells: Floats) -> None:
        self._points, self._cells = points, cells.reshape(-1, 2).astype(np.float32, order="F")
        self._tiles = Tiles(points, cells, _NEIGHBOURS)
        self._used: tuple[Coregionalisation, bytes] | None = None
        self._lines: Floats = np.empty(0)
        self._distance: Floats = np.empty(0)
        self._terms: Floats = np.empty(0)

    def __call__(self, posterior: ShakingPosterior) -> Estimate:
        """(5, cells) float32 means and variances."""
        model, present = posterior.covariance, ~np.isnan(posterior.residuals)
        if self._used != (used := (model, present.tobytes() + posterior.noise.tobytes())):
            self._used = used
            stations = nearest(
                self._tiles.centres, self._points, has_any(posterior.residuals), _NEIGHBOURS
            )
            self._tiles.use(model, best_readings(present, stations), posterior.noise.ravel())
        if not np.array_equal(self._lines, posterior.lines):
            self._lines = posterior.lines
            self._distance = rupture_distance(posterior.lines, self._cells)
            self._terms = np.asfortranarray(terms(self._distance))
        mean = self._tiles.apply(posterior.clipped)
        mean += posterior.trend_at(self._distance, self._terms)
        variance = np.array([self._variance(posterior, a) for a in range(COUNT)])
        variance += posterior.source_variance(self._distance)
        return Estimate(mean, variance)

    def _variance(self, posterior: ShakingPosterior, a: int) -> Floats:
        """The trend's part fades where the stations explain the field, as their weights near 1."""
        long, short, site = posterior.covariance.sills[:, a, a].tolist()
        left = long + short - self._tiles.explained[a]
        alone = np.square(left / (long + short))
        from_trend = alone * posterior.trend.variance(self._terms, a)
        from_trend += (1 - alone) * float(posterior.unresolved[a])
        return np.asarray(float(posterior.scale[a]) * (left + site) + from_trend)
