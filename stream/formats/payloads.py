"""JSON or msgpack from a sender, parsed within limits, and the plain values inside it."""

import json
import math
from collections.abc import Mapping
from typing import Any

import msgpack

from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput

_MISSING_WORDS = {"", "nan", "null", "none", "na", "n/a", "#n/a", "-", "--", "unavailable"}
_MISSING_NUMBERS = {-9999.0, -999.0, -999.9, -9999.9, -99999.0, -32768.0}
_CONTAINERS = 50_000
"""Lists and objects in one payload: each costs far more memory than the bytes that ask for it."""


def parse(payload: bytes) -> Any:
    """The payload's value. A msgpack map or array starts with a byte that JSON never does."""
    check_size(len(payload))
    if not payload.strip():
        raise BadInput("the payload is empty")
    is_msgpack = 0x80 <= payload[0] <= 0x9F or 0xDC <= payload[0] <= 0xDF
    try:
        value, containers = _msgpack(payload) if is_msgpack else _json(payload)
    except (RecursionError, msgpack.StackError):
        raise _too_deep() from None
    except BadInput:
        raise
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        form = "valid msgpack" if is_msgpack else "JSON or msgpack"
        raise BadInput(f"the payload is not {form}: {error!s:.120}") from None
    if containers > limits.NESTING and isinstance(value, dict | list):
        _check_depth(value)
    return value


def parse_object(payload: bytes) -> Mapping[str, Any]:
    value = parse(payload)
    if not isinstance(value, dict):
        raise BadInput(f"the payload must be an object with named values, not {value!r:.40}")
    return value


def is_object(payload: bytes) -> bool:
    """Whether it starts as a JSON object or a msgpack map, rather than as some file."""
    if payload.startswith((b"\x89HDF", b"\x89PNG")):
        return False
    start = payload[:64].lstrip(b"\xef\xbb\xbf \t\r\n")
    return start.startswith(b"{") or b"\x80" <= payload[:1] <= b"\x8f" or payload[:1] == b"\xde"


def check_size(size: int) -> None:
    if size > limits.PAYLOAD_BYTES:
        raise BadInput(f"{size:,} bytes is past the limit of {limits.PAYLOAD_BYTES:,}")


def number(value: object, name: str) -> float | None:
    """A finite number, perhaps written as text; None for any of the usual marks of no value."""
    if value is None or (isinstance(value, str) and value.strip().lower() in _MISSING_WORDS):
        return None
    try:
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise ValueError
        result = float(value)
    except (ValueError, OverflowError):
        raise BadInput(f"{name} must be a number, not {value!r:.60}") from None
    if math.isinf(result):
        raise BadInput(f"{name} must be finite, not {value!r:.60}")
    return None if math.isnan(result) or result in _MISSING_NUMBERS else result


def required(body: Mapping[str, Any], name: str) -> float:
    value = number(body.get(name), name)
    if value is None:
        raise BadInput(f"{name} is missing" + (f" ({body[name]!r:.20})" if name in body else ""))
    return value


def _json(payload: bytes) -> tuple[Any, int]:
    containers = payload.count(b"[") + payload.count(b"{")
    _check_counts(containers, payload.count(b","))
    return json.loads(payload), containers


def _msgpack(payload: bytes) -> tuple[Any, int]:
    containers = values = 0

    def counted(container: Any) -> Any:
        nonlocal containers, values
        containers, values = containers + 1, values + len(container)
        _check_counts(containers, values)
        return container

    def no_extension(code: int, _: bytes) -> None:
        raise BadInput(f"msgpack extension type {code} is not understood")

    value = msgpack.unpackb(
        payload,
        list_hook=counted,
        object_hook=counted,
        ext_hook=no_extension,
        timestamp=1,  # As epoch seconds.
        max_array_len=min(len(payload), limits.SAMPLES),
        max_map_len=_CONTAINERS,
    )
    return value, containers


def _check_counts(containers: int, values: int) -> None:
    if containers > _CONTAINERS:
        raise BadInput(f"the payload is past the limit of {_CONTAINERS:,} nested lists and objects")
    if values > limits.SAMPLES + _CONTAINERS:
        raise BadInput(f"the payload is past the limit of {limits.SAMPLES:,} listed values")


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(limits.NESTING + 1):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for items in inner for child in items if isinstance(child, dict | list)]
        if not level:
            return
    raise _too_deep()


def _too_deep() -> BadInput:
    return BadInput(f"the payload's nesting is past the limit of {limits.NESTING} levels")
