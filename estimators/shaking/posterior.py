"""Fits the trend and the residuals to a network's levels, in a way that resists wrong stations."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.shaking.attenuation import (
    Origin,
    Trend,
    prior_trend,
    rupture_distance,
    terms,
)
from fieldcast.estimators.shaking.bounds import BoundSolver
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
from fieldcast.estimators.shaking.measures import GROWTH, has_any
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
    noise: Floats
    """The error variance, before `scale`, of a residual that stands for a bound; else 0."""
    predicted: Floats
    """Each station's level from its exact neighbours alone, with `predicted_variance`."""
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
        bounds: Floats | None = None,
    ) -> ShakingPosterior:
        """`levels` and lower `bounds` are (n, 5), with at least one reading between them.

        `trusted` stations are never clipped.
        """
        present, used = ~np.isnan(levels), has_any(levels)
        least = levels if bounds is None else np.fmax(levels, bounds)
        heard = has_any(least)
        self._use(model.covariance, present, used)
        guessed, prior = origin is None and prior is None, prior or prior_trend(origin)
        lines = model.lines
        if lines is None:
            lines = first_guess(self.points[heard], self._strength(least[heard], heard), origin)
        distance = rupture_distance(lines, self.points)
        h = terms(distance, self.soil)
        if not used.any() and (origin is None or origin.magnitude is None):
            prior = _lowered(prior, h, least)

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

        u = self._left_out.trend_design(h, h)[heard]
        from_trend = np.zeros_like(levels)
        from_trend[heard] = trend.error_variance(u)
        variance = scale * self._left_out.variance + from_trend
        unresolved = np.median(from_trend[used], axis=0) if used.sum() > 1 else np.zeros(COUNT)
        spanned = distance[used if used.any() else heard]
        posterior = ShakingPosterior(
            model.covariance, lines, trend, (float(spanned.min()), float(spanned.max())), h,
            levels - mean, y - mean, np.zeros_like(levels),
            predicted, variance, scale, unresolved, guessed,
        )  # fmt: skip
        if bounds is None or np.isnan(bounds).all():
            return posterior
        return self._given_bounds(posterior, bounds, clippable, distance)

    def fit(
        self,
        levels: Floats,
        origin: Origin | None,
        most: int = MOST_READINGS,
        bounds: Floats | None = None,
    ) -> ShakingModel:
        """The rupture, and then the covariance about its trend, from about `most` readings."""
        least = levels if bounds is None else np.fmax(levels, bounds)
        if has_any(least).sum() < LEAST_FITTED:
            return ShakingModel()
        first = self.solve(levels, ShakingModel(), origin, bounds=bounds)
        residuals, noise = _fitted_readings(first)
        used = has_any(residuals)
        if used.sum() < LEAST_FITTED:
            return ShakingModel()
        points, exact = self.points[used], levels - first.residuals + first.clipped
        cleaned = np.where(noise > 0, first.covariates @ first.trend.mean.T + residuals, exact)
        strength = self._strength(cleaned[used], used, first.trend)
        # The search starts among the stations that are known to have been shaken most.
        known = self._strength(np.where(noise > 0, least, exact)[used], used, first.trend)
        guess = first_guess(points, known, origin)[0]
        lines = fit_rupture(points, strength, np.nanmean(noise[used], axis=1), guess, origin)
        second = self.solve(levels, ShakingModel(lines=lines), origin, bounds=bounds)
        residuals, noise = _fitted_readings(second)
        return ShakingModel(fit_coregionalisation(self.points, residuals, most, noise), lines)

    def _given_bounds(
        self, exact: ShakingPosterior, bounds: Floats, clippable: Bools, distance: Floats
    ) -> ShakingPosterior:
        """Add the lower bounds to the posterior of the exact readings."""
        h, left_out = exact.covariates, Estimate(exact.predicted, exact.predicted_variance)
        before = h @ exact.trend.mean.T
        excess = np.maximum(bounds - left_out.mean - _CLIP[1] * left_out.std, 0) * clippable
        solver = BoundSolver(self.points, h, before + exact.clipped, exact.covariance, exact.scale)
        (values, noise), trend = solver.solve(bounds - excess, exact.trend, left_out)
        mean, telling = h @ trend.mean.T, np.isfinite(noise)
        spanned = np.append(distance[telling.any(axis=1)], exact.span_km)
        return replace(
            exact,
            trend=trend,
            span_km=(float(spanned.min()), float(spanned.max())),
            residuals=np.where(telling, values + excess, before + exact.residuals) - mean,
            clipped=np.where(telling, values, before + exact.clipped) - mean,
            noise=np.where(telling, noise / exact.scale, 0),
        )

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


def _lowered(prior: Trend, covariates: Floats, bounds: Floats) -> Trend:
    """The prior, brought down to the highest bound.

    With no magnitude and no exact reading, any tremor would else be mapped as a usual earthquake.
    """
    mean = prior.mean.copy()
    mean[:, 0] += GROWTH * min(np.nanmax((bounds - covariates @ mean.T) / GROWTH), 0)
    return Trend(mean, prior.covariance)


def _fitted_readings(posterior: ShakingPosterior) -> tuple[Floats, Floats]:
    """(n, 5) residuals and their noise. A station with exact readings gives only those."""
    is_exact = ~np.isnan(posterior.clipped) & (posterior.noise == 0)
    kept = is_exact | ((posterior.noise > 0) & ~is_exact.any(axis=1, keepdims=True))
    noise = posterior.noise * posterior.scale
    return np.where(kept, posterior.clipped, np.nan), np.where(kept, noise, np.nan)


def _scale(errors: Floats, share: float, expected: float, prior: float) -> Floats:
    """(5,) variances that put this `share` of the errors within `expected` standard deviations."""
    ordered, counts = np.sort(np.abs(errors), axis=0), np.sum(~np.isnan(errors), axis=0)
    ranks = np.clip(np.round(share * (counts + 1)).astype(int) - 1, 0, np.maximum(counts - 1, 0))
    observed = np.nan_to_num(ordered[ranks, np.arange(COUNT)] / expected) ** 2
    own = (counts * observed + prior * _PRIOR_STATIONS) / (counts + _PRIOR_STATIONS)
    usual = np.average(own, weights=counts) if counts.any() else prior
    return np.asarray(np.where(counts > 0, own, usual))
