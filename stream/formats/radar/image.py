"""What every radar format is read into: a description, and a way to fetch some of the cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.stream.formats.radar.units import Unit
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid

Stored = NDArray[Any]
"""Numbers as the file holds them, of any numeric type."""

POLAR = (
    "a polar volume or scan, which is not on a map grid: send the agency's Cartesian composite "
    "or surface rain product instead, or grid the scans first with wradlib or Py-ART"
)

_LEAST_DBZ, _MOST_DBZ = -100.0, 100.0
"""No weather echo lies outside this range, so a value there is a code for no data."""
_ROUNDING_MM = 0.005
"""Packing can turn a zero into a number this far below it. Lower numbers are codes."""


@dataclass(frozen=True, slots=True)
class Coding:
    """How stored numbers become values. `scale` is None where the file gives none.

    The codes and the `valid` range are in stored numbers.
    """

    scale: float | None = None
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    no_echo: tuple[float, ...] = ()
    clutter: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.scale == 0 or not math.isfinite((self.scale or 1) + self.offset):
            raise BadInput(f"a scale of {self.scale} and an offset of {self.offset} give no values")

    def values(self, stored: Stored, unit: Unit | None, dtype: DTypeLike = np.float32) -> Floats:
        """In `unit`, with NaN for unknown. No echo is 0, or minus infinity in dBZ."""
        with np.errstate(over="ignore", invalid="ignore"):
            values: Floats = stored.astype(dtype)
            if self.scale is not None:
                values *= self.scale
                values += self.offset
        is_dbz = unit is not None and unit.is_reflectivity
        if is_dbz:
            values[np.isfinite(values) & (values < _LEAST_DBZ) | (values > _MOST_DBZ)] = np.nan
        elif unit:
            values[(values < -_ROUNDING_MM / unit.mm) | np.isinf(values)] = np.nan
            np.maximum(values, 0, out=values)
        if self.valid:
            values[(stored < self.valid[0]) | (stored > self.valid[1])] = np.nan
        if self.no_echo:
            values[among(stored, self.no_echo)] = -np.inf if is_dbz else 0
        if unknown := self.nodata + self.clutter:
            values[among(stored, unknown)] = np.nan
        return values


def among(stored: Stored, codes: tuple[float, ...]) -> Bools:
    """Python floats compare at the array's own precision, so -999.9 is found in float32 too."""
    found = np.zeros(stored.shape, bool)
    with np.errstate(over="ignore"):
        for code in codes:
            found |= stored == float(code)
    return found


@dataclass(frozen=True, slots=True, eq=False)
class Image:
    """One map in a file. Whatever the file does not say is None.

    `read(rows, columns)` works until the next image is asked for. `time` is the nominal time, and
    `end` the end of the period where the file gives that apart. `forecast` says how the file
    shows that the map is a forecast, and not rain that has fallen.
    """

    format: str
    variable: str
    grid: Grid
    read: Callable[[slice, slice], Stored]
    coding: Coding
    unit: Unit | None
    time: float | None
    interval_s: float | None = None
    end: float | None = None
    forecast: str | None = None


def check_shape(ny: int, nx: int, itemsize: int = 1) -> None:
    """To be called before anything of this size is allocated."""
    if ny < 1 or nx < 1:
        raise BadInput(f"a radar grid of {nx} x {ny} cells is empty")
    if ny * nx > limits.GRID_CELLS:
        raise BadInput(
            f"a radar grid of {nx:,} x {ny:,} cells is past the limit of {limits.GRID_CELLS:,}"
        )
    check_size(ny * nx * itemsize)


def check_size(size: int) -> None:
    if size > limits.DECOMPRESSED_BYTES:
        raise BadInput(
            f"the radar file unpacks to more than the limit of "
            f"{limits.DECOMPRESSED_BYTES // 2**20} MiB"
        )


def period_s(start: float | None, end: float | None) -> float | None:
    """None unless the file gives both times, in that order."""
    return end - start if start is not None and end is not None and end > start else None


def forecast_for(lead_s: float | None) -> str | None:
    """The `forecast` of an image that is valid this long after it was issued."""
    return f"a forecast for {lead_s / 60:g} min ahead" if lead_s and lead_s > 0 else None
