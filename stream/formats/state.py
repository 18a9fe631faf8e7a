"""A monitor's state as bytes: msgpack, with one extension type for arrays. Never pickle."""

from typing import Any

import msgpack
import numpy as np

from fieldcast.estimators.arrays import State

_ARRAY = 1


def pack(state: State) -> bytes:
    return bytes(msgpack.packb(state, default=_plain))


def unpack(data: bytes) -> State:
    """Tuples come back as lists, and arrays as writable copies."""
    state: State = msgpack.unpackb(data, ext_hook=_array, strict_map_key=False)
    return state


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        packed = msgpack.packb([value.dtype.str, value.shape, value.tobytes()])
        return msgpack.ExtType(_ARRAY, packed)
    raise TypeError(f"a state cannot hold {type(value).__name__}")


def _array(code: int, data: bytes) -> Any:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    dtype, shape, values = msgpack.unpackb(data)
    return np.frombuffer(values, dtype).reshape(shape).copy()
