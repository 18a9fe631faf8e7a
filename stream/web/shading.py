"""A layer in the form that the page paints: a number for each cell, and a mesh that places them."""

import json
from dataclasses import asdict
from functools import lru_cache

import numpy as np

from fieldcast.stream.formats.maps import palettes
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.web.map_history import MapFrame

_MOST_CELLS = 1_500_000
_MESH_SIDE = 33
_SMOOTH_CELLS = 250_000
_NO_DATA = 2**16 - 1


def shading(frame: MapFrame, layer: str) -> bytes:
    """One line of JSON, then each cell's place along the legend, as little-endian uint16.

    A class spans `steps` values, so that the page can draw smooth class boundaries.
    The first `steps` values lie under the legend.
    """
    field = frame.thinned(_MOST_CELLS).field
    legend = palettes.legend(field.quantity, layer)
    values = field.layers[layer]
    # Small cells hide coarse steps, which compress far better.
    steps = 256 if values.size <= _SMOOTH_CELLS else 8
    edges = np.array([0, *legend.edges, 2 * legend.edges[-1] - legend.edges[-2]], values.dtype)
    top = steps * (len(edges) - 1)
    levels = np.minimum(np.interp(values, edges, np.arange(0, top + 1, steps)), top - 1)
    about = {
        "frame": frame.number,
        "quantity": field.quantity,
        "layer": layer,
        "time": field.time,
        "covered": field.covered,
        "stride": frame.stride,
        "nx": field.grid.nx,
        "ny": field.grid.ny,
        "steps": steps,
        "legend": asdict(legend),
        "mesh": _mesh(field.grid),
    }
    cells = np.where(np.isnan(values), _NO_DATA, levels).astype("<u2")
    return json.dumps(about, separators=(",", ":")).encode() + b"\n" + cells.tobytes()


@lru_cache(maxsize=32)
def _mesh(grid: Grid) -> list[list[list[float] | None]]:
    """(lat, lon) at evenly spaced rows and columns, from edge to edge; None off the globe."""
    rows, columns = (np.linspace(-0.5, n - 0.5, _MESH_SIDE) for n in grid.shape)
    nodes = np.stack(grid.position(rows[:, None], columns), axis=-1).round(6)
    return [[node.tolist() if np.isfinite(node).all() else None for node in row] for row in nodes]
