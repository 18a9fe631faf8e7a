"""Arrays and grids as they travel inside a message."""

import dataclasses
import math
from typing import Any

import numpy as np
import zstandard

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.payloads import required
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import parse_crs

_DTYPES = {f"{order}{kind}" for order in "<>" for kind in ("f2", "f4", "f8", "i2", "i4", "u2")}
_DTYPES |= {"|u1", "|i1"}


def encode_array(values: Floats) -> dict[str, Any]:
    array = np.ascontiguousarray(values, "<f4")
    # Level -1 takes a third of the time of level 1, for an eighth more bytes.
    data = zstandard.compress(array.data, level=-1)
    return {"dtype": "<f4", "shape": array.shape, "codec": "zstd", "data": data}


def decode_array(value: object, name: str, most: int) -> Floats:
    """An encoded array, or plain lists with null for no value, of at most `most` values."""
    if isinstance(value, list):
        return _from_lists(value, name)
    if not isinstance(value, dict):
        raise BadInput(f"{name} must be a list of numbers or {{dtype, shape, codec, data}}")
    dtype, shape, data = value.get("dtype"), value.get("shape"), value.get("data")
    if not isinstance(dtype, str) or dtype not in _DTYPES:
        raise BadInput(f"{name}: dtype {dtype!r:.40} is not a number type such as '<f4'")
    if not (isinstance(shape, list) and 0 < len(shape) <= 3):
        raise BadInput(f"{name}: shape must be a list of one to three sizes")
    are_sizes = all(type(size) is int and 0 <= size <= most for size in shape)
    if not are_sizes or math.prod(shape) > most:
        raise BadInput(f"{name}: shape {shape!r:.60} is not within the limit of {most:,} values")
    if not isinstance(data, bytes):
        raise BadInput(f"{name}: data must be bytes, which takes msgpack; in JSON, send lists")
    size = math.prod(shape) * np.dtype(dtype).itemsize
    data = _decompressed(data, value.get("codec", "raw"), size, name)
    if len(data) != size:
        raise BadInput(f"{name}: data does not hold the {size:,} bytes of its shape and dtype")
    array = np.frombuffer(data, dtype).reshape(shape)
    return array.astype(np.promote_types(array.dtype, np.float32), copy=False)


def encode_grid(grid: Grid) -> dict[str, Any]:
    return dataclasses.asdict(grid)


def decode_grid(value: object) -> Grid:
    if not isinstance(value, dict):
        raise BadInput("grid must be {crs, x0, y0, dx, dy, nx, ny}")
    crs = value.get("crs")
    if not isinstance(crs, str):
        raise BadInput("grid.crs must be text, such as 'EPSG:4326'")
    x0, y0, dx, dy, nx, ny = (required(value, key) for key in ("x0", "y0", "dx", "dy", "nx", "ny"))
    if not (dx and dy and nx >= 1 and ny >= 1 and nx.is_integer() and ny.is_integer()):
        raise BadInput("grid needs dx and dy other than 0, and whole, positive nx and ny")
    if nx * ny > limits.GRID_CELLS:
        raise BadInput(
            f"a grid of {nx:g} x {ny:g} cells is past the limit of {limits.GRID_CELLS:,}"
        )
    parse_crs(crs)
    return Grid(crs, x0, y0, dx, dy, int(nx), int(ny))


def _from_lists(value: list[Any], name: str) -> Floats:
    try:
        return np.array(value, float)
    except (ValueError, TypeError, OverflowError):
        raise BadInput(f"{name} must hold numbers, in rows of one length") from None


def _decompressed(data: bytes, codec: object, size: int, name: str) -> bytes:
    if codec == "raw":
        return data
    if codec != "zstd":
        raise BadInput(f"{name}: codec must be 'raw' or 'zstd', not {codec!r:.40}")
    try:
        # One byte more than is due shows an excess, without making room for all of it.
        return zstandard.ZstdDecompressor().stream_reader(data).read(size + 1)
    except zstandard.ZstdError as error:
        raise BadInput(f"{name}: data is not valid zstd: {error}") from None
