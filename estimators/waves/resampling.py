"""A record's values at other instants, by windowed-sinc interpolation."""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.compiled import compiled

_LOBES = 8
"""Lobes on each side of the Lanczos kernel. More cut off more sharply, and wait for more data."""
ON_SAMPLE = 0.02
"""An instant within this share of an interval of a sample takes its value. A judgement."""


def reach(step: float) -> int:
    """The samples needed on each side of an instant."""
    return math.ceil(_LOBES * max(step, 1))


@compiled
def locate(times: Floats, instants: Floats, rate_hz: float) -> Floats:
    """Ascending instants as fractional indices of `times`, extended at the rate past its ends."""
    positions, i = np.zeros(len(instants)), 0
    for k in range(len(instants) if len(times) else 0):
        while i + 1 < len(times) and times[i + 1] <= instants[k]:
            i += 1
        past = instants[k] - times[i]
        between = past > 0 and i + 1 < len(times)
        positions[k] = i + (past / (times[i + 1] - times[i]) if between else past * rate_hz)
    return positions


@compiled
def resample(samples: Floats, positions: Floats, step: float) -> Floats:
    """Values at fractional indices about `step` apart; NaN wherever a sample needed is missing.

    With a step over 1, what the new rate cannot hold is filtered out.
    """
    values, width = np.empty(len(positions)), max(step, 1.0)
    for k in range(len(positions)):
        at, nearest = positions[k], math.floor(positions[k] + 0.5)
        first, last = math.ceil(at - _LOBES * width), math.floor(at + _LOBES * width)
        if step < 1 + ON_SAMPLE and abs(at - nearest) <= ON_SAMPLE:
            values[k] = samples[nearest] if 0 <= nearest < len(samples) else math.nan
        elif first < 0 or last >= len(samples):
            values[k] = math.nan
        else:
            total = weights = 0.0
            for i in range(first, last + 1):
                x = math.pi * (i - at) / width
                weight = _LOBES * math.sin(x) * math.sin(x / _LOBES) / (x * x) if x else 1.0
                total, weights = total + weight * samples[i], weights + weight
            values[k] = total / weights
    return values
