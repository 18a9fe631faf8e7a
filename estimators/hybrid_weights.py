"""Kriging weights for `Hybrid`, kept in tiles of nearby targets with only the stations they need.

A station screens those behind it, so most weights are negligible. They are dropped, and the rest
rounded to 16 or 32 bits, only while the absolute changes to any one target's weights sum to no
more than the tolerance ε. The field is linear in the weights, so however many readings arrive, the
mean is within `ε · max|station estimate|` of the exact one, and the variance within
`(2ε + ε²) · sill`. That also bounds any step between tiles.
"""

import numpy as np
from scipy.linalg import cho_solve

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.covariance import Covariance
from fieldcast.estimators.kriging import factor

_TILE = 128
"""Targets in a tile. A smaller tile needs fewer stations, and a larger one has longer loops."""
_ROUNDING_SHARE = 0.9
"""The share of the tolerance that rounding may use up."""
_FEW_WEIGHTS = 250_000
"""Up to this many weights are kept exact, since approximating them would save no time."""


class TiledField:
    """The field at the targets: its mean `Λm`, and the variance explained, `diag(ΛEΛᵀ)`.

    `Λ` is the kriging weights, `m` the stations' mean, and `E = Q - P` their explained covariance.
    """

    def __init__(
        self,
        covariance: Covariance,
        points: Floats,
        targets: Floats,
        tolerance: float,
        m: Floats,
        e: Floats,
    ) -> None:
        if len(points) * len(targets) <= _FEW_WEIGHTS:
            tolerance = 0.0
        order = _tile_order(targets, np.arange(len(targets)))
        self._place = np.argsort(order).astype(np.uint32)  # Spares a check for negative indices.
        tiles = np.pad(order, (0, -len(order) % _TILE), "edge").reshape(-1, _TILE)
        self._mean, self._explained = np.zeros(tiles.shape), np.zeros(tiles.shape)
        lower = factor(covariance.between(points, points))
        stations, steps, weights = [], [], []
        for t, tile in enumerate(tiles):
            c = covariance.between(targets[tile], points).T
            kept, step, stored = _pruned(cho_solve((lower, True), c, check_finite=False), tolerance)
            w = step[:, None] * stored
            self._mean[t] = m[kept] @ w
            self._explained[t] = np.einsum("ij,ij->j", w, e[np.ix_(kept, kept)] @ w)
            padding = 0, -len(kept) % 4
            stations.append(np.pad(kept, padding))
            steps.append(np.pad(step, padding))
            weights.append(np.pad(stored, (padding, (0, 0))))
        self._starts = np.cumsum([0, *map(len, stations)])
        self._stations, self._steps = np.concatenate(stations), np.concatenate(steps)
        self.weights = np.ascontiguousarray(np.concatenate(weights))
        # Sums in float32 are twice as fast, and round 256 times more finely than 16 bits do.
        coarse = self.weights.dtype == np.int16
        self._gains: Floats = np.empty(len(self._steps), np.float32 if coarse else np.float64)

    def update(self, phi: float, k: Floats, e: float, s: float) -> None:
        """Decay by `phi`, then add a reading of gain `k`, innovation `e` and its variance `s`."""
        tiles = self._starts, self._stations, self._steps, self.weights, self._gains
        _update(*tiles, phi, k, e, s, self._mean, self._explained)

    def read(self, phi: float, mean: float, sill: float) -> tuple[Floats, Floats]:
        """(targets,) mean and variance after a decay by `phi`, given the prior's."""
        means, variances = np.empty(len(self._place)), np.empty(len(self._place))
        field = self._mean.ravel(), self._explained.ravel()
        _read(self._place, *field, phi, mean, sill, means, variances)
        return means, variances


def _tile_order(targets: Floats, indices: Ints) -> Ints:
    """Halve along the longer side, at whole tiles, so that each run of `_TILE` is compact."""
    if len(indices) <= _TILE:
        return indices
    places = targets[indices]
    half = _TILE * (-(-len(indices) // _TILE) // 2)
    split = indices[np.argpartition(places[:, np.ptp(places, axis=0).argmax()], half)]
    return np.concatenate([_tile_order(targets, split[:half]), _tile_order(targets, split[half:])])


def _pruned(weights: Floats, tolerance: float) -> tuple[Ints, Floats, Floats]:
    """The stations that a tile needs, and their rows of weights as a step and multiples of it."""
    size = np.abs(weights)
    peaks = size.max(axis=1)
    steps = np.maximum(peaks, 1e-300) / np.iinfo(np.int16).max
    exact = weights / steps[:, None]
    for stored in (np.rint(exact).astype(np.int16), exact.astype(np.float32), exact):
        rounding = steps @ np.abs(stored - exact)
        if rounding.max() <= _ROUNDING_SHARE * tolerance:
            break
    least_first = np.argsort(peaks)
    lost = (rounding + np.cumsum(size[least_first], axis=0)).max(axis=1)
    kept = np.sort(least_first[lost > tolerance])
    return kept, steps[kept], stored[kept]


@vectorised
def _update(
    starts: Ints,
    stations: Ints,
    steps: Floats,
    weights: Floats,
    gains: Floats,
    phi: float,
    k: Floats,
    e: float,
    s: float,
    mean: Floats,
    explained: Floats,
) -> None:
    """`gains` is scratch space, one value for each row of weights. Its type sets the precision."""
    for r in range(len(gains)):
        gain = k[stations[r]] * steps[r]
        gains[r] = gain if abs(gain) > 1e-30 else 0.0  # Subnormal numbers are slow.
    w = np.empty(weights.shape[1], gains.dtype)
    for t in range(len(mean)):
        w[:] = 0
        # Four rows at a time, since one store to `w` costs more than a row's arithmetic.
        for r in range(starts[t], starts[t + 1], 4):
            w0, w1, w2, w3 = weights[r], weights[r + 1], weights[r + 2], weights[r + 3]
            g0, g1, g2, g3 = gains[r], gains[r + 1], gains[r + 2], gains[r + 3]
            for c in range(len(w0)):
                w[c] += g0 * w0[c] + g1 * w1[c] + g2 * w2[c] + g3 * w3[c]
        for c in range(_TILE):
            mean[t, c] = phi * mean[t, c] + e * w[c]
            explained[t, c] = phi * phi * explained[t, c] + s * w[c] * w[c]


@vectorised
def _read(
    place: Ints,
    mean: Floats,
    explained: Floats,
    phi: float,
    level: float,
    sill: float,
    means: Floats,
    variances: Floats,
) -> None:
    for i in range(len(place)):
        means[i] = level + phi * mean[place[i]]
        variances[i] = max(sill - phi * phi * explained[place[i]], 0.0)
