"""Fits the trend and the residuals to a network's levels, in a way that resists wrong stations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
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
    nearest_others,
)
from fieldcast.estimators.shaking.measures import has_any
from fieldcast.estimators.shaking.rupture import first_guess, fit_rupture

LEAST_FITTED = 3
"""With fewer stations than this, a fit could only return the prior."""
_NEIGHBOURS = 16
"""The stations from which each other one is predicted."""
_PASSES, _LEAST_CLIPPED = 3, 5
"""Rounds of fitting the trend and clipping outliers, and the stations that clipping needs."""
_CLIP = (-2.0, 4.0)
"""A reading is clipped to these standard deviations about its neighbours' prediction. Faulty
sensors mostly read low, and a high reading may be the one that matters."""
_STEEPEST = 1.5
"""The most that the trend rises, by ln(distance), inside the nearest station."""
_UNLOCATED_SLOPE, _MOST_UNLOCATED = 1.3, 1.5
"""With no hypocentre: the standard deviation that a level gains by ln(distance) past the farthest
station, and its limit. docs/methods/shaking.md gives the coverage on three real earthquakes."""
_PRIOR_STATIONS = 6.0
"""The model's own variance counts as this many stations, against the scatter that they show."""
_PRIOR_SCALE = 1.5
"""Widens the model's variances while stations are few, since those are themselves uncertain."""
_Z95, _Z75 = 1.645, 0.6745
"""90% and 50% of a Gaussian lie within this many standard deviations of its mean."""


@dataclass(frozen=True, eq=False)
class ShakingModel:
    """An earthquake's fitted covariance and rupture. With no `lines`, the source is a point."""

    covariance: Coregionalisation = PRIOR
    lines: Floats | None = None

    def save(self) -> State:
        covariance = self.covariance
        return {"metric": covariance.metric, "sills": covariance.sills, "lines": self.lines}

    @classmethod
    def restore(cls, state: State) -> Self:
        return cls(Coregionalisation(state["metric"], state["sills"]), state["lines"])


@dataclass(frozen=True, eq=False)
class ShakingPosterior:
    """All that a map is interpolated from. Arrays are (stations, 5) levels, or (5,) by measure."""

    covariance: Coregionalisation
    lines: Floats
    trend: Trend
    span_km: tuple[float, float]
    """The distances of the nearest and the farthest station from the rupture."""
    covariates: Floats
    """(stations, 4), of the trend."""
    residuals: Floats
    clipped: Floats
    """The residuals, with outliers clipped."""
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
        """(places,) variances to add for a guessed source, which may not be near the stations."""
        if not self.guessed or distance.max(initial=0) <= self.span_km[1]:
            return 0.0
        beyond = np.log(distance / self.span_km[1])
        return np.asarray(np.clip(_UNLOCATED_SLOPE * beyond, 0, _MOST_UNLOCATED) ** 2)


class NetworkSolver:
    """Solves for the posterior of stations at (n, 2) `points` in km, with (n,) `soil` terms.

    It keeps its kriging weights from one solve to the next.
    """

    def __init__(self, points: Floats, soil: Floats) -> None:
        self.points, self.soil = points, soil
        nobody = np.full(len(points), -1)
        self._left_out = PointWeights(points, points, nobody)
        self._in_turn = PointWeights(points, points, nobody)
        self._ranks = np.random.default_rng(0).permutation(len(points))
        self._used: tuple[Coregionalisation, bytes] | None = None

    def solve(
        self,
        levels: Floats,
        model: ShakingModel,
        origin: Origin | None = None,
        prior: Trend | None = None,
        trusted: Bools | bool = False,
    ) -> ShakingPosterior:
        """`levels` is (n, 5), with at least one reading. `trusted` stations are never clipped."""
        present, used = ~np.isnan(levels), has_any(levels)
        self._use(model.covariance, present, used)
        guessed, prior = origin is None and prior is None, prior or prior_trend(origin)
        lines = model.lines
        if lines is None:
            lines = first_guess(self.points[used], self._strength(levels[used], used), origin)
        distance = rupture_distance(lines, self.points)
        h = terms(distance, self.soil)

        # Generalised least squares, by predicting the stations in turn (Vecchia's approximation).
        spread = np.sqrt(self._in_turn.variance)
        white = (self._in_turn.trend_design(h, h) / spread[..., None])[present]
        deviation, y = np.sqrt(self._left_out.variance), levels
        scale: Floats = np.ones(COUNT)
        clippable = ~np.broadcast_to(trusted, used.shape)[:, None] & (used.sum() >= _LEAST_CLIPPED)
        for _ in range(_PASSES):
            innovations = ((y - self._in_turn.apply(y)) / spread)[present]
            weight = np.broadcast_to(scale**-0.5, y.shape)[present]
            trend = prior.given(white * weight[:, None], innovations * weight)
            mean = h @ trend.mean.T
            predicted = mean + self._left_out.apply(y - mean)
            errors = (levels - predicted) / deviation
            scale = _scale(errors, 0.9, _Z95, _PRIOR_SCALE)
            usual = np.sqrt(_scale(errors, 0.5, _Z75, 1.0))
            clipped = predicted + deviation * np.clip(errors, _CLIP[0] * usual, _CLIP[1] * usual)
            y = np.where(clippable, clipped, levels)

        u = self._left_out.trend_design(h, h)[used]
        from_trend = np.zeros_like(levels)
        from_trend[used] = trend.error_variance(u)
        variance = scale * self._left_out.variance + from_trend
        unresolved = np.median(from_trend[used], axis=0) * (used.sum() > 1)
        span_km = float(distance[used].min()), float(distance[used].max())
        return ShakingPosterior(
            model.covariance, lines, trend, span_km, h,
            levels - mean, y - mean, predicted, variance, scale, unresolved, guessed,
        )  # fmt: skip

    def fit(self, levels: Floats, origin: Origin | None, most: int = MOST_READINGS) -> ShakingModel:
        """The rupture, and then the covariance about its trend, from about `most` readings."""
        used = has_any(levels)
        if used.sum() < LEAST_FITTED:
            return ShakingModel()
        first = self.solve(levels, ShakingModel(), origin)
        cleaned = levels - first.residuals + first.clipped
        strength = self._strength(cleaned[used], used, first.trend)
        lines = fit_rupture(self.points[used], strength, origin)
        second = self.solve(levels, ShakingModel(lines=lines), origin)
        return ShakingModel(fit_coregionalisation(self.points, second.clipped, most), lines)

    def _strength(self, levels: Floats, rows: Bools, trend: Trend | None = None) -> Floats:
        """One level a station, from whichever measures these rows have, less its soil's part."""
        beta = (trend or prior_trend(None)).mean
        return np.asarray(np.nanmean(levels - beta[:, 0] - self.soil[rows, None] * beta[:, -1], 1))

    def _use(self, covariance: Coregionalisation, present: Bools, used: Bools) -> None:
        if self._used == (covariance, present.tobytes()):
            return
        self._used = covariance, present.tobytes()
        self._left_out.use(
            covariance, best_readings(present, nearest_others(self.points, used, _NEIGHBOURS))
        )
        earlier = nearest(self.points, self.points, used, _NEIGHBOURS, self._ranks)
        self._in_turn.use(covariance, best_readings(present, earlier))


def _scale(errors: Floats, share: float, expected: float, prior: float) -> Floats:
    """(5,) variances that put this `share` of the errors within `expected` standard deviations."""
    ordered, counts = np.sort(np.abs(errors), axis=0), np.sum(~np.isnan(errors), axis=0)
    ranks = np.clip(np.round(share * (counts + 1)).astype(int) - 1, 0, np.maximum(counts - 1, 0))
    observed = np.nan_to_num(ordered[ranks, np.arange(COUNT)] / expected) ** 2
    own = (counts * observed + prior * _PRIOR_STATIONS) / (counts + _PRIOR_STATIONS)
    return np.asarray(np.where(counts > 0, own, np.average(own, weights=counts)))
