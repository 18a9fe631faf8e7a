"""Cokriging-type sequential Gaussian simulation (co-sGs), after Sayama, Tachikawa and Takara.

Wet cells are visited in random order. Each is cokriged from the nearest gauges, from cells already
simulated, and from the radar at those cells and at itself. Noise with the kriging variance is
added, and the value joins the data.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.special import ndtr

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.merging import error_model
from fieldcast.estimators.merging.coregionalisation import (
    RainRadarCovariance,
    fit_coregionalisation,
)
from fieldcast.estimators.merging.scene import HOUR_S, Scene
from fieldcast.estimators.merging.weights import ABSENT, cokriging_weights

MEMBERS_PER_PATH = 10
"""Members on one path share its weights, which are nearly all of the work. A judgement."""

_GAUGES = 4
_NEIGHBOURS = 5
_RADIUS_M = 20_000.0
"""A cell is kriged from this many gauges and simulated cells within the radius: the paper's."""
_BLOCK = 2**14
"""Cells whose weights are held at once."""


@dataclass(frozen=True, slots=True)
class CoSgs:
    """Draws equally likely rain maps from gauges and radar, for the steps of one hour.

    A cell's noise variance is its kriging variance, as a share of the sill, times
    `noise * relative_variance(its radar rate)`. With `trust_radar`, only cells that the radar
    cannot see are simulated.
    """

    model: RainRadarCovariance
    noise: float
    trust_radar: bool = False

    @classmethod
    def fit(cls, hour: Scene, few_gauges: int = 2) -> Self:
        """Fit to an hour's means. With `few_gauges` wet gauges or fewer, radar passes through.

        The noise is set so that members spread as widely as their mean errs at withheld gauges.
        """
        trial = cls(fit_coregionalisation(hour), error_model.Misfit().scale)
        if hour.wet_gauges <= few_gauges:
            return replace(trial, trust_radar=True)
        simulated = hour.holds(hour.cells) & trial._simulated(hour.radar_at(hour.cells))
        observed, members = error_model.withheld(
            lambda scene, cells: trial.on_path(scene, 0, 0, cells).T, hour, simulated
        )
        if len(members) < 2 or not np.ptp(members, axis=1).max() > 0:
            return trial
        found = error_model.Misfit.of(observed, members.mean(axis=1))
        # The mean of a few members is itself noisy, and so errs more than the mean of many.
        share = MEMBERS_PER_PATH / (MEMBERS_PER_PATH + 1)
        wanted = share * found.scale * found.expected
        return replace(trial, noise=trial.noise * wanted / float(members.var(1, ddof=1).sum()))

    def members(self, scene: Scene, count: int, seed: int = 0) -> Floats:
        """(count, ny, nx) float32 in mm/h. Asking for more members leaves the first ones alone."""
        drawn = [self.on_path(scene, seed, path) for path in range(path_count(count))]
        return np.concatenate(drawn)[:count].reshape(count, *scene.radar.shape)

    def on_path(self, scene: Scene, seed: int, path: int, cells: Ints | None = None) -> Floats:
        """(MEMBERS_PER_PATH, cells): one path's members at (k, 2) cells, or at all, row by row."""
        radar = scene.radar.ravel()
        wanted = np.arange(radar.size)
        if cells is not None:
            wanted = np.ravel_multi_index(tuple(cells.T), scene.radar.shape)
        members = np.tile(radar[wanted], (MEMBERS_PER_PATH, 1))
        simulated = self._simulated(radar)
        drawn = simulated[wanted]
        if len(scene.gauges) and drawn.any():
            # The path lasts an hour, so that noise that lasts as long shapes the same places.
            key = seed, path, math.ceil(scene.time / HOUR_S) % 2**32
            order = np.random.default_rng(key).permutation(radar.size)
            visits, earlier = plan_visits(scene, order[simulated[order]], wanted[drawn])
            turn = np.empty(radar.size, np.int32)
            turn[visits] = np.arange(len(visits))
            members[:, drawn] = self._simulate(scene, key, visits, earlier)[turn[wanted[drawn]]].T
        return members

    def draws(self, scene: Scene) -> bool:
        """Whether members will differ from the radar, and so take any work."""
        return bool(len(scene.gauges) and self._simulated(scene.radar).any())

    def _simulated(self, radar: Floats) -> Bools:
        return np.asarray(np.isnan(radar) if self.trust_radar else radar != 0)

    def _simulate(self, scene: Scene, key: tuple[int, ...], visits: Ints, earlier: Ints) -> Floats:
        """(visits, members). Gauges come first in every array that `rain` indexes."""
        n = len(scene.gauges)
        cells = np.concatenate([scene.cells, np.column_stack(divmod(visits, scene.radar.shape[1]))])
        points, radar = scene.points(cells), scene.radar_at(cells)
        _, nearest = scene.nearest_gauges(cells[n:], _GAUGES)
        values = np.empty((len(cells), MEMBERS_PER_PATH), np.float32)
        values[:n], values[n:] = scene.gauges[:, None], _step_noise(scene, key, visits)
        for start in range(0, len(visits), _BLOCK):
            block = slice(start, start + _BLOCK)
            targets = n + np.arange(*block.indices(len(visits)))
            neighbours = np.where(earlier[block] == ABSENT, ABSENT, n + earlier[block])
            rain = np.column_stack([nearest[block], neighbours])
            echo = np.column_stack([targets, neighbours])
            unseen = np.isnan(radar[targets])
            echo[np.isnan(radar[echo]) | unseen[:, None]] = ABSENT
            weights, variances = cokriging_weights(points, targets, rain, echo, self.model)
            pattern = np.nansum(weights[:, rain.shape[1] :] * radar[echo], axis=1)
            level = np.where(unseen, scene.gauges[nearest[block]].mean(axis=1), radar[targets])
            variances *= self.noise / self.model.rain * error_model.relative_variance(level)
            std = np.sqrt(variances) * (level > 0)
            _visit(values, n + start, rain, weights, pattern, std, _centres())
        return values[n:]


def path_count(members: int) -> int:
    return math.ceil(members / MEMBERS_PER_PATH)


def plan_visits(scene: Scene, order: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """The visits that decide the `wanted` cells, and the earlier visits that each is kriged from.

    `order` holds the flat indices of all cells to visit, in turn. A cell depends only on its
    neighbours, on theirs, and so on: a few hundred cells. Leaving out the rest changes nothing,
    which makes a few sites cheap on a large grid. Returns flat indices (k,), and positions among
    those (k, _NEIGHBOURS), the nearest first and then `ABSENT`.
    """
    turn = np.full(scene.radar.size, len(order), np.int32)
    turn[order] = np.arange(len(order), dtype=np.int32)
    needed = np.zeros(len(order) + 1, bool)
    needed[turn[wanted]] = True
    earlier = np.empty((len(order), _NEIGHBOURS), np.int32)
    _search(turn.reshape(scene.radar.shape), order, _spiral(scene), needed, earlier)
    kept = np.flatnonzero(needed[:-1])
    position = np.full(len(order) + 1, ABSENT, np.int32)
    position[kept] = np.arange(len(kept), dtype=np.int32)
    return order[kept], position[earlier[kept]]


def _spiral(scene: Scene) -> Ints:
    """(row, column) offsets within the radius, the nearest first."""
    ny, nx = np.minimum(_RADIUS_M // np.array(scene.cell_m), scene.radar.shape).astype(int)
    offsets = np.indices((2 * ny + 1, 2 * nx + 1)).reshape(2, -1).T - np.array([ny, nx])
    distances = np.hypot(*scene.points(offsets).T)
    nearest = np.argsort(distances, kind="stable")[1:]
    return np.ascontiguousarray(offsets[nearest[distances[nearest] <= _RADIUS_M]])


@compiled
def _search(turn: Ints, order: Ints, spiral: Ints, needed: Bools, earlier: Ints) -> None:
    ny, nx = turn.shape
    for k in range(len(order) - 1, -1, -1):
        if not needed[k]:
            continue
        row, column = order[k] // nx, order[k] % nx
        found = 0
        for step in range(len(spiral)):
            i, j = row + spiral[step, 0], column + spiral[step, 1]
            if 0 <= i < ny and 0 <= j < nx and turn[i, j] < k:
                earlier[k, found] = turn[i, j]
                needed[turn[i, j]] = True
                found += 1
                if found == _NEIGHBOURS:
                    break
        for rest in range(found, _NEIGHBOURS):
            earlier[k, rest] = ABSENT


def keyed_noise(key: tuple[int, ...], cells: Ints, members: int) -> Floats:
    """(cells, members) independent standard normals, for flat cell indices.

    Each depends only on the key, its cell and its member, whatever else is drawn.
    """
    streams = np.random.SeedSequence(key).generate_state((members + 1) // 2, np.uint64)
    noise = np.empty((len(cells), 2 * len(streams)), np.float32)
    _fill(streams, cells.astype(np.uint64), noise)
    return noise[:, :members]


@compiled
def _fill(streams: Ints, cells: Ints, noise: Floats) -> None:
    """Each stream is a SplitMix64 generator read at the cell's index; Box-Muller makes a pair."""
    for k in range(len(cells)):
        for pair in range(len(streams)):
            z = streams[pair] + cells[k] * np.uint64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            z ^= z >> np.uint64(31)
            radius = math.sqrt(-2 * math.log(((z >> np.uint64(32)) + 0.5) / 2**32))
            angle = np.float32((z & np.uint64(0xFFFFFFFF)) * (2 * math.pi / 2**32))
            noise[k, 2 * pair] = radius * math.cos(angle)
            noise[k, 2 * pair + 1] = radius * math.sin(angle)


def _step_noise(scene: Scene, key: tuple[int, ...], visits: Ints) -> Floats:
    """Rescaled from the hour to the step: its mean over an hour's steps has variance 1."""
    fresh = keyed_noise((*key, 1, round(scene.time) % 2**32), visits, MEMBERS_PER_PATH)
    if scene.interval_s >= HOUR_S:
        return fresh
    lasting = keyed_noise((*key, 2), visits, MEMBERS_PER_PATH)
    variance, share = error_model.averaging(scene.interval_s), error_model.PERSISTENCE
    return math.sqrt(variance * share) * lasting + math.sqrt(variance * (1 - share)) * fresh


@cache
def _centres() -> Floats:
    """Entry i is the t for which max(t + Z, 0), with Z standard normal, has mean (i / 64)²."""
    t = np.linspace(-6, 6, 4001)
    means = t * ndtr(t) + np.exp(-t * t / 2) / math.sqrt(2 * math.pi)
    return np.interp((np.arange(130) / 64) ** 2, means, t)


@compiled
def _visit(
    values: Floats,
    first: int,
    rain: Ints,
    weights: Floats,
    pattern: Floats,
    std: Floats,
    centres: Floats,
) -> None:
    """Turn the noise in `values`, from row `first` on, into rain, one cell after another.

    Setting negatives to 0 would add rain, so the noise is centred lower by just as much.
    """
    for k in range(len(rain)):
        for member in range(values.shape[1]):
            mean = pattern[k]
            for slot in range(rain.shape[1]):
                if rain[k, slot] != ABSENT:
                    mean += weights[k, slot] * values[rain[k, slot], member]
            if mean <= 0:
                values[first + k, member] = 0
                continue
            if mean < 4 * std[k]:
                at = 64 * math.sqrt(mean / std[k])
                i = int(at)
                mean = std[k] * (centres[i] + (at - i) * (centres[i + 1] - centres[i]))
            values[first + k, member] = max(mean + std[k] * values[first + k, member], 0.0)
