"""Takasao, Shiiba and Hori's Kalman filter on a rain field, read by rain and flow gauges.

The field's covariance is never formed. Each update keeps its whitened innovation, and any other
gauge's readings need only their covariance with those.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.design.gauges import GaugeOperator
from fieldcast.estimators.design.prior import StormPrior


class _Update(NamedTuple):
    """What the filter keeps of one gauge's readings."""

    gauge: GaugeOperator
    earlier: Floats  # Its covariance with the whitened innovations before it.
    whiten: Floats
    innovation: Floats
    cross: dict[GaugeOperator, Floats]  # Cached covariances of its innovation with other gauges.


class FieldFilter:
    """What is known of the rain field once some gauges have been read.

    It never changes: `given` returns another. Variances do not depend on the values read.
    """

    def __init__(self, prior: StormPrior, times: Floats) -> None:
        self.prior, self.times = prior, times
        self._in_time = prior.covariance(times[:, None], times)
        self._updates: tuple[_Update, ...] = ()
        self._own: dict[GaugeOperator, Floats] = {}

    def given(self, gauge: GaugeOperator, values: Floats | None = None) -> "FieldFilter":
        """The filter once the gauge has been read; `values` default to the expected ones."""
        earlier = self._with_innovations(gauge)
        whiten = self._whiten(gauge, earlier)
        error = np.zeros(len(whiten)) if values is None else values - self.mean(gauge)
        after = copy(self)
        after._updates += (_Update(gauge, earlier, whiten, whiten @ error, {}),)
        return after

    def mean(self, of: GaugeOperator) -> Floats:
        expected = of.history @ self.prior.mean(self.times) @ of.pattern.sum(axis=1)
        innovations = np.concatenate([np.empty(0), *(u.innovation for u in self._updates)])
        mean: Floats = expected + innovations @ self._with_innovations(of)
        return mean

    def covariance(self, of: GaugeOperator) -> Floats:
        """(readings, readings), of the true values: without the gauge's noise."""
        known = self._with_innovations(of)
        return self._prior_own(of) - known.T @ known

    def gain(self, target: GaugeOperator, candidate: GaugeOperator) -> float:
        """By how much reading `candidate` would lower the summed variance of `target`."""
        known = self._with_innovations(candidate)
        cross = self._prior(candidate, target) - known.T @ self._with_innovations(target)
        return float(np.sum((self._whiten(candidate, known) @ cross) ** 2))

    def _prior(self, a: GaugeOperator, b: GaugeOperator) -> Floats:
        # Of the two orders, take the one that leaves fewer series to carry through time.
        if (len(a.pattern), len(a.history)) > (len(b.pattern), len(b.history)):
            return self._prior(b, a).T
        in_space = b.pattern @ self.prior.correlation(b.points, a.points) @ a.pattern.T
        folded = in_space.T @ b.history
        carried = a.history.reshape(-1, len(self.times)) @ self._in_time
        size = len(a.pattern) * len(self.times)
        covariance: Floats = carried.reshape(-1, size) @ folded.reshape(-1, size).T
        return covariance

    def _prior_own(self, gauge: GaugeOperator) -> Floats:
        if gauge not in self._own:
            self._own[gauge] = self._prior(gauge, gauge)
        return self._own[gauge]

    def _with_innovations(self, gauge: GaugeOperator) -> Floats:
        """(innovations, readings): the covariance of the gauge with each whitened innovation."""
        rows = np.empty((sum(len(u.whiten) for u in self._updates), len(gauge.history)))
        for update in self._updates:
            at = len(update.earlier)
            if gauge not in update.cross:
                cross = self._prior(update.gauge, gauge) - update.earlier.T @ rows[:at]
                update.cross[gauge] = update.whiten @ cross
            rows[at : at + len(update.whiten)] = update.cross[gauge]
        return rows

    def _whiten(self, gauge: GaugeOperator, known: Floats) -> Floats:
        """A reading that the others already fix is dropped, so exact gauges may coincide."""
        prior = self._prior_own(gauge)
        values, vectors = np.linalg.eigh(prior - known.T @ known)
        values += gauge.noise**2
        informative = values > 1e-9 * prior.trace() + 1e-30
        whiten: Floats = (vectors * informative / np.sqrt(np.abs(values) + 1e-30)).T
        return whiten
