"""The map of an earthquake's shaking, from the peaks at its stations."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.scores import Z95
from fieldcast.estimators.shaking.attenuation import Origin, soil_term
from fieldcast.estimators.shaking.cokriging import lognormal_moments
from fieldcast.estimators.shaking.interpolation import GridInterpolation, SiteInterpolation
from fieldcast.estimators.shaking.measures import INTENSITY, LEAST, MEASURES, MOST, levels, possible
from fieldcast.estimators.shaking.posterior import NetworkSolver, ShakingPosterior

_STATISTICS = "mean", "median", "std", "q05", "q95"
_MOST_LEVEL, _MOST_VARIANCE = 12.0, 9.0
"""Past these nothing is known, and a lognormal's moments would only overflow."""
_CERTAIN_Z = 6
"""This many standard deviations from a threshold, a probability is 0 or 1 to within 1e-9."""


class ShakingMap:
    """A map of PGA, PGV, PGD, SI and JMA intensity, cokriged about a fitted attenuation curve.

        points  (n, 2) station positions on a plane, in metres; they may coincide
        vs30    (n,) the stations' Vs30 in m/s, NaN where unknown

    Call `fit`, and then `at` or `on_grid`. Both give `result[measure][statistic]`, an array.

        measure    "pga" (m/s²), "pgv" (m/s), "pgd" (m), "si" (m/s) and "intensity": all five,
                   whichever were given
        statistic  "median", "mean", "std", and the 90% interval's ends "q05" and "q95", of what
                   an instrument at the place would have read

    Far from the stations, a long tail lifts "mean" and "std": map the "median" and the interval.
    """

    def __init__(self, points: ArrayLike, *, vs30: ArrayLike | None = None) -> None:
        metres = checks.finite("points", points)
        if metres.shape[1:] != (2,) or not len(metres):
            raise ValueError(f"points must have shape (n, 2) with n > 0, not {metres.shape}")
        self._vs30 = _checked_vs30(vs30, metres.shape[:1])
        self._solver = NetworkSolver(metres / 1000, soil_term(self._vs30, self._vs30))
        self._posterior: ShakingPosterior | None = None

    def fit(
        self,
        peaks: Mapping[str, ArrayLike],
        *,
        hypocentre: ArrayLike | None = None,
        magnitude: float | None = None,
        lower_bounds: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Fit the rupture, the trend and the covariance, in place of any earlier fit.

            peaks         (n,) readings for any of the measures, by name, NaN where missing
            hypocentre    (x, y, depth) in metres, with depth positive downwards; or (x, y) alone
            magnitude     the moment magnitude, which needs a hypocentre
            lower_bounds  like `peaks`, for those known only to be at least this, as from a record
                          that is clipped or cut short; `peaks` has NaN in their places

        Returns the map itself.
        """
        checks.not_degrees("points", self._solver.points * 1000)
        found = levels(_checked_peaks("peaks", peaks, len(self._vs30)))
        given = {} if lower_bounds is None else lower_bounds
        bounds = levels(_checked_peaks("lower_bounds", given, len(self._vs30)))
        if np.isnan(found).all() and np.isnan(bounds).all():
            raise ValueError("peaks must hold at least one reading")
        if len(both := np.argwhere(~np.isnan(found + bounds))):
            row, k = both[0]
            raise ValueError(
                f"{MEASURES[k]}[{row}] is in both peaks and lower_bounds: make one of them NaN"
            )
        origin = _checked_origin(hypocentre, magnitude)
        model = self._solver.fit(found, origin, bounds=bounds)
        self._posterior = self._solver.solve(found, model, origin, bounds=bounds)
        return self

    def at(
        self, targets: ArrayLike, *, vs30: ArrayLike | None = None
    ) -> dict[str, dict[str, Floats]]:
        """The shaking at (..., 2) `targets` in metres, as arrays of shape (...).

        `vs30` is in m/s: one for all, or (...). Where it is unknown, a target stands on the
        stations' usual soil. A target at a station does not share that station's site effect.
        """
        metres, shape = checks.target_positions(targets, 2)
        sites = self._sites(metres, _checked_vs30(vs30, shape), np.full(len(metres), -1))
        return self._statistics(sites, shape)

    def on_grid(self, x: ArrayLike, y: ArrayLike) -> dict[str, dict[str, Floats]]:
        """The shaking on the stations' usual soil, as (ny, nx) float32 arrays.

        `x` is (nx,) and `y` is (ny,): the cells' centres in metres, each rising or falling. On a
        large grid this is faster than `at`, and nearly the same.
        """
        cells = np.stack(np.meshgrid(_checked_axis("x", x), _checked_axis("y", y)), axis=-1)
        return self._statistics(self._grid(cells), cells.shape[:2])

    # The shaking monitor's subclass keeps these interpolations, with their weights, between maps.

    def _sites(self, metres: Floats, vs30: Floats, owners: Ints) -> SiteInterpolation:
        soil = soil_term(vs30, self._vs30)
        return SiteInterpolation(self._solver.points, metres / 1000, soil, owners)

    def _grid(self, metres: Floats) -> GridInterpolation:
        return GridInterpolation(self._solver.points, metres / 1000)

    def _interpolate(self, places: SiteInterpolation | GridInterpolation) -> Estimate:
        if self._posterior is None:
            raise ValueError("the map has no peaks yet: call fit first")
        return places(self._posterior)

    def _statistics(
        self, places: SiteInterpolation | GridInterpolation, shape: tuple[int, ...]
    ) -> dict[str, dict[str, Floats]]:
        found, result = self._interpolate(places), {}
        for measure, name in enumerate(MEASURES):
            marginal = Marginal(found, measure)
            layers = zip(_STATISTICS, marginal.summary() + marginal.interval(), strict=True)
            result[name] = {key: layer.reshape(shape).copy() for key, layer in layers}
        return result


class Marginal:
    """One measure's distribution at each place, from the (5, places) Gaussian levels."""

    def __init__(self, found: Estimate, measure: int) -> None:
        self._lognormal = measure != INTENSITY
        mean = np.minimum(found.mean[measure], _MOST_LEVEL)
        self.level = Estimate(mean, np.minimum(found.variance[measure], _MOST_VARIANCE))

    def value(self, level: Floats) -> Floats:
        """The measure in its own unit."""
        return np.asarray(np.exp(level) if self._lognormal else level)

    def summary(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the median and the standard deviation."""
        moments = lognormal_moments(self.level) if self._lognormal else self.level
        return moments.mean, self.value(self.level.mean), moments.std

    def interval(self) -> tuple[Floats, Floats]:
        """The 5% and 95% quantiles."""
        mean, reach = self.level.mean, Z95 * self.level.std
        return self.value(mean - reach), self.value(mean + reach)

    def exceedance(self, threshold: float) -> Floats:
        """The probability of more. Most of a large map is spared the error function's cost."""
        limit = math.log(max(threshold, 1e-30)) if self._lognormal else threshold
        z = (self.level.mean - limit) / np.maximum(self.level.std, 1e-9)
        probability, near = (z > 0).astype(z.dtype), np.flatnonzero(np.abs(z) < _CERTAIN_Z)
        probability[near] = ndtr(z[near])
        return np.asarray(probability)


def _checked_peaks(argument: str, peaks: Mapping[str, ArrayLike], count: int) -> Floats:
    """(count, 5) measures."""
    names, values = ", ".join(MEASURES), np.full((count, len(MEASURES)), np.nan)
    if not hasattr(peaks, "items"):
        raise ValueError(f"{argument} must be a dict of readings by measure: {names}")
    for name, given in peaks.items():
        if name not in MEASURES:
            raise ValueError(f"{argument} has {name!r}, which is not one of the measures: {names}")
        column = checks.readings(name, given)
        if column.shape != (count,):
            raise ValueError(f"{name} must have shape ({count},) like points, not {column.shape}")
        values[:, MEASURES.index(name)] = column
    if len(wrong := np.argwhere(np.isnan(possible(values)) & ~np.isnan(values))):
        row, k = wrong[0]
        raise ValueError(
            f"{MEASURES[k]}[{row}] must be above {LEAST[k]:g} and at most {MOST[k]:g}, not "
            f"{values[row, k]:g}: give peaks in metres and seconds, and NaN where missing"
        )
    return values


def _checked_vs30(vs30: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """One value a place, flattened."""
    values = checks.readings("vs30", np.nan if vs30 is None else vs30)
    if values.shape not in ((), shape):
        raise ValueError(f"vs30 must be one value or have shape {shape}, not {values.shape}")
    if ((values < 10) | (values > 10_000)).any():
        raise ValueError("vs30 must be in m/s, from 10 to 10,000, or NaN where unknown")
    return np.broadcast_to(values, shape).flatten()


def _checked_origin(hypocentre: ArrayLike | None, magnitude: float | None) -> Origin | None:
    if hypocentre is None:
        if magnitude is not None:
            raise ValueError("magnitude needs a hypocentre")
        return None
    km = checks.finite("hypocentre", hypocentre) / 1000
    if km.shape not in ((2,), (3,)):
        raise ValueError(f"hypocentre must be (x, y, depth) or (x, y), not of shape {km.shape}")
    if len(km) == 3 and not -10 <= km[2] <= 800:
        raise ValueError("hypocentre must have a depth of -10,000 to 800,000 metres")
    if magnitude is not None and not -5 <= magnitude <= 10:
        raise ValueError(f"magnitude must be from -5 to 10, not {magnitude}")
    return Origin(*km.tolist())._replace(magnitude=magnitude)


def _checked_axis(name: str, values: ArrayLike) -> Floats:
    axis = checks.finite(name, values)
    if axis.ndim != 1 or not len(axis):
        raise ValueError(f"{name} must have shape (n,) with n > 0, not {axis.shape}")
    if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
        raise ValueError(f"{name} must rise or fall throughout: use `at` for scattered places")
    return axis
