"""The trend and the residuals that a network's readings imply, made robust to wrong stations."""

from dataclasses import dataclass

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints, State
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.shaking.attenuation import (
    Origin,
    Trend,
    prior_trend,
    rupture_distance,
    terms,
)
from fieldcast.estimators.shaking.coregionalisation import (
    MOST_READINGS,
    PRIOR,
    Coregionalisation,
    fit_coregionalisation,
)
from fieldcast.estimators.shaking.local_kriging import (
    COUNT,
    PointWeights,
    best_readings,
    nearest,
    others,
)
from fieldcast.estimators.shaking.measures import has_any
from fieldcast.estimators.shaking.rupture import first_guess, fit_rupture
from fieldcast.estimators.shaking.tiles import Tiles

_NEIGHBOURS = 16
_CLIP = (-2.0, 4.0)
"""In standard deviations about the neighbours' prediction. Faulty sensors mostly read low, and a
high reading may be the one that matters."""
_STEEPEST = 1.5
"""The most that the trend rises, by ln(distance), inside the nearest station."""
_UNLOCATED_SLOPE, _MOST_UNLOCATED = 1.3, 1.5
"""A level's standard deviation by ln(distance) past the farthest station, and its limit."""
_PRIOR_STATIONS = 6.0
"""The weight of the model's own variance, against the scatter that the stations show."""
_PRIOR_SCALE = 1.5
"""Above 1, since the variances are themselves uncertain while stations are few."""


@dataclass(frozen=True, eq=False)
class Model:
    """What a refit finds. With no `lines`, the source is taken to be a point."""

    covariance: Coregionalisation = PRIOR
    lines: Floats | None = None

    def save(self) -> State:
        covariance = self.covariance
        return {"metric": covariance.metric, "sills": covariance.sills, "lines": self.lines}

    @classmethod
    def restored(cls, state: State) -> "Model":
        return cls(Coregionalisation(state["metric"], state["sills"]), state["lines"])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Arrays are (stations, 5) levels, or (5,) by measure."""

    covariance: Coregionalisation
    lines: Floats
    trend: Trend
    span_km: tuple[float, float]
    """Of the stations from the rupture."""
    covariates: Floats
    """(stations, 4), of the trend."""
    residuals: Floats
    clipped: Floats
    """The residuals, with outliers drawn in."""
    predicted: Floats
    """Each station's level from its neighbours alone, with `predicted_variance`."""
    predicted_variance: Floats
    scale: Floats
    """Multiplies the model's variances, so that intervals hold 90% of those predictions."""
    unresolved: Floats
    """The variance that the trend adds even among the stations, as for a measure none reports."""
    guessed: bool
    """Whether there is a source, and no hypocentre to say where."""

    def trend_at(self, distance: Floats, covariates: Floats) -> Floats:
        """(5, places) levels. Beyond the stations' span, a fitted curve is not let run away."""
        mean = self.trend.mean.astype(covariates.dtype)
        levels, within = mean @ covariates.T, np.clip(distance, *self.span_km)
        if len(out := np.flatnonzero(within != distance)):
            edge = mean @ terms(within[out], covariates[out, -1]).T
            rise = _STEEPEST * np.maximum(np.log(within[out] / distance[out]), 0)
            levels[:, out] = np.minimum(levels[:, out], edge + rise)
        return levels

    def source_variance(self, distance: Floats) -> Floats | float:
        """(places,) to add to every level's. A guessed source is put near the stations, and shaking
        falls off beyond them only if that is right."""
        if not self.guessed or distance.max() <= self.span_km[1]:
            return 0.0
        beyond = np.log(distance / self.span_km[1])
        return np.asarray(np.clip(_UNLOCATED_SLOPE * beyond, 0, _MOST_UNLOCATED) ** 2)


class Stations:
    """(n, 2) `points` in km, and their (n,) `soil`. It keeps weights from one solve to the next."""

    def __init__(self, points: Floats, soil: Floats) -> None:
        self.points, self.soil = points, soil
        nobody = np.full(len(points), -1)
        self._apart = PointWeights(points, points, nobody)
        self._in_turn = PointWeights(points, points, nobody)
        self._ranks = np.random.default_rng(0).permutation(len(points))
        self._used: tuple[Coregionalisation, bytes] | None = None

    def solve(
        self,
        levels: Floats,
        model: Model,
        origin: Origin | None = None,
        prior: Trend | None = None,
        firm: Bools | bool = False,
    ) -> Posterior:
        """`levels` is (n, 5), with at least one reading. `firm` stations are never clipped."""
        present, used = ~np.isnan(levels), has_any(levels)
        self._use(model.covariance, present, used)
        guessed, prior = origin is None and prior is None, prior or prior_trend(origin)
        lines = model.lines
        if lines is None:
            lines = first_guess(self.points[used], self.strength(levels[used], used), origin)
        distance = rupture_distance(lines, self.points)
        h = terms(distance, self.soil)

        # Generalised least squares, by predicting the stations in turn (Vecchia's approximation).
        spread = np.sqrt(self._in_turn.variance)
        white = (self._in_turn.unmet(h, h) / spread[..., None])[present]
        deviation, y = np.sqrt(self._apart.variance), levels
        scale: Floats = np.ones(COUNT)
        loose = ~np.broadcast_to(firm, used.shape)[:, None] & (used.sum() > 4)
        for _ in range(3):
            innovations = ((y - self._in_turn.apply(y)) / spread)[present]
            worth = np.broadcast_to(scale**-0.5, y.shape)[present]
            trend = prior.given(white * worth[:, None], innovations * worth)
            mean = h @ trend.mean.T
            predicted = mean + self._apart.apply(y - mean)
            errors = (levels - predicted) / deviation
            scale = _scale(errors, 0.9, 1.645, _PRIOR_SCALE)
            usual = np.sqrt(_scale(errors, 0.5, 0.6745, 1.0))
            clipped = predicted + deviation * np.clip(errors, _CLIP[0] * usual, _CLIP[1] * usual)
            y = np.where(loose, clipped, levels)

        u = self._apart.unmet(h, h)[used]
        from_trend = np.zeros_like(levels)
        from_trend[used] = trend.error_variance(u)
        variance = scale * self._apart.variance + from_trend
        unresolved = np.median(from_trend[used], axis=0) * (used.sum() > 1)
        span_km = float(distance[used].min()), float(distance[used].max())
        return Posterior(
            model.covariance, lines, trend, span_km, h,
            levels - mean, y - mean, predicted, variance, scale, unresolved, guessed,
        )  # fmt: skip

    def fit(self, levels: Floats, origin: Origin | None, most: int = MOST_READINGS) -> Model:
        """The rupture, and then the covariance about its trend, from about `most` readings."""
        used = has_any(levels)
        first = self.solve(levels, Model(), origin)
        cleaned = levels - first.residuals + first.clipped
        strength = self.strength(cleaned[used], used, first.trend)
        lines = fit_rupture(self.points[used], strength, origin)
        second = self.solve(levels, Model(lines=lines), origin)
        return Model(fit_coregionalisation(self.points, second.clipped, most), lines)

    def strength(self, levels: Floats, rows: Bools, trend: Trend | None = None) -> Floats:
        """One level a station, from whichever measures these rows have, less its soil's part."""
        beta = (trend or prior_trend(None)).mean
        return np.asarray(np.nanmean(levels - beta[:, 0] - self.soil[rows, None] * beta[:, -1], 1))

    def _use(self, covariance: Coregionalisation, present: Bools, used: Bools) -> None:
        if self._used == (covariance, present.tobytes()):
            return
        self._used = covariance, present.tobytes()
        self._apart.use(covariance, best_readings(present, others(self.points, used, _NEIGHBOURS)))
        earlier = nearest(self.points, self.points, used, _NEIGHBOURS, self._ranks)
        self._in_turn.use(covariance, best_readings(present, earlier))


def _scale(errors: Floats, share: float, expected: float, prior: float) -> Floats:
    """(5,) variances that put this `share` of the errors within `expected` standard deviations."""
    ordered, counts = np.sort(np.abs(errors), axis=0), np.sum(~np.isnan(errors), axis=0)
    ranks = np.clip(np.round(share * (counts + 1)).astype(int) - 1, 0, np.maximum(counts - 1, 0))
    seen = np.nan_to_num(ordered[ranks, np.arange(COUNT)] / expected) ** 2
    own = (counts * seen + prior * _PRIOR_STATIONS) / (counts + _PRIOR_STATIONS)
    return np.asarray(np.where(counts > 0, own, np.average(own, weights=counts)))


# JOINED: A posterior carried from the stations to sites and to a grid, as Gaussian levels.

NEIGHBOURS = 32


class SiteInterpolation:
    """(p, 2) `places` with their (p,) `soil`. `owners` is the station that each one is, or -1."""

    def __init__(self, points: Floats, places: Floats, soil: Floats, owners: Ints) -> None:
        self._points, self._places, self._soil, self._owners = points, places, soil, owners
        # Each station appears twice: clipped for its neighbours, and as it read for its own site.
        twins = np.where(owners < 0, -1, owners + len(points))
        self._weights = PointWeights(np.vstack([points, points]), places, twins)
        self._used: tuple[Coregionalisation, bytes] | None = None

    def __call__(self, posterior: Posterior) -> Estimate:
        """(5, p) means and variances."""
        present = ~np.isnan(posterior.residuals)
        if self._used != (posterior.covariance, present.tobytes()):
            self._used = posterior.covariance, present.tobytes()
            self._weights.use(
                posterior.covariance, self._readings(present, has_any(posterior.residuals))
            )
        distance = rupture_distance(posterior.lines, self._places)
        h = terms(distance, self._soil)
        kriged = self._weights.apply(np.vstack([posterior.clipped, posterior.residuals]))
        unmet = self._weights.unmet(h, np.vstack([posterior.covariates] * 2))
        variance = posterior.scale * self._weights.variance + posterior.trend.error_variance(unmet)
        variance = np.maximum(variance.T, 0) + posterior.source_variance(distance)
        return Estimate(posterior.trend_at(distance, h) + kriged.T, variance)

    def _readings(self, present: Bools, used: Bools) -> Ints:
        stations = nearest(self._places, self._points, used, NEIGHBOURS)
        readings = best_readings(present, stations)
        for p in np.flatnonzero((self._owners >= 0) & used[self._owners]):
            # A station's own readings say much of those it lacks, if set beside its neighbours'.
            owner = self._owners[p]
            around = stations[p][(stations[p] >= 0) & (stations[p] != owner)]
            rows, measures = np.nonzero(present[around])
            own = COUNT * (owner + len(present)) + np.flatnonzero(present[owner])
            listed = np.concatenate([own, COUNT * around[rows] + measures])[:NEIGHBOURS]
            readings[p] = -1
            readings[p, :, : len(listed)] = listed
            readings[p, present[owner], len(own) :] = -1
        return readings


class GridInterpolation:
    """(ny, nx, 2) `cells`, each on the usual soil of the stations."""

    def __init__(self, points: Floats, cells: Floats) -> None:
        self._points, self._cells = points, cells.reshape(-1, 2).astype(np.float32, order="F")
        self._tiles = Tiles(points, cells, NEIGHBOURS)
        self._used: tuple[Coregionalisation, bytes] | None = None
        self._lines: Floats = np.empty(0)
        self._distance: Floats = np.empty(0)
        self._terms: Floats = np.empty(0)

    def __call__(self, posterior: Posterior) -> Estimate:
        """(5, cells) float32 means and variances."""
        model, present = posterior.covariance, ~np.isnan(posterior.residuals)
        if self._used != (model, present.tobytes()):
            self._used = model, present.tobytes()
            stations = nearest(
                self._tiles.centres, self._points, has_any(posterior.residuals), NEIGHBOURS
            )
            self._tiles.use(model, best_readings(present, stations))
        if not np.array_equal(self._lines, posterior.lines):
            self._lines = posterior.lines
            self._distance = rupture_distance(posterior.lines, self._cells)
            self._terms = np.asfortranarray(terms(self._distance))
        mean = self._tiles.apply(model, posterior.clipped)
        mean += posterior.trend_at(self._distance, self._terms)
        variance = np.array([self._variance(posterior, a) for a in range(COUNT)])
        variance += posterior.source_variance(self._distance)
        return Estimate(mean, variance)

    def _variance(self, posterior: Posterior, a: int) -> Floats:
        """The trend's part fades where the stations explain the field, as their weights near 1."""
        long, short, site = posterior.covariance.sills[:, a, a].tolist()
        left = long + short - self._tiles.explained[a]
        alone = np.square(left / (long + short))
        from_trend = alone * posterior.trend.variance(self._terms, a)
        from_trend += (1 - alone) * float(posterior.unresolved[a])
        return np.asarray(float(posterior.scale[a]) * (left + site) + from_trend)
