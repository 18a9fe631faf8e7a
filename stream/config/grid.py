"""`[areas.<name>.grid]`: the cells of the published fields, and how unset keys are chosen."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.config.table import Table
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import LocalProjection, metres_a_unit, parse_crs, project

_DEFAULT_CELLS = 200
"""Along the longer side."""
_MARGIN = 0.1
"""Around the stations and sites, as a share of their longer extent."""
_LEAST_MARGIN_M = 5000.0

Bounds = tuple[float, float, float, float]


class GridSettings(Table):
    """The `grid` table. `bounds` are west, south, east and north, in `crs` or else in degrees."""

    nx: int | None = Field(None, ge=1)
    ny: int | None = Field(None, ge=1)
    cell_m: float | None = Field(None, gt=0)
    bounds: Bounds | None = None
    crs: str | None = None

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if (self.nx is None) != (self.ny is None):
            raise ValueError("give both nx and ny, or neither")
        if self.nx and self.cell_m:
            raise ValueError("give nx and ny, or cell_m, not both")
        if self.crs:
            parse_crs(self.crs)
        if self.bounds:
            west, south, east, north = self.bounds
            if self._in_degrees and (max(-south, north) > 90 or max(abs(west), abs(east)) > 360):
                raise ValueError("bounds are [west, south, east, north] in degrees, or give crs")
            if south >= north or west == east or (west > east and not self._in_degrees):
                raise ValueError("bounds must be in the order [west, south, east, north]")
        return self

    @property
    def _in_degrees(self) -> bool:
        return self.crs is None or parse_crs(self.crs).is_geographic

    def outline(self) -> tuple[Floats, Floats]:
        """(lat, lon) of points along the bounds; empty without bounds."""
        if self.bounds is None:
            return np.empty(0), np.empty(0)
        west, south, east, north = self._unwrapped(self.bounds)
        steps = np.linspace(0, 1, 17)
        across = np.concatenate([steps, steps, 0 * steps, 0 * steps + 1])
        box = Grid(self.crs or "EPSG:4326", west, south, east - west, north - south, 1, 1)
        return box.position(np.roll(across, 2 * len(steps)), across)

    def lay(self, lat: Floats, lon: Floats, radar: Grid | None = None) -> Grid | None:
        """The grid around these places, aligned with `radar` as far as the settings allow."""
        if self.bounds and self.crs:
            return self._divide(self.crs, self._unwrapped(self.bounds))
        if self.bounds:
            lat, lon = self.outline()
            crs = LocalProjection.around(lat, lon).crs
            return self._divide(crs, _extent(crs, lat, lon, margin=False))
        sized = self.nx or self.cell_m
        if radar and not len(lat):
            if not (sized or self.crs):
                return _checked(radar)
            lat, lon = radar.position([[0], [radar.ny - 1]], [0, radar.nx - 1])
        if not len(lat):
            return None
        if radar and not (sized or self.crs):
            return _checked(_radar_cells(radar, lat, lon))
        aligned = radar.crs if radar and parse_crs(radar.crs).is_projected else None
        crs = self.crs or aligned or LocalProjection.around(lat, lon).crs
        return self._divide(crs, _extent(crs, lat, lon, margin=True))

    @staticmethod
    def _unwrapped(bounds: Bounds) -> Bounds:
        west, south, east, north = bounds
        return west, south, east + 360 * (east < west), north

    def _divide(self, crs: str, bounds: Bounds) -> Grid:
        west, south, east, north = bounds
        width, height = east - west, north - south
        if self.nx and self.ny:
            nx, ny, dx, dy = self.nx, self.ny, width / self.nx, height / self.ny
        else:
            default = max(width, height) / _DEFAULT_CELLS
            dx = dy = self.cell_m / metres_a_unit(crs) if self.cell_m else default
            nx, ny = (max(math.ceil(side / dx - 1e-6), 1) for side in (width, height))
        return _checked(Grid(crs, west + dx / 2, south + dy / 2, dx, dy, nx, ny))


def _extent(crs: str, lat: Floats, lon: Floats, *, margin: bool) -> Bounds:
    x, y = project(crs, lat, lon)
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise BadInput(f"the stations and sites lie outside the grid's system, {crs[:80]!r}")
    if parse_crs(crs).is_geographic:
        x = (x - x.flat[0] + 180) % 360 - 180 + x.flat[0]
    span = float(max(np.ptp(x), np.ptp(y)))
    pad = margin * max(_MARGIN * span, _LEAST_MARGIN_M / metres_a_unit(crs))
    return float(x.min()) - pad, float(y.min()) - pad, float(x.max()) + pad, float(y.max()) + pad


def _radar_cells(radar: Grid, lat: Floats, lon: Floats) -> Grid:
    """The radar's own cells around the places. They go past its edge only to reach a place."""
    rows, columns = radar.locate(lat, lon)
    if not (np.isfinite(rows).all() and np.isfinite(columns).all()):
        raise BadInput("the stations and sites lie outside the radar's projection")
    height, width = radar.cell_size_m()
    pad_m = max(_MARGIN * max(np.ptp(rows) * height, np.ptp(columns) * width), _LEAST_MARGIN_M)

    def span(indices: Floats, pad: float, count: int) -> tuple[int, int]:
        low, high = round(float(indices.min())), round(float(indices.max()))
        first = min(low, max(low - math.ceil(pad), 0))
        return first, max(high, min(high + math.ceil(pad), count - 1)) - first + 1

    top, ny = span(rows, pad_m / height, radar.ny)
    left, nx = span(columns, pad_m / width, radar.nx)
    x0, y0 = radar.x0 + left * radar.dx, radar.y0 + top * radar.dy
    return Grid(radar.crs, x0, y0, radar.dx, radar.dy, nx, ny)


def _checked(grid: Grid) -> Grid:
    if grid.nx * grid.ny > limits.AREA_CELLS:
        raise BadInput(
            f"a grid of {grid.nx} x {grid.ny} cells is past the limit of {limits.AREA_CELLS:,}: "
            "set a larger grid.cell_m or smaller grid.bounds"
        )
    return grid
