"""The Kalman update by all of a step's readings at once, which no order of arrival can change."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.model import FAST, GaugeRates
from fieldcast.estimators.rain.radar_drift import Drift
from fieldcast.estimators.rain.state import COEFFICIENTS, SlowState, mirror

_SUPPORTS = np.array(model.FAST_SUPPORTS_M)
_WET_MM_H = 0.2
"""Errors are learned and scored only where radar or nearby gauges pass this rate. A judgement."""
_LEFT_OUT = 1e6
"""A gauge that is left out has this variance added, in units of s², and so is still predicted."""


class Measurements:
    """A step's readings with the model's terms at each gauge. `used` is which passed the checks."""

    def __init__(
        self, gauges: GaugeRates, used: Bools, drift: Drift, level: float, interval_s: float
    ) -> None:
        self.gauges, self.used, self.drift = gauges, used, drift
        self.level, self.interval_s = level, interval_s
        near = wendland.correlations(gauges.points, model.FAST_SUPPORTS_M[-1])
        self._nearby = near @ (used * gauges.rate), near @ used
        local = model.local_rate(*self._nearby, level)
        self.scale = model.error_scale(drift, local)
        self.radar = drift.terms[0].astype(float)
        self.wet = np.maximum(self.radar, local) > _WET_MM_H
        region = wendland.correlations(gauges.points, model.REGION_M)
        self.levels = _levels(region, gauges.rate, used, level)
        levels = model.regional_level(region @ (used * self.levels), region @ used, level)
        self.trend = self.radar + (1 - drift.cover) * levels
        self.regressors = np.empty((len(gauges), COEFFICIENTS))
        self.regressors[:, :-1] = drift.terms.T
        self.regressors[:, -1] = self.scale * (1 - drift.cover)
        self.regressors *= model.COEFFICIENT_SD

    def scale_left_out(self) -> Floats:
        """The error scale s as it would be at each gauge without its own reading."""
        weighted, weight = self._nearby
        others = np.maximum(weighted - self.used * self.gauges.rate, 0), weight - self.used
        return model.error_scale(self.drift, model.local_rate(*others, self.level))


def _levels(region: Floats, rate: Floats, used: Bools, level: float) -> Floats:
    """The mean rate of the gauges around each, from their correlations over `model.REGION_M`.

    All within the longest support of e count alike, so a town has one level. The network's `level`
    also allows for gauges that are yet to report, and each region takes its share of that.
    """
    count = max(int(used.sum()), 1)
    weights = np.minimum(region, wendland.correlation(_SUPPORTS[-1], model.REGION_M))
    total, weight = weights @ (used * rate), weights @ used
    share = weight / (count * weights.diagonal())
    mean = np.divide(total, weight, out=np.zeros(len(rate)), where=weight > 0)
    levels: Floats = np.maximum(mean + share * (level - rate @ used / count), 0)
    return levels


class JointUpdate:
    """The update of `prior` by all of a step's gauges, which stand at the knots `index`.

    With H the state's loadings, the innovations v have covariance S = H P Hᵀ + cov(e) + noise.
    `dual` is S⁻¹v, from which any place's estimate follows by one sum over the gauges.
    """

    def __init__(self, prior: SlowState, index: Ints, measured: Measurements, variances: Floats):
        self.prior, self.index, self.measured, self.variances = prior, index, measured, variances
        gauges, s = measured.gauges, measured.scale
        averaging = model.averaging(measured.interval_s)
        self.fast = variances[:FAST] * averaging
        self.loadings = (measured.radar * variances[FAST] ** 0.5, s * variances[FAST + 1] ** 0.5)
        self._resolution = model.RESOLUTION_MM * 3600 / measured.interval_s
        self._added = _LEFT_OUT * s**2 * ~measured.used
        self.noise = (
            s**2 * (model.NUGGET * averaging + gauges.extra_variance)
            + self._resolution**2
            + self._added
        )

        self._HP = self._observe(np.ascontiguousarray(prior.covariance))
        S = wendland.covariances(gauges.points, s, _SUPPORTS, self.fast)
        S += self._observe(np.ascontiguousarray(self._HP.T))
        S.flat[:: len(s) + 1] += self.noise
        innovation = gauges.rate - measured.trend - self._observe(prior.mean.reshape(-1, 1))[:, 0]
        self._root = _cholesky(S)
        self.dual = lapack.dpotrs(self._root, innovation, lower=1)[0] if len(s) else innovation
        self.mean = prior.mean + self.dual @ self._HP

    def _observe(self, values: Floats) -> Floats:
        """H @ values, for (state, k) values."""
        return _observe(values, self.measured.regressors, self.index, *self.loadings)

    @cached_property
    def _gain(self) -> Floats:
        """(state, n): G, with G Gᵀ the covariance that the readings take away."""
        if not len(self.dual):
            return self._HP.T
        gain: Floats = blas.dtrsm(1.0, self._root, self._HP.T, side=1, lower=1, trans_a=1)
        return gain

    def state_variance(self) -> Floats:
        """The posterior's diagonal, which costs far less than the whole."""
        explained = np.einsum("ij,ij->i", self._gain, self._gain)
        variance: Floats = np.maximum(self.prior.covariance.diagonal() - explained, 0)
        return variance

    def posterior(self) -> SlowState:
        covariance = self.prior.covariance
        if len(self.dual):
            covariance = blas.dsyrk(-1.0, self._gain, 1.0, covariance.T).T
            mirror(covariance)
        return replace(self.prior, mean=self.mean, covariance=covariance)

    @cached_property
    def precision(self) -> Floats:
        """S⁻¹."""
        if not len(self.dual):
            return self._root
        lower: Floats = lapack.dpotri(self._root, lower=1)[0]
        precision = lower + lower.T
        precision.flat[:: len(lower) + 1] /= 2
        return precision

    @cached_property
    def left_out(self) -> tuple[Floats, Floats]:
        """Each gauge's mean and standard deviation, given the past and all the other gauges."""
        measured, variance = self.measured, 1 / self.precision.diagonal()
        mean = np.maximum(measured.gauges.rate - self.dual * variance, 0)
        scaled = np.maximum(variance - self._added - self._resolution**2, 0)
        ratio = measured.scale_left_out() / measured.scale
        return mean, np.sqrt(scaled * ratio**2 + self._resolution**2)

    def coefficients(self) -> Floats:
        """The posterior mean of β and a in the first row, and their covariance under it."""
        gain, sd = self._gain[:COEFFICIENTS], model.COEFFICIENT_SD
        prior = self.prior.covariance[:COEFFICIENTS, :COEFFICIENTS]
        covariance = (prior - gain @ gain.T) * sd * sd[:, None]
        return np.vstack([self.mean[:COEFFICIENTS] * sd, covariance])


@vectorised
def _observe(values: Floats, regressors: Floats, index: Ints, on_g: Floats, on_b: Floats) -> Floats:
    terms, width = regressors.shape[1], values.shape[1]
    knots = (len(values) - terms) // 2
    result = np.empty((len(index), width))
    for i in range(len(index)):
        row, g, b = result[i], values[terms + index[i]], values[terms + knots + index[i]]
        for j in range(width):
            row[j] = on_g[i] * g[j] + on_b[i] * b[j]
        for k in range(terms):
            regressor, coefficient = regressors[i, k], values[k]
            if regressor != 0:
                for j in range(width):
                    row[j] += regressor * coefficient[j]
    return result


def _cholesky(S: Floats) -> Floats:
    """L, for S = L Lᵀ. S is overwritten."""
    if not len(S):
        return S
    root: Floats
    root, failed = lapack.dpotrf(S.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the innovations' covariance is not positive definite")
    return root
