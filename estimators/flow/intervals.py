"""From the filter's variance to an interval that holds nine readings in ten.

The filter's noises are set to give good means, and a river is far easier to forecast on some days
than on others. So its standard deviation is scaled: by a fixed rule in the lead, the rain and the
recent innovations, and by offsets that follow each gauge's own misses.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.flow.filter import Outlook
from fieldcast.estimators.flow.model import TRICKLE
from fieldcast.estimators.scores import Z95

REGIMES = 3
"""Calm, rain and flood have their own offsets: a quiet month cannot narrow a flood's interval."""

UNFITTED = 0.4, 0.9, 0.9
"""Where the offsets start while the constants are only defaults, which may not suit the river."""

_RATE = 0.1
_WIDEST = 2.0
_PATHS = 4000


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
    """`offsets` is (gauges, leads, REGIMES)."""
    mean, variance, calm, _, silent_h, surprise = (field[issue] for field in outlook)
    rainy, flood = np.maximum(1 - calm / variance, 0), mean / (mean + 0.5)
    regime = np.empty(offsets.shape)
    regime[..., 1], regime[..., 2] = rainy * (1 - flood), flood
    regime[..., 0] = 1 - flood - regime[..., 1]
    # The fixed rule is empirical: wider with the lead and with recent surprises, less so in rain.
    log_scale = (
        (0.25 - 0.22 * rainy) * np.log(np.minimum(np.maximum(leads + silent_h, 1), 6))
        + (0.45 - 0.13 * rainy) * np.log(surprise + 0.003)
        - (0.1 + 0.3 * rainy + 0.1 * flood)
        + (offsets * regime).sum(axis=-1)
    )
    # What narrows the interval was learned while the gauge reported, and fades once it stops.
    log_scale = np.maximum(log_scale, log_scale * np.exp(silent_h / -8))
    # However well the model has done so far, the change that it foretells rests on its constants.
    change = np.maximum.accumulate(np.abs(mean - mean[:, :1]), axis=1)
    std = np.hypot(np.sqrt(variance) * np.exp(log_scale), 0.3 * change)
    spread = np.log1p((std / (mean + TRICKLE)) ** 2)
    return Hydrographs(mean, std, np.log(mean + TRICKLE) - spread / 2, np.sqrt(spread), regime)


def standardised(flow: float, mu: float, sigma: float) -> float:
    """A dry bed is inside any interval that reaches down to it."""
    z = (math.log(flow + TRICKLE) - mu) / sigma
    return min(z, 0.0) if flow == 0 else z


def learn(offsets: Floats, regimes: Floats, z: Floats) -> Floats:
    """One step down the quantile loss, which is at rest where a tenth of the readings miss.

    `offsets` and `regimes` are (n, REGIMES), for n forecasts with standardised errors `z`.
    """
    moved: Floats = offsets + _RATE * ((np.abs(z) > Z95) - 0.1)[:, None] * regimes
    return np.minimum(np.maximum(moved, -_WIDEST), _WIDEST)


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
