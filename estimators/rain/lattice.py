"""Smooth fields kept on coarse lattices, whose corner nodes are the grid's corner cells.

Every array here is float32 and C-ordered, and fields come in stacks: (layers, rows, columns).
"""

import math
from functools import lru_cache

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import vectorised


def nodes(cells: int, stride: float) -> int:
    """How many nodes span `cells` cells, at most `stride` cells apart."""
    return min(cells, math.ceil((cells - 1) / stride) + 1)


def resize(stack: Floats, shape: tuple[int, int]) -> Floats:
    """The stack on a lattice of another shape, by bilinear interpolation."""
    return stack if stack.shape[1:] == shape else _resize(stack, *shape)


def blur(stack: Floats, sigma: tuple[float, float]) -> Floats:
    """A Gaussian blur by (rows, columns) cells, on a lattice with nodes half that apart."""
    down = _weigh_rows(stack, *_taps(stack.shape[1], sigma[0]))
    turned = np.ascontiguousarray(down.transpose(0, 2, 1))
    across = _weigh_rows(turned, *_taps(stack.shape[2], sigma[1]))
    return np.ascontiguousarray(across.transpose(0, 2, 1))


@lru_cache(maxsize=64)
def _taps(cells: int, sigma: float) -> tuple[Ints, Floats]:
    """Each node's first cell, and its weights from there on, which add up to 1."""
    centres = np.linspace(0, cells - 1, nodes(cells, sigma / 2))
    width = min(2 * math.ceil(3 * sigma) + 1, cells)
    first = np.clip(np.rint(centres).astype(np.int64) - width // 2, 0, cells - width)
    weights = np.exp(-0.5 * ((first[:, None] + np.arange(width) - centres[:, None]) / sigma) ** 2)
    weights[weights < 0.01] = 0  # Beyond three standard deviations.
    return first, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@vectorised
def _weigh_rows(stack: Floats, first: Ints, weights: Floats) -> Floats:
    result = np.zeros((len(stack), len(first), stack.shape[2]), np.float32)
    for k in range(len(stack)):
        for node in range(len(first)):
            total = result[k, node]
            for tap in range(weights.shape[1]):
                weight, row = weights[node, tap], stack[k, first[node] + tap]
                for j in range(len(row)):
                    total[j] += weight * row[j]
    return result


@vectorised
def _resize(stack: Floats, ny: int, nx: int) -> Floats:
    layers, rows, columns = stack.shape
    left, right, across = np.empty(nx, np.uint32), np.empty(nx, np.uint32), np.empty(nx, np.float32)
    for j in range(nx):
        at = j * (columns - 1) / max(nx - 1, 1)
        left[j], right[j], across[j] = int(at), min(int(at) + 1, columns - 1), at - int(at)
    wide, result = np.empty((rows, nx), np.float32), np.empty((layers, ny, nx), np.float32)
    for k in range(layers):
        for i in range(rows):
            row = stack[k, i]
            for j in range(nx):
                wide[i, j] = row[left[j]] + across[j] * (row[right[j]] - row[left[j]])
        for i in range(ny):
            at = i * (rows - 1) / max(ny - 1, 1)
            above, below = wide[int(at)], wide[min(int(at) + 1, rows - 1)]
            down, line = np.float32(at - int(at)), result[k, i]
            for j in range(nx):
                line[j] = above[j] + down * (below[j] - above[j])
    return result


@vectorised
def sample(stack: Floats, fractions: Floats) -> Floats:
    """(layers, n) at (n, 2) fractions of the way down and across; 0 where a fraction is NaN."""
    layers, rows, columns = stack.shape
    result = np.zeros((layers, len(fractions)), np.float32)
    for p in range(len(fractions)):
        row, column = fractions[p, 0] * (rows - 1), fractions[p, 1] * (columns - 1)
        if np.isnan(row + column):
            continue
        top, left = int(row), int(column)
        bottom, right = min(top + 1, rows - 1), min(left + 1, columns - 1)
        down, across = row - top, column - left
        for k in range(layers):
            above = (1 - across) * stack[k, top, left] + across * stack[k, top, right]
            below = (1 - across) * stack[k, bottom, left] + across * stack[k, bottom, right]
            result[k, p] = (1 - down) * above + down * below
    return result
