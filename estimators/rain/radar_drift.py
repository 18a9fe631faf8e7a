"""Radar as the drift of the rain field: smoothed, slightly delayed, and with terms to regress on.

Rain takes minutes to fall from the beam, and the wind carries it meanwhile, so a gauge agrees
better with a blurred radar than with the cell above it. The constants were chosen on the three
rain recordings of docs/accuracy.md.
"""

from dataclasses import dataclass

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.rain import lattice
from fieldcast.estimators.rain.targets import Targets

DELAY_S = 300.0
_DELAYED_SHARE = 0.3
"""This share of the smoothed rate comes from the radar of `DELAY_S` earlier."""
_BLURS_M = (1500.0, 4000.0, 10_000.0)
_BLEND = (0.5, 0.35, 0.15)
"""The standard deviations of three Gaussian blurs, and their weights in the smoothed rate."""
_SHIFT_M = 2000.0
"""Gradients are per this distance, which is about how far rain drifts as it falls."""

TERM_SD = np.array([0.3, 0.25, 0.3, 0.3, 0.3, 0.3, 1.7, 1.7])
"""The prior standard deviation of each term's coefficient. The terms are the smoothed rate, what
the raw rate adds to that, the detail between blurs (two), the recent change, the widest blur's
root, and two gradients."""
RAW = 1
"""The term that turns the smoothed rate back into the radar's own."""
COVERED = 0.75
"""A place with more cover than this counts as seen by the radar. A judgement."""
MAX_RADAR_MM_H = 1000.0
"""Higher radar rates are cut to this, since they are clutter or hail. A judgement."""


@dataclass(frozen=True, slots=True, eq=False)
class Drift:
    """The radar's regression terms at N places, (terms, N) in mm/h.

    `cover` (N,) is how well the radar sees each place, from 0 to 1. The terms fade out with it.
    """

    terms: Floats
    cover: Floats

    @classmethod
    def absent(cls, size: int) -> "Drift":
        return cls(np.zeros((len(TERM_SD), size), np.float32), np.zeros(size, np.float32))


class Radar:
    """One period's radar, blurred once to be read at any targets.

    `rate` is the (ny, nx) mean in mm/h and `earlier` the same `DELAY_S` before. `seen` is the
    share of the period for which each cell has data; where it is 0 the rates count for nothing.
    """

    def __init__(
        self, rate: Floats, earlier: Floats, seen: Floats, cell_m: tuple[float, float]
    ) -> None:
        change = (rate - earlier) * seen
        stack = np.stack([seen, rate * seen - _DELAYED_SHARE * change, change])
        sigmas = [(blur / cell_m[0], blur / cell_m[1]) for blur in _BLURS_M]
        weight, fine = _blurred(stack[:2], sigmas[0])
        _, middle = _blurred(stack, sigmas[1])
        _, wide = _blurred(stack[:2], sigmas[2])
        # Half the weight is full cover, so that cover is whole up to the edge of the data.
        self._fine = np.stack([fine[0], np.minimum(2 * weight, 1), *_slopes(fine[0], rate, cell_m)])
        self._middle = np.stack([*middle, *_slopes(middle[0], rate, cell_m)])
        self._wide = wide
        self._raw = np.where(seen > 0, rate, lattice.resize(fine, (len(rate), rate.shape[1])))

    def at(self, targets: Targets) -> Drift:
        fine, middle, (wide,), (raw,) = map(
            targets.sample, (self._fine, self._middle, self._wide, self._raw)
        )
        terms = np.empty((len(TERM_SD), targets.size), np.float32)
        terms[0] = _BLEND[0] * fine[0] + _BLEND[1] * middle[0] + _BLEND[2] * wide
        terms[RAW] = raw - terms[0]
        terms[2] = fine[0] - middle[0]
        terms[3] = middle[0] - wide
        terms[4] = middle[1]
        terms[5] = np.sqrt(np.maximum(wide, 0))
        terms[6:] = _BLEND[0] * fine[2:] + (1 - _BLEND[0]) * middle[2:]
        terms *= fine[1]
        return Drift(terms, fine[1].copy())


def _blurred(stack: Floats, sigma: tuple[float, float]) -> tuple[Floats, Floats]:
    """The blur of the first layer, a weight, and the weighted means of the others."""
    blurred = lattice.blur(stack, sigma)
    return blurred[0], blurred[1:] / np.maximum(blurred[0], 1e-6)


def _slopes(field: Floats, grid: Floats, cell_m: tuple[float, float]) -> Floats:
    """(2, rows, columns): the change over `_SHIFT_M` down and across a lattice over `grid`."""
    slopes = np.zeros((2, *field.shape), np.float32)
    slopes[0, 1:-1] = field[2:] - field[:-2]
    slopes[1, :, 1:-1] = field[:, 2:] - field[:, :-2]
    for axis in range(2):
        extent_m = cell_m[axis] * max(grid.shape[axis] - 1, 1)
        slopes[axis] *= _SHIFT_M / 2 * (field.shape[axis] - 1) / extent_m
    return slopes
