"""Read a `field/<quantity>` message back into arrays."""

from dataclasses import dataclass
from datetime import datetime

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.arrays import decode_array, decode_grid
from fieldcast.stream.formats.payloads import parse_object
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid


@dataclass(frozen=True, eq=False)
class FieldMessage:
    """A decoded field. `layers[name][j, i]` is at `x[i], y[j]`: float32, and NaN for no value."""

    quantity: str
    unit: str
    time: datetime
    seq: int
    covered: float
    event: str | None
    layers: dict[str, Floats]
    _grid: Grid

    @property
    def crs(self) -> str:
        """The system of `x` and `y`, as text that pyproj reads."""
        return self._grid.crs

    @property
    def x(self) -> Floats:
        return self._grid.x

    @property
    def y(self) -> Floats:
        return self._grid.y

    def latlon(self) -> tuple[Floats, Floats]:
        """Latitudes and longitudes of the cell centres, each (ny, nx)."""
        return self._grid.latlon()

    def at(self, lat: float, lon: float) -> dict[str, float]:
        """Each layer's value in the cell that holds this place."""
        row, column = (float(index) for index in self._grid.locate(lat, lon))
        if not (-0.5 <= row < self._grid.ny - 0.5 and -0.5 <= column < self._grid.nx - 0.5):
            raise ValueError(f"lat {lat}, lon {lon} is outside the grid")
        cell = int(row + 0.5), int(column + 0.5)
        return {name: float(values[cell]) for name, values in self.layers.items()}


def decode_field(payload: bytes) -> FieldMessage:
    """Raises `ValueError` for a payload that is not a field."""
    body = parse_object(payload)
    if body.get("v") != 1 or not isinstance(body.get("layers"), dict):
        raise BadInput("the payload is not a field message of version 1")
    layers = {
        name: decode_array(array, name, limits.AREA_CELLS).copy()
        for name, array in body["layers"].items()
    }
    time, grid = datetime.fromisoformat(body["time"]), decode_grid(body["grid"])
    quantity, unit, seq = body["quantity"], body["unit"], body["seq"]
    return FieldMessage(quantity, unit, time, seq, body["covered"], body["event"], layers, grid)
