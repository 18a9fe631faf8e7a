"""The merging methods that the rain filter is compared with. Each gives one best map.

Each is fitted to an hour, and gives a function from a step and (k, 2) cells to rates in mm/h.
Where the radar has no data, all of them krige the gauges. Sayama, Tachikawa and Takara describe
cokriging and the dynamic window, but give the latter no constants. Those here are our judgements.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.merging.coregionalisation import (
    RainRadarCovariance,
    fit_coregionalisation,
)
from fieldcast.estimators.merging.cosgs import MEMBERS_PER_PATH, CoSgs, path_count
from fieldcast.estimators.merging.scene import Scene
from fieldcast.estimators.merging.weights import ABSENT, cokriging_weights

Merger = Callable[[Scene, Ints], Floats]

_KRIGED_GAUGES = 12
"""A cell is kriged from this many of the nearest gauges."""
_BLOCK = 2**15
"""Cells whose weights are held at once."""
_CROSS = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
_BETA = 0.5
"""Krajewski's β: the covariance of the truth with the kriged map, over that map's own."""
_WINDOW_MM_H = np.array([5.0, 10.0, 20.0, 40.0])
_WINDOW_GAUGES = np.array([8, 6, 4, 2, 1])
"""The gauges in the dynamic window: below the first radar rate, between, and above the last."""
_RATIO_OFFSET_MM_H = 0.5
"""Added to gauge and radar alike, or a faint echo would give a wild ratio."""
_RATIO_LIMITS = 0.1, 10.0
"""A gauge scales the radar by no less and no more than this."""


def raw_radar(hour: Scene) -> Merger:
    return partial(_filled, Scene.radar_at, fit_coregionalisation(hour))


def dynamic_window(hour: Scene) -> Merger:
    """Radar times gauge/radar ratios, interpolated from fewer gauges as the rain gets heavier."""
    return partial(_filled, partial(_scaled_by_ratios, hour), fit_coregionalisation(hour))


def cokriging(hour: Scene, few_gauges: int = 2) -> Merger:
    """Krajewski's method: kriged gauges and radar, cokriged on a cross of five cells."""
    if hour.wet_gauges <= few_gauges:
        return raw_radar(hour)
    model = fit_coregionalisation(hour)
    return partial(_filled, partial(_cokriged, model), model)


def cosgs_mean(hour: Scene, few_gauges: int = 2, members: int = 20, seed: int = 0) -> Merger:
    """The mean of the first `members` co-sGs members."""
    simulator = CoSgs.fit(hour, few_gauges)

    def mean(scene: Scene, cells: Ints) -> Floats:
        inside = scene.holds(cells)
        total = np.zeros(len(cells))
        total[~inside] = members * krige_gauges(simulator.model, scene, cells[~inside])
        for path in range(path_count(members)):
            drawn = simulator.on_path(scene, seed, path, cells[inside])
            for member in drawn[: members - path * MEMBERS_PER_PATH]:
                total[inside] += member
        return total / members

    return mean


def krige_gauges(model: RainRadarCovariance, scene: Scene, cells: Ints) -> Floats:
    """Ordinary kriging from the nearest gauges, and never negative; NaN if there is none."""
    rates = np.full(len(cells), 0.0 if len(scene.gauges) else np.nan)
    for start in range(0, len(cells) if scene.wet_gauges else 0, _BLOCK):
        block = cells[start : start + _BLOCK]
        _, nearest = scene.nearest_gauges(block, _KRIGED_GAUGES)
        wet = np.flatnonzero(scene.gauges[nearest].any(axis=1))
        points = scene.points(np.concatenate([scene.cells, block]))
        no_radar = np.full((len(wet), 1), ABSENT)
        targets = len(scene.cells) + wet
        weights, _ = cokriging_weights(points, targets, nearest[wet], no_radar, model)
        rates[start + wet] = np.sum(weights[:, :-1] * scene.gauges[nearest[wet]], axis=1)
    return np.asarray(np.maximum(rates, 0))


def cross_weights(model: RainRadarCovariance, scene: Scene) -> tuple[Floats, Floats]:
    """Weights of the kriged gauges, summing to 1, and of the radar, to 0: each (5,).

    Within a cross the kriged map is too smooth to share any of the radar's detail, so the two
    maps' covariance is a constant there, which the constraints cancel.
    """
    points = scene.points(_CROSS)
    rho = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / model.range_m)
    k = np.kron(np.diag([model.rain, model.radar]), rho)
    f = np.kron(np.eye(2), np.ones((len(_CROSS), 1)))
    c = np.kron([_BETA * model.rain, model.cross], rho[0])
    weights = np.linalg.solve(np.block([[k, f], [f.T, np.zeros((2, 2))]]), [*c, 1, 0])
    return weights[: len(_CROSS)], weights[len(_CROSS) : -2]


def _filled(merge: Merger, model: RainRadarCovariance, scene: Scene, cells: Ints) -> Floats:
    """`merge` where the radar has data, and kriged gauges elsewhere."""
    rates = scene.radar_at(cells)
    unseen = np.isnan(rates)
    if len(scene.gauges):
        rates[~unseen] = merge(scene, cells[~unseen])
        rates[unseen] = krige_gauges(model, scene, cells[unseen])
    return rates


def _cokriged(model: RainRadarCovariance, scene: Scene, cells: Ints) -> Floats:
    arms = cells[:, None] + _CROSS
    # Crosses overlap, so each cell is kriged once, by its index on a grid one cell wider all round.
    padded = tuple(np.add(scene.radar.shape, 2))
    flat = np.ravel_multi_index((arms[..., 0] + 1, arms[..., 1] + 1), padded)
    distinct, index = np.unique(flat.ravel(), return_inverse=True)
    kriged = krige_gauges(model, scene, np.column_stack(np.unravel_index(distinct, padded)) - 1)
    radar = scene.radar_at(arms)
    detail = np.nan_to_num(radar - radar[:, :1])
    on_gauges, on_radar = cross_weights(model, scene)
    rates = np.sum(kriged[index.reshape(flat.shape)] * on_gauges + detail * on_radar, axis=1)
    return np.asarray(np.maximum(rates, 0))


def _scaled_by_ratios(hour: Scene, scene: Scene, cells: Ints) -> Floats:
    """Ratios are the hour's, at the gauges that report in the step: a step's own are too noisy."""
    rates = scene.radar_at(cells)
    reporting = np.isin(hour.cells @ [1, 1j], scene.cells @ [1, 1j])
    paired = hour.keeping(reporting & (hour.radar_at(hour.cells) > 0))
    if not len(paired.gauges):
        return rates
    under = paired.radar_at(paired.cells)
    ratios = (paired.gauges + _RATIO_OFFSET_MM_H) / (under + _RATIO_OFFSET_MM_H)
    wet = rates > 0
    distances, nearest = paired.nearest_gauges(cells[wet], int(_WINDOW_GAUGES.max()))
    used = _WINDOW_GAUGES[np.searchsorted(_WINDOW_MM_H, rates[wet], side="right")]
    weights = (np.arange(nearest.shape[1]) < used[:, None]) / np.maximum(distances, 1.0) ** 2
    rates[wet] *= np.sum(weights * ratios.clip(*_RATIO_LIMITS)[nearest], 1) / weights.sum(axis=1)
    return rates
