"""Read a radar file's attributes, which may be text, bytes, scalars or arrays of one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fieldcast.stream.model.errors import BadInput


class Attributes:
    """The attributes of several groups. A name is taken from the first group that has it."""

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
