"""The part of a radar grid that an area needs."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.config.grid import GridSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid

_MARGIN_M = 30_000.0
"""Kept beyond the area's grid, for smoothing the radar and for the drift of falling rain."""

Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Crop:
    """Cuts radar grids down to an area, given the area's places and grid settings."""

    lat: Floats = field(default_factory=lambda: np.empty(0))
    lon: Floats = field(default_factory=lambda: np.empty(0))
    settings: GridSettings = field(default_factory=GridSettings)

    @classmethod
    def of(cls, setup: AreaSetup) -> Self:
        return cls(*setup.places, setup.settings.grid)

    def window(self, radar: Grid) -> Window:
        """Rows and columns around the places and the area's grid; all if no place is known."""
        check_placement(radar)
        area = self.settings.lay(self.lat, self.lon, radar) if len(self.lat) else None
        if area is None:
            return slice(0, radar.ny), slice(0, radar.nx)
        share = np.linspace(0, 1, 9)
        lat, lon = area.position(share[:, None] * area.ny - 0.5, share * area.nx - 0.5)
        rows, columns = radar.locate(np.append(lat, self.lat), np.append(lon, self.lon))
        height, width = radar.cell_size_m()
        down = _span(rows, _MARGIN_M / height, radar.ny)
        across = _span(columns, _MARGIN_M / width, radar.nx)
        if down is None or across is None:
            middle = radar.position(radar.ny / 2, radar.nx / 2)
            raise BadInput(
                f"the radar grid, centred on latitude {middle[0]:.2f} and longitude "
                f"{middle[1]:.2f}, does not reach this area"
            )
        return down, across


def check_placement(radar: Grid) -> None:
    numbers = radar.x0, radar.y0, radar.dx, radar.dy
    if not (np.isfinite(numbers).all() and radar.dx and radar.dy):
        raise BadInput("the radar grid's origin and cell size must be finite, and its cells not 0")
    lat, lon = radar.position(radar.ny / 2 - 0.5, radar.nx / 2 - 0.5)
    on_earth = abs(lat) <= 90 and np.isfinite(lon)
    if not (on_earth and all(1 <= size <= 1e6 for size in radar.cell_size_m())):
        raise BadInput(
            f"a radar grid from x {radar.x0:g}, y {radar.y0:g} with cells of {radar.dx:g} by "
            f"{radar.dy:g} has no place on the earth: check its units against its coordinate system"
        )


def _span(indices: Floats, pad: float, count: int) -> slice | None:
    known = indices[np.isfinite(indices)]
    if not len(known):
        return None
    first = max(math.floor(known.min() - pad), 0)
    stop = min(math.ceil(known.max() + pad) + 1, count)
    return slice(first, stop) if first < stop else None
