"""Turns the filter's variance into an interval that holds nine readings in ten.

The filter's noises are set to give good means, and a river is far easier to forecast on some days
than on others. So its standard deviation is scaled: by a fixed rule in the lead, the rain and the
recent innovations, and by offsets that follow each gauge's own misses.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.flow.kalman import Outlook
from fieldcast.estimators.flow.model import HIGH_FLOW, TRICKLE
from fieldcast.estimators.scores import Z95

REGIMES = 3
"""Calm, rain and flood have their own offsets: a quiet month cannot narrow a flood's interval."""

UNFITTED = 0.4, 0.9, 0.9
"""The first offsets under default constants, which may not suit the river. A judgement."""

# The fixed rule was set on the Cance and the Posina. In rain, each power falls by its `_RAIN`.
_LEAD_POWER, _LEAD_POWER_RAIN, _LONGEST_LEAD_H = 0.25, 0.22, 6
"""The scale grows as this power of the hours since the last reading, up to this many."""
_SURPRISE_POWER, _SURPRISE_POWER_RAIN, _LEAST_SURPRISE = 0.45, 0.13, 0.003
"""It grows as this power of `surprise`, which has this added so that it is never zero."""
_NARROWING, _NARROWING_RAIN, _NARROWING_FLOOD = 0.1, 0.3, 0.1
"""Its logarithm is lowered by these: always, further in rain, and further in a flood."""

# The rest are judgements.
_NARROWING_FADES_H = 8
"""A scale under 1 returns to 1 with this time constant while the gauge is silent."""
_CHANGE_ERROR = 0.3
"""This share of the forecast change in flow is added as an independent error."""
_MISS_RATE, _LEARNING_RATE, _LARGEST_OFFSET = 0.1, 0.1, 2.0
"""The share of readings that should miss, an offset's step for one reading, and its limit."""
_EARLY_H, _LATE_H = 1 / 60, 1 / 6
"""A reading verifies a forecast if it comes at most this long before or after it is due."""
_PATHS = 4000
"""Random paths for the chance of passing a level. Their sampling error is under 0.01."""


class Hydrographs(NamedTuple):
    """Lognormal forecasts, each array (gauges, leads): ln(flow + TRICKLE) is N(mu, sigma²).

    `regime` has a last axis of REGIMES shares.
    """

    mean: Floats
    std: Floats
    mu: Floats
    sigma: Floats
    regime: Floats

    def quantile(self, z: float) -> Floats:
        flow: Floats = np.maximum(np.exp(self.mu + z * self.sigma) - TRICKLE, 0)
        return flow


def hydrographs(outlook: Outlook, issue: int, leads: Floats, offsets: Floats) -> Hydrographs:
    """The forecasts of one issue, with scaled errors. `offsets` is (gauges, leads, REGIMES)."""
    mean, variance, calm, _, silent_h, surprise = (field[issue] for field in outlook)
    rainy, flood = np.maximum(1 - calm / variance, 0), mean / (mean + HIGH_FLOW)
    regime = np.empty(offsets.shape)
    regime[..., 1], regime[..., 2] = rainy * (1 - flood), flood
    regime[..., 0] = 1 - flood - regime[..., 1]
    hours = np.clip(leads + silent_h, 1, _LONGEST_LEAD_H)
    log_scale = (
        (_LEAD_POWER - _LEAD_POWER_RAIN * rainy) * np.log(hours)
        + (_SURPRISE_POWER - _SURPRISE_POWER_RAIN * rainy) * np.log(surprise + _LEAST_SURPRISE)
        - (_NARROWING + _NARROWING_RAIN * rainy + _NARROWING_FLOOD * flood)
        + (offsets * regime).sum(axis=-1)
    )
    log_scale = np.maximum(log_scale, log_scale * np.exp(silent_h / -_NARROWING_FADES_H))
    # However well the model has done so far, the change that it forecasts rests on its constants.
    change = np.maximum.accumulate(np.abs(mean - mean[:, :1]), axis=1)
    std = np.hypot(np.sqrt(variance) * np.exp(log_scale), _CHANGE_ERROR * change)
    spread = np.log1p((std / (mean + TRICKLE)) ** 2)
    return Hydrographs(mean, std, np.log(mean + TRICKLE) - spread / 2, np.sqrt(spread), regime)


def standardised(flow: float, mu: float, sigma: float) -> float:
    """A reading's error in standard deviations. Zero is inside any interval that reaches zero."""
    z = (math.log(flow + TRICKLE) - mu) / sigma
    return min(z, 0.0) if flow == 0 else z


def learn(offsets: Floats, regimes: Floats, z: Floats) -> Floats:
    """One step down the quantile loss, which is at rest where a tenth of the readings miss.

    `offsets` and `regimes` are (n, REGIMES), for n forecasts with standardised errors `z`.
    """
    moved: Floats = offsets + _LEARNING_RATE * ((np.abs(z) > Z95) - _MISS_RATE)[:, None] * regimes
    return np.clip(moved, -_LARGEST_OFFSET, _LARGEST_OFFSET)


def lead_correlation(outlook: Outlook, issue: int) -> Floats:
    """(gauges, leads - 1): of each lead's error with that of the lead before."""
    variance = outlook.variance[issue]
    correlation: Floats = outlook.lagged[issue, :, 1:] / np.sqrt(variance[:, 1:] * variance[:, :-1])
    return np.clip(correlation, 0, 1)


def exceedance(mu: Floats, sigma: Floats, correlation: Floats, levels: Floats) -> Floats:
    """The probability of being above each level at one lead or more, with errors a Markov chain.

    It is exact for the likeliest lead. Fixed paths add the chance of passing only at others.
    """
    paths = _normals(len(mu)).copy()
    for k, rho in enumerate(correlation.tolist(), 1):
        paths[k] = rho * paths[k - 1] + math.sqrt(1 - rho**2) * paths[k]
    chances = []
    for level in levels.tolist():
        bounds = (math.log(max(level, 0.0) + TRICKLE) - mu) / sigma
        above, likeliest = paths > bounds[:, None], np.argmin(bounds)
        there = math.erfc(bounds[likeliest] / math.sqrt(2)) / 2
        below = int(np.count_nonzero(~above[likeliest]))
        elsewhere = np.count_nonzero(above.any(axis=0) & ~above[likeliest]) / max(below, 1)
        chances.append(there + (1 - there) * elsewhere)
    return np.array(chances)


@cache
def _normals(leads: int) -> Floats:
    half = np.random.default_rng(0).standard_normal((leads, _PATHS // 2))
    return np.hstack([half, -half])


class PendingForecasts:
    """Forecasts that wait for the readings that will verify them.

    Each is a list: [hour due, lead, mean, std, mu, sigma, *regime].
    """

    def __init__(self, gauges: int) -> None:
        self._waiting: list[list[list[float]]] = [[] for _ in range(gauges)]

    def add(self, gauges: Sequence[int], hour: float, leads: Floats, forecast: Hydrographs) -> None:
        """Keep these gauges' forecasts, from the first lead after 0."""
        table = np.empty((*forecast.mean.shape, 6 + forecast.regime.shape[-1]))
        for column, values in enumerate((hour + leads, leads, *forecast[:4])):
            table[..., column] = values
        table[..., 6:] = forecast.regime
        for gauge in gauges:
            self._waiting[gauge] += table[gauge, 1:].tolist()
            self._waiting[gauge].sort()

    def pop_due(self, gauge: int, hour: float) -> list[list[float]]:
        """Remove and give the forecasts due at about this hour. Earlier ones are dropped."""
        waiting = self._waiting[gauge]
        count = bisect_right(waiting, [hour + _EARLY_H])
        due, self._waiting[gauge] = waiting[:count], waiting[count:]
        return [entry for entry in due if entry[0] >= hour - _LATE_H]

    def save(self) -> list[Floats]:
        return [np.array(waiting, float) for waiting in self._waiting]

    def restore(self, state: Sequence[Floats]) -> None:
        self._waiting = [np.asarray(waiting).tolist() for waiting in state]
