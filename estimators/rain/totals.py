"""Rain summed over steps and averaged over regions, with the errors of those sums and means."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.posterior import FAST_VARIANCE, KNOWN, MEAN, SLOW_SD
from fieldcast.estimators.scores import Z95

_QUANTUM = 2.0**-30
"""Every term is rounded to a multiple of this, so that sums and differences are exact."""
_MEMORY_S = 2 * 3600.0
"""The time scale of all slow errors together: midway, by ratio, between the model's two."""
_MEAN, _SLOW, _KNOWN, _FAST, _SLOW_SQUARED = range(5)
_REGION_SAMPLES = 48
_REGION_GAUGES = 200
"""The correlation of regions' errors is worked out from this many points of each, and this many of
the nearest gauges. Both are judgements that bound its cost."""


@dataclass(frozen=True, slots=True, eq=False)
class Depth:
    """Rain at each place, as a Gaussian whose negative part counts as 0. `mean` is its median."""

    mean: Floats
    std: Floats

    def interval(self) -> tuple[Floats, Floats]:
        """The 5% and 95% quantiles."""
        return np.maximum(self.mean - Z95 * self.std, 0), self.mean + Z95 * self.std

    def exceedance(self, threshold: float) -> Floats:
        if threshold < 0:
            return 1 + 0 * self.mean
        return _exceedance(self.mean, self.std, float(threshold))


class Total:
    """A running sum of estimates at N places. Taking one away leaves no trace of it."""

    def __init__(self, size: int) -> None:
        self._sums = np.zeros((5, size))

    def add(self, estimate: Floats, seconds: float) -> None:
        """Count `seconds` of an analysis's (4, N) estimate; negative seconds take them back."""
        _add(self._sums, estimate, seconds / 3600)

    def depth(self, step_s: float, factor: float = 1.0) -> Depth:
        """In mm, times `factor`, for estimates about `step_s` apart."""
        mean, std = _moments(self._sums, step_s / _MEMORY_S, factor)
        return Depth(mean, std)

    def seen_s(self) -> Floats:
        """For how long an instrument saw each place. Only the rain of that time is counted."""
        seconds: Floats = self._sums[_KNOWN] * (3600 * _QUANTUM)
        return seconds


@vectorised
def _add(sums: Floats, estimate: Floats, hours: float) -> None:
    linear, square = hours / _QUANTUM, hours * abs(hours) / _QUANTUM
    mean, known = estimate[MEAN], estimate[KNOWN]
    for p in range(len(mean)):
        sums[_MEAN, p] += np.rint(linear * mean[p] * known[p])
    for row, layer in ((_SLOW, SLOW_SD), (_KNOWN, KNOWN)):
        total, values = sums[row], estimate[layer]
        for p in range(len(total)):
            total[p] += np.rint(linear * values[p])
    fast, slow = estimate[FAST_VARIANCE], estimate[SLOW_SD]
    for p in range(len(fast)):
        sums[_FAST, p] += np.rint(square * fast[p])
    for p in range(len(slow)):
        sums[_SLOW_SQUARED, p] += np.rint(square * slow[p] * slow[p])


@vectorised
def _moments(sums: Floats, step: float, factor: float) -> tuple[Floats, Floats]:
    """Fast errors add in variance. Slow ones are correlated, as exp(-lag), with `step` the lag.

    Their standard deviations σ are counted as n = (Σσ)² / Σσ² equal steps in a row, whose mean
    correlation is a rational function with the right limits for short and for long runs.
    """
    mean, std = np.empty(sums.shape[1], np.float32), np.empty(sums.shape[1], np.float32)
    for p in range(sums.shape[1]):
        whole, apart = (sums[_SLOW, p] * _QUANTUM) ** 2, max(sums[_SLOW_SQUARED, p], 1.0) * _QUANTUM
        span = step * (whole / apart + 1)
        correlation = (6 + span) / (6 + span * (3 + span / 2))
        variance = sums[_FAST, p] * _QUANTUM + apart + max(whole - apart, 0.0) * correlation
        mean[p], std[p] = factor * sums[_MEAN, p] * _QUANTUM, factor * np.sqrt(variance)
    return mean, std


@vectorised
def _exceedance(mean: Floats, std: Floats, threshold: float) -> Floats:
    """By Abramowitz and Stegun's 7.1.28, which is right to 2e-7 and far quicker than erfc."""
    result = np.empty(len(mean), np.float32)
    for p in range(len(mean)):
        z = (threshold - mean[p]) / (std[p] * 2**0.5 + 1e-30)
        x = abs(z)
        series = 0.0092705272 + x * (0.0001520143 + x * (0.0002765672 + x * 0.0000430638))
        power = 1 + x * (0.0705230784 + x * (0.0422820123 + x * series))
        for _ in range(4):
            power *= power
        tail = 0.0 if x > 4 else 0.5 / power
        result[p] = 1 - tail if z < 0 else tail
    return result


class Regions:
    """Averages rain over regions, each given as (n, 2) points. `points` has them all, in turn."""

    def __init__(self, regions: Sequence[Floats]) -> None:
        self.points = np.concatenate(regions)
        self._weights = _averages([len(region) for region in regions])
        picked = [
            region[np.linspace(0, len(region) - 1, min(len(region), _REGION_SAMPLES)).astype(int)]
            for region in regions
        ]
        self._samples = np.concatenate(picked)
        self._sample_weights = _averages([len(region) for region in picked])
        self._correlations: dict[bytes, Floats] = {}

    def mean_rate(self, estimate: Floats, gauges: Floats) -> tuple[Floats, Floats]:
        """The mean rates and their covariance, from the (4, points) estimate of these gauges."""
        sd = self._weights @ np.sqrt(estimate[FAST_VARIANCE] + estimate[SLOW_SD] ** 2)
        key = gauges.tobytes()
        if key not in self._correlations:
            self._correlations = {key: self._correlation(gauges)}
        return self._weights @ estimate[MEAN], self._correlations[key] * sd * sd[:, None]

    def _correlation(self, gauges: Floats) -> Floats:
        """The regions' covariance over the products of their mean standard deviations at points.

        It is that of kriging errors under the prior's variances, which is mostly geometry.
        """
        away = np.abs(gauges[:, None] - self._samples).sum(axis=2).min(axis=1)
        points = np.concatenate([self._samples, gauges[np.argsort(away)[:_REGION_GAUGES]]])
        supports = (*model.FAST_SUPPORTS_M, model.SLOW_SUPPORTS_M[-1])
        variances = (
            *model.PRIOR_VARIANCES[: model.FAST],
            model.PRIOR_VARIANCES[model.FAST :].sum(),
        )
        C = model.COEFFICIENT_SD[-1] ** 2 + sum(
            variance * wendland.correlations(points, support)
            for variance, support in zip(variances, supports, strict=True)
        )
        n = len(self._samples)
        S = C[n:, n:] + model.NUGGET * np.eye(len(points) - n)
        errors = C[:n, :n] - C[:n, n:] @ np.linalg.solve(S, C[n:, :n])
        sd = self._sample_weights @ np.sqrt(errors.diagonal())
        correlation: Floats = (
            self._sample_weights @ errors @ self._sample_weights.T / np.outer(sd, sd)
        )
        return correlation


def _averages(sizes: Sequence[int]) -> Floats:
    """(regions, points): the weights that average each run of points."""
    return np.repeat(np.diag(1 / np.array(sizes)), sizes, axis=1)
