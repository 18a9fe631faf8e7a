"""Seconds of travel to a basin's outlet: a GeoTIFF, or [lon, lat, seconds] in the basin file."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.radar.crs import plain_crs
from fieldcast.stream.model.errors import BadInput, missing_extra
from fieldcast.stream.model.projection import unproject
from fieldcast.stream.model.text import read_bytes

_CELLS_READ = 250_000
_POINTS = 2000
_LONGEST_S = 60 * 86_400
_SHORTEST_S = 120
"""If no travel time is longer than this, the times are probably in hours or minutes."""


def read_travel_times(given: Any, folder: Path) -> tuple[tuple[float, float, float], ...]:
    """(lat, lon, seconds) at points that stand for equal areas."""
    if isinstance(given, str):
        rows = _raster(folder / given)
    else:
        try:
            rows = np.array([(lat, lon, seconds) for lon, lat, seconds in given], float)
        except (TypeError, ValueError, OverflowError):
            raise BadInput(
                "travel_time_s is a GeoTIFF's name, or [lon, lat, seconds] rows"
            ) from None
    if not len(rows) or not (np.abs(rows) <= (90, 360, _LONGEST_S)).all() or rows[:, 2].min() < 0:
        raise BadInput("travel_time_s must hold places, with times from 0 to 60 days in seconds")
    if rows[:, 2].max() < _SHORTEST_S:
        raise BadInput(f"travel_time_s is at most {rows[:, 2].max():g}: is it in hours or minutes?")
    return tuple((lat, lon, seconds) for lat, lon, seconds in rows.tolist())


def _raster(path: Path) -> Floats:
    try:
        import rasterio
    except ImportError:
        raise missing_extra("GeoTIFF", "geotiff") from None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.MemoryFile(read_bytes(path)) as memory,
            memory.open(driver="GTiff") as file,
        ):
            if not file.crs:
                raise BadInput(f"{path} has no coordinate reference system")
            every = math.ceil(math.sqrt(file.height * file.width / _CELLS_READ))
            shape = math.ceil(file.height / every), math.ceil(file.width / every)
            seconds = file.read(1, out_shape=shape, masked=True).astype(float).filled(np.nan)
            seconds = seconds * file.scales[0] + file.offsets[0]
            rows, columns = _thinned(np.argwhere(seconds >= 0)).T
            across = (columns + 0.5) * file.width / shape[1]
            down = (rows + 0.5) * file.height / shape[0]
            x, y = np.reshape(file.transform, (3, 3))[:2] @ [across, down, np.ones(len(rows))]
            lat, lon = unproject(plain_crs(file.crs.to_wkt()), x, y)
    except (rasterio.errors.RasterioError, OSError):
        raise BadInput(f"{path} is not a GeoTIFF that can be read") from None
    return np.column_stack([lat, lon, seconds[rows, columns]])


def _thinned(cells: np.ndarray) -> np.ndarray:
    every = max(math.ceil(math.sqrt(len(cells) / _POINTS)), 1)
    kept: np.ndarray = cells[(cells % every == every // 2).all(axis=1)]
    return kept if len(kept) else cells
