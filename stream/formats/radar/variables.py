"""NetCDF's data model, which its classic and its HDF5 encoding share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.radar.attributes import Attributes
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput


@dataclass(frozen=True, slots=True, eq=False)
class Variable:
    """A NetCDF variable. `array` has a shape and a dtype, and reads its cells when sliced."""

    name: str
    dimensions: tuple[str, ...]
    attributes: Attributes
    array: Any

    def coordinates(self, at: tuple[int | slice, ...] = ()) -> Floats:
        """The unpacked values of a variable that is an axis, or of one line through it."""
        lengths = self.array.shape
        if (max(lengths) if at else math.prod(lengths)) > limits.SAMPLES:
            raise BadInput(f"{self.name[:60]!r} is past the limit of {limits.SAMPLES:,} values")
        if self.array.dtype.kind not in "iuf":
            raise BadInput(f"{self.name[:60]!r} is not numeric")
        scale, offset = (self.attributes.number(name) for name in ("scale_factor", "add_offset"))
        values: Floats = np.asarray(self.array[at], float) * (scale or 1) + (offset or 0)
        return values


@dataclass(frozen=True, slots=True, eq=False)
class Dataset:
    """A NetCDF file's variables and global attributes."""

    variables: Mapping[str, Variable]
    attributes: Attributes

    def bounds(self, axis: Variable) -> Floats | None:
        """(n, 2): the edges of an axis's cells, where the file gives them."""
        found = self.variables.get(axis.attributes.text("bounds"))
        if found is None or found.array.shape != (*axis.array.shape, 2):
            return None
        return found.coordinates().reshape(-1, 2)
