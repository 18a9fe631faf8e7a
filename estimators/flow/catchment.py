"""A catchment's area, and the points inside it, from its outline on a plane.

An outline is a sequence of rings, each (corners, 2). A ring inside another is a hole.
"""

from collections.abc import Sequence

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats


def ring_area(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def contains(rings: Sequence[Floats], points: Floats) -> Bools:
    """Which of the (n, 2) points lie inside, by the even-odd rule."""
    import shapely

    inside = np.zeros(len(points), bool)
    for ring in rings:
        inside ^= shapely.contains_xy(shapely.Polygon(ring), *points.T)
    return inside


def lattice(rings: Sequence[Floats], count: int) -> Floats:
    """About `count` points that stand for equal shares of the inside, (n, 2)."""
    corners = np.concatenate(rings)
    low, high = corners.min(axis=0), corners.max(axis=0)
    # The floor keeps a sliver from asking for millions of candidates.
    spacing = max(np.sqrt(max(map(ring_area, rings)) / count), np.max(high - low) / 500, 1e-9)
    cells = np.maximum(np.ceil((high - low) / spacing), 1)
    x, y = (
        (low[k] + high[k]) / 2 + spacing * (np.arange(n) - (n - 1) / 2) for k, n in enumerate(cells)
    )
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    inside = contains(rings, points)
    return points[inside] if inside.any() else corners.mean(axis=0, keepdims=True)
