"""Locates the rupture from the stations' levels and any hypocentre.

A long rupture shakes places far from its hypocentre, so distance is measured from a line. Few
networks pin that line down, so several are drawn from its posterior, by differential-evolution
Monte Carlo with a fixed seed. A set of lines is (lines, 5): x0, y0, x1, y1 and depth, in km.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.covariance import distances
from fieldcast.estimators.shaking.attenuation import Origin, line_distances, prior_trend, terms
from fieldcast.estimators.shaking.coregionalisation import PRIOR, RANGE_RATIO

_CHAINS, _STEPS, _KEPT = 48, 60, 24
"""The sampler's chains and steps, and how many lines it returns."""
_MOST_STATIONS = 160
"""About this many stations are used, which bounds the cost."""
_JUMP_SHARE, _JITTER = 0.7, 0.05
"""A step is up to this share of the difference of two chains, plus this much unit noise."""
_USUAL_DEPTH_KM, _UNLOCATED_DEPTH_KM = 10.0, 12.0
"""A crustal source's depth when a hypocentre lacks one, and when there is no hypocentre."""
_LEAST_DEPTH_KM = 2.0
"""Keeps the distance from a shallow source above zero."""
_USUAL_LENGTH_KM = 40.0
"""A rupture's prior length when no magnitude is given."""
_EPICENTRE_ERROR_KM = 4.0
"""The prior standard deviation of an agency's epicentre."""


def first_guess(points: Floats, strength: Floats, origin: Origin | None) -> Floats:
    """A point: the hypocentre, or else among the stations of the greatest (n,) `strength`."""
    if origin:
        x, y = origin.x, origin.y
        # Shaking stops growing within some km of a rupture, and farther out from a larger one.
        saturation = 10 ** (0.43 * min(origin.magnitude or 6.0, 8.0) - 1.9)
        depth = math.hypot(
            _USUAL_DEPTH_KM if origin.depth is None else origin.depth, saturation, _LEAST_DEPTH_KM
        )
    else:
        top = np.argsort(-strength, kind="stable")[:3]
        weights = np.exp(strength[top] - strength[top[0]])
        x, y = np.average(points[top], axis=0, weights=weights)
        spread = np.average(np.hypot(*(points[top] - (x, y)).T), weights=weights)
        depth = math.hypot(_UNLOCATED_DEPTH_KM, spread)
    return np.array([[x, y, x, y, depth]])


def fit_rupture(
    points: Floats, strength: Floats, noise: Floats, guess: Floats, origin: Origin | None
) -> Floats:
    """Likely lines, given each station's `strength`: its soil-corrected level, up to a constant.

    `noise` is the (n,) variance of each strength's own error, and `guess` a line to start from.
    """
    chosen = _informative(strength)
    misfit = _RuptureMisfit(points[chosen], strength[chosen], noise[chosen])
    rng = np.random.default_rng(0)
    u = rng.standard_normal((_CHAINS, 6))
    cost = misfit(_lines(u, guess, origin))
    for step in range(_STEPS):
        jump = u[rng.permutation(_CHAINS)] - u[rng.permutation(_CHAINS)]
        jump *= rng.uniform(0, _JUMP_SHARE, (_CHAINS, 1))
        tried = u + jump + rng.normal(0, _JITTER, u.shape)
        new = misfit(_lines(tried, guess, origin))
        rise = new - cost + np.sum(tried**2 - u**2, axis=1) / 2
        accepted = rise < rng.exponential(size=_CHAINS)
        u[accepted], cost[accepted] = tried[accepted], new[accepted]
        if step in (_STEPS // 4, _STEPS // 2):  # Chains stuck far from the rest join them.
            order = np.argsort(cost + np.sum(u**2, axis=1) / 2, kind="stable")
            worst, best = order[-_CHAINS // 4 :], order[: _CHAINS // 4]
            u[worst], cost[worst] = u[best], cost[best]
    return _lines(u[:_KEPT], guess, origin)


class _RuptureMisfit:
    """The negative log likelihood of lines, with the decay curve's coefficients integrated out."""

    def __init__(self, points: Floats, strength: Floats, noise: Floats) -> None:
        prior, x = prior_trend(Origin(0, 0)), points @ PRIOR.metric
        long, short, site = PRIOR.sills[:, 0, 0]
        rho = np.exp(-distances(x, x))
        covariance = long * rho + short * rho**RANGE_RATIO + np.diag(site + noise)
        self._white = np.linalg.inv(np.linalg.cholesky(covariance))
        self._points, self._y = points, self._white @ (strength - strength.mean())
        self._slopes = prior.mean[:, 1:3].mean(axis=0)
        self._precision = np.diag([1e-6, *1 / prior.covariance.diagonal()[1:3]])

    def __call__(self, lines: Floats) -> Floats:
        h = np.tensordot(terms(line_distances(lines, self._points))[..., :3], self._white, (1, 1))
        y = self._y - self._slopes @ h[:, 1:]
        normal, moments = h @ h.mT + self._precision, h @ y[..., None]
        explained = np.sum(np.linalg.solve(normal, moments) * moments, axis=(1, 2))
        return np.asarray((np.sum(y * y, axis=1) - explained + np.linalg.slogdet(normal)[1]) / 2)


def _informative(strength: Floats) -> Ints:
    """The strongest stations, and an even sample of the rest."""
    order, half = np.argsort(-strength, kind="stable"), _MOST_STATIONS // 2
    return np.concatenate([order[:half], order[half :: max(len(order) // half - 1, 1)]])


def _lines(u: Floats, guess: Floats, origin: Origin | None) -> Floats:
    """From (lines, 6) parameters that are standard normal under the prior."""
    magnitude = origin.magnitude if origin else None
    # Subsurface length for all types of slip, from Wells and Coppersmith, "New empirical
    # relationships among magnitude, rupture length, rupture width, rupture area, and surface
    # displacement".
    length = _USUAL_LENGTH_KM if magnitude is None else 10 ** (0.59 * min(magnitude, 9.0) - 2.44)
    shift = math.hypot(_EPICENTRE_ERROR_KM, 0.1 * length) if origin else 1.5 * guess[4]
    along, behind = 0.8 * length * u[:, 2:4], 0.5 + 0.5 * np.tanh(u[:, 4:5])
    start = guess[:2] + shift * u[:, :2] - behind * along
    return np.column_stack([start, start + along, guess[4] * np.exp(0.5 * u[:, 5])])
