"""The analysis of one step: the few numbers from which its rain at any place follows.

The mean is exact. The exact variance would cost n² a place for n gauges, so it is approximated from
how much of each of the model's fields the gauges in reach explain. Gauges in a crowd repeat each
other, so together they count as about one, with less noise.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.model import FAST
from fieldcast.estimators.rain.radar_drift import COVERED, RAW, Drift
from fieldcast.estimators.rain.state import COEFFICIENTS
from fieldcast.estimators.rain.targets import Points, Targets
from fieldcast.estimators.rain.update import JointUpdate

MEAN, FAST_VARIANCE, SLOW_SD, KNOWN = range(4)
"""The layers of an estimate. KNOWN is 1 where there is radar or a gauge in reach, and else 0.
There the mean is only a guess from distant gauges, which serves a river model but no map."""
_IN_REACH = wendland.correlation(model.REACH_M, model.FAST_SUPPORTS_M[-1])
_CROWDS_M = (950.0, 4000.0, 6000.0)
"""For each of e's fields, the support within which gauges say much the same of it. They were chosen
against the dense solution, on made-up networks of 3 to 300 gauges."""


@dataclass(frozen=True, slots=True, eq=False)
class Analysis:
    """A solved step, in a form that is small enough to keep and quick to map.

    `variances` and `spread` are as learned by then. Arrays are float32. For the n gauges that were
    used, and the m knots:

    - `points` (n, 2) and `rate` (n,) are their places and readings, and `dual` (n,) is s·S⁻¹v;
    - `levels` (n,) is the mean rate of the region around each, and `level` that of the network;
    - `noise` (n,) is the variance of their own errors, in units of s²;
    - `knots` (m, 2) has `knot_weights` (2, m), the kriging weights of g and b, and `knot_shares`
      (2, m), the shares of their variances that are explained there;
    - `coefficients` is the mean of β and a, and under it their covariance.
    """

    interval_s: float
    level: float
    variances: Floats
    spread: Floats
    points: Floats
    rate: Floats
    levels: Floats
    dual: Floats
    noise: Floats
    knots: Floats
    knot_weights: Floats
    knot_shares: Floats
    coefficients: Floats

    @classmethod
    def of(cls, update: JointUpdate, spread: Floats) -> Self:
        measured, knots = update.measured, update.prior.knots
        used, variance = measured.used, update.state_variance()
        slow_sd = np.sqrt(update.variances[FAST:, None])
        coefficients = update.coefficients()
        if not len(knots):  # With no gauge to say otherwise, the radar is taken as it is.
            coefficients[0, RAW] = 1
        arrays = (
            update.variances,
            spread,
            measured.gauges.points[used],
            measured.gauges.rate[used],
            measured.levels[used],
            (measured.scale * update.dual)[used],
            (update.noise / measured.scale**2)[used],
            knots.points,
            slow_sd * (update.mean[COEFFICIENTS:].reshape(2, -1) @ knots.precision),
            1 - variance[COEFFICIENTS:].reshape(2, -1),
            coefficients,
        )
        return cls(measured.interval_s, measured.level, *(a.astype(np.float32) for a in arrays))

    def estimate(self, targets: Targets, drift: Drift, interval_s: float) -> Floats:
        """(4, N): the layers of the rate in mm/h, over the step or `interval_s` seconds of it.

        `drift` is of that same time.
        """
        fast = self.variances[:FAST] * np.float32(model.averaging(self.interval_s))
        parts, local, nearness = self._fast_fields(targets, fast)
        estimate = _combine(
            drift.terms,
            drift.cover,
            model.error_scale(drift, local),
            parts,
            self._slow_fields(targets),
            self.coefficients,
            self.variances[:FAST] * np.float32(model.averaging(interval_s)),
            self._level(targets),
            nearness > _IN_REACH,
        )
        widening = model.widening(self.spread, estimate[MEAN])
        estimate[FAST_VARIANCE] *= widening * widening
        estimate[SLOW_SD] *= widening
        return estimate

    def _fast_fields(
        self, targets: Targets, fast: Floats
    ) -> tuple[tuple[Floats, ...], Floats, Floats]:
        """For each support, (2, N): the field and the information on it.

        Then the local rate, and the gauges' Σρ at the longest support.
        """
        parts = []
        for k, support in enumerate(model.FAST_SUPPORTS_M):
            weights = [fast[k] * self.dual]
            if k == FAST - 1:
                weights += [self.rate, np.ones_like(self.rate)]
            # To the field of one support, the shorter ones are noise, which a crowd shares.
            own = 1 / self._crowd(_CROWDS_M[k])
            shares = np.array([fast[k] / (own * self.noise + fast[: k + 1].sum()), own])
            x, y = targets.nodes(support)
            sums = wendland.sums(x, y, self.points, support, np.array(weights), shares)
            parts.append(targets.interpolate(sums[:: len(weights)].copy()))
        sums[1] = model.local_rate(sums[1], sums[2], self.level)
        local, nearness = targets.interpolate(sums[1:3])
        return tuple(parts), local, nearness

    def _crowd(self, support: float) -> Floats:
        """(n,): how many gauges each stands among, from 1 up. A pair is no crowd yet."""
        ones = np.ones((1, len(self.rate)), np.float32)
        nodes = Points(self.points).nodes(support)
        others: Floats = _weighted_sums(nodes, self.points, support, ones)[0, 0] - 1
        return np.maximum(others, 1)

    def _level(self, targets: Targets) -> Floats:
        weights = np.array([self.levels, np.ones_like(self.levels)])
        sums = _weighted_sums(targets.nodes(model.REGION_M), self.points, model.REGION_M, weights)
        level: Floats = targets.interpolate(model.regional_level(sums[:1], sums[1:], self.level))[0]
        return level

    def _slow_fields(self, targets: Targets) -> Floats:
        """(4, N): g and b, then their variances."""
        (short, long), (local, broad) = model.SLOW_SUPPORTS_M, model.SLOW_SHARES
        ones = np.ones((1, len(self.knots)), np.float32)
        weights = np.concatenate([broad * self.knot_weights, self.knot_shares, ones])
        sums = _weighted_sums(targets.nodes(long), self.knots, long, weights)
        # ρ² of a lone knot's share, rising to the mean share of the knots where they crowd.
        explained = sums[2:4] * (sums[4] / np.maximum(sums[4] ** 2, 1))
        sums[2:4] = self.variances[FAST:, None, None] * np.maximum(1 - explained, 0)
        slow = targets.interpolate(sums[:4])
        weights = local * self.knot_weights
        sums = _weighted_sums(targets.nodes(short), self.knots, short, weights)
        slow[:2] += targets.interpolate(sums)
        return slow

    def save(self) -> State:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _weighted_sums(nodes: Floats, centres: Floats, support: float, weights: Floats) -> Floats:
    """Σ weight · ρ at the (2, rows, columns) nodes, for each row of weights."""
    no_shares = np.zeros((2, len(centres)), np.float32)
    return wendland.sums(nodes[0], nodes[1], centres, support, weights, no_shares)[:-1]


@vectorised
def _combine(
    terms: Floats,
    cover: Floats,
    scale: Floats,
    parts: tuple[Floats, ...],
    slow: Floats,
    coefficients: Floats,
    fast: Floats,
    level: Floats,
    gauged: Bools,
) -> Floats:
    zero, one = np.float32(0), np.float32(1)
    result = np.zeros((4, len(scale)), np.float32)
    mean, variance, slow_sd, known = result[0], result[1], result[2], result[3]
    unseen = one - cover
    for p in range(len(scale)):
        by_radar = cover[p] > np.float32(COVERED)
        known[p] = one if gauged[p] or by_radar else zero
        if by_radar and not gauged[p] and level[p] > zero:
            unseen[p] = zero  # Distant gauges do not wet the radar's rim.
    uncovered = scale * unseen
    # Terms are taken a block of places at a time, so that they stay in the cache.
    for first in range(0, len(scale), 1024):
        block = slice(first, first + 1024)
        _regress(terms, uncovered, coefficients, block, mean[block], slow_sd[block])
    for p in range(len(scale)):
        mu, s = terms[0, p], scale[p]
        mean[p] += mu + unseen[p] * level[p] + mu * slow[0, p] + s * slow[1, p]
        slow_sd[p] = max(slow_sd[p], zero) + mu * mu * slow[2, p] + s * s * slow[3, p]
    # Near a gauge, each field's estimate also takes up the errors of all the broader ones.
    for k in range(len(parts) - 1, -1, -1):
        field, information, prior = parts[k][0], parts[k][1], fast[k]
        for p in range(len(scale)):
            left = one / (one + information[p])
            mean[p] += scale[p] * field[p]
            variance[p] = left * (variance[p] + prior * scale[p] * scale[p])
            slow_sd[p] *= left
    for p in range(len(scale)):
        mean[p] = max(mean[p], zero)
        slow_sd[p] = np.sqrt(slow_sd[p])
    return result


@vectorised
def _regress(
    terms: Floats,
    uncovered: Floats,
    coefficients: Floats,
    block: slice,
    mean: Floats,
    variance: Floats,
) -> None:
    """Add hᵀβ + uncovered·a and its variance, for a block of the places."""
    for k in range(len(terms) + 1):
        one = terms[k][block] if k < len(terms) else uncovered[block]
        beta = coefficients[0, k]
        for p in range(len(mean)):
            mean[p] += beta * one[p]
        for j in range(k + 1):
            other = terms[j][block] if j < len(terms) else uncovered[block]
            covariance = np.float32(1 if j == k else 2) * coefficients[1 + k, j]
            for p in range(len(mean)):
                variance[p] += covariance * one[p] * other[p]
