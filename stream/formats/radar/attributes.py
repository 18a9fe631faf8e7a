"""A radar file's attributes and variables, alike in HDF5, classic NetCDF and a GeoTIFF's tags."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput


class Attributes:
    """Several groups' text, bytes, scalars or arrays. The first group that has a name gives it."""

    def __init__(self, *layers: Mapping[str, Any]) -> None:
        self._layers = layers

    def names(self) -> list[str]:
        return [name for layer in self._layers for name in layer]

    def text(self, *names: str) -> str:
        """The first of these that is present and not blank; else empty."""
        for name in names:
            items = self._items(name)
            text = "".join(
                item.decode(errors="replace") if isinstance(item, bytes) else str(item)
                for item in items[:1000].tolist()
            )
            if text := text.partition("\0")[0].strip():
                return text
        return ""

    def numbers(self, name: str) -> tuple[float, ...]:
        """Empty if absent, or not numeric."""
        items = self._items(name)[:16]
        try:
            if items.dtype.kind in "SUO":
                return tuple(float(word) for word in self.text(name).replace(",", " ").split()[:16])
            return tuple(float(item) for item in items)
        except (TypeError, ValueError):
            return ()

    def number(self, name: str) -> float | None:
        return next(iter(self.numbers(name)), None)

    def is_float(self, name: str) -> bool:
        return bool(self._items(name).dtype.kind == "f" and self.numbers(name))

    def required(self, name: str) -> float:
        if (number := self.number(name)) is None:
            raise BadInput(f"the radar file lacks the number {name}")
        return number

    def _items(self, name: str) -> Any:
        value = next((layer[name] for layer in self._layers if name in layer), ())
        # HDF5 has a type of its own for an attribute with no value.
        return np.ravel(() if getattr(value, "shape", ()) is None else value)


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
