"""Ordinary cokriging from a few neighbours, compiled: one small system for each target.

Rain values take weights that sum to 1, and radar values weights that sum to 0, so that a bias of
the radar cancels. These are (14) to (19) of Sayama, Tachikawa and Takara.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.merging.coregionalisation import RainRadarCovariance

ABSENT = -1
_JITTER = 1e-8
"""This share of the sill is added to the diagonal, since two data may stand at one place."""


def cokriging_weights(
    points: Floats, targets: Ints, rain: Ints, radar: Ints, model: RainRadarCovariance
) -> tuple[Floats, Floats]:
    """Weights (k, p + q) and error variances (k,) for the rain at k targets.

    `targets` (k,), `rain` (k, p) and `radar` (k, q) index `points` (n, 2), in metres. `ABSENT`
    entries get no weight, but each target needs one rain value.
    """
    data = np.concatenate([rain, radar], axis=1, dtype=np.int64)
    weights, variances = np.zeros(data.shape), np.empty(len(data))
    size = data.shape[1]
    work = np.empty((size + 3, size)), np.empty(size, np.int64), np.empty((size, 2))
    _solve_all(
        np.ascontiguousarray(points / model.range_m),
        np.ascontiguousarray(targets, np.int64),
        data,
        rain.shape[1],
        np.array([model.rain, model.cross, model.radar], float),
        *work,
        weights,
        variances,
    )
    return weights, variances


@vectorised
def _solve_all(
    points: Floats,
    targets: Ints,
    data: Ints,
    p: int,
    sills: Floats,
    system: Floats,
    slots: Ints,
    offsets: Floats,
    weights: Floats,
    variances: Floats,
) -> None:
    for k in range(len(targets)):
        n = 0
        for slot in range(data.shape[1]):
            if data[k, slot] != ABSENT:
                slots[n] = slot
                offsets[n, 0] = points[data[k, slot], 0] - points[targets[k], 0]
                offsets[n, 1] = points[data[k, slot], 1] - points[targets[k], 1]
                n += 1
        # Rows 0 to n - 1 hold the data's covariance K. Below it come the covariance c with the
        # target, and the indicators of rain and of radar.
        for i in range(n):
            kind = int(slots[i] >= p)
            y, x = offsets[i, 0], offsets[i, 1]
            for j in range(i):
                h = math.sqrt((y - offsets[j, 0]) ** 2 + (x - offsets[j, 1]) ** 2)
                system[i, j] = sills[kind + int(slots[j] >= p)] * math.exp(-h)
            system[i, i] = sills[2 * kind] * (1 + _JITTER)
            system[n, i] = sills[kind] * math.exp(-math.sqrt(y * y + x * x))
            system[n + 1, i], system[n + 2, i] = 1 - kind, kind
        variances[k] = max(sills[0] - _solve(system, n), 0.0)
        for i in range(n):
            weights[k, slots[i]] = system[n, i]


@vectorised
def _solve(system: Floats, n: int) -> float:
    """Leave the weights in row n, and return the variance that they explain."""
    # Cholesky's K = LLᵀ, run on past the last row, also turns c, f and g into L⁻¹c, L⁻¹f, L⁻¹g.
    for j in range(n):
        pivot = 0.0
        for i in range(j, n + 3):
            total = system[i, j]
            for m in range(j):
                total -= system[i, m] * system[j, m]
            if i == j:
                pivot = 1 / math.sqrt(total)
            system[i, j] = total * pivot
    cc = cf = cg = ff = fg = gg = 0.0
    for i in range(n):
        c, f, g = system[n, i], system[n + 1, i], system[n + 2, i]
        cc, cf, cg = cc + c * c, cf + c * f, cg + c * g
        ff, fg, gg = ff + f * f, fg + f * g, gg + g * g
    if gg == 0:  # No radar, so no second constraint.
        gg = 1.0
    mu1 = (gg * (cf - 1) - fg * cg) / (ff * gg - fg * fg)
    mu2 = (ff * cg - fg * (cf - 1)) / (ff * gg - fg * fg)
    for i in range(n - 1, -1, -1):
        total = system[n, i] - mu1 * system[n + 1, i] - mu2 * system[n + 2, i]
        for m in range(i + 1, n):
            total -= system[m, i] * system[n, m]
        system[n, i] = total / system[i, i]
    return cc - mu1 * (cf - 1) - mu2 * cg
