"""An area's state at a position in its journal. The newest two are kept, in case one is damaged.

A file is `fieldcast snapshot`, a newline, the CRC-32 of the rest (4 bytes), the format (2 bytes),
and the packed state as a Zstandard frame.
"""

import hashlib
import json
import logging
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import zstandard
from pydantic import BaseModel

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.storage.files import PARTIAL, write_whole

FORMAT = 1

_MAGIC = b"fieldcast snapshot\n"
_HEADER = struct.Struct(f">{len(_MAGIC)}sIH")
_KEPT = 2

log = logging.getLogger(__name__)


class Snapshots:
    def __init__(self, folder: Path) -> None:
        self._folder = folder / "snapshots"
        self._folder.mkdir(exist_ok=True)
        for leftover in self._folder.glob(f"*{PARTIAL}"):
            leftover.unlink()

    def newest_first(self) -> Iterator[State]:
        """Those that are whole. A damaged one is set aside when its turn comes."""
        for path in reversed(self._paths()):
            try:
                yield read_snapshot(path)
            except OSError as error:
                log.error("%s is damaged (%s): recovering without it", path, error)
                path.replace(self._folder / "damaged")

    def write(self, state: State) -> None:
        body = zstandard.compress(pack(state), level=1)
        header = _HEADER.pack(_MAGIC, _checksum(FORMAT, body), FORMAT)
        earlier = self._paths()
        number = int(earlier[-1].stem) + 1 if earlier else 1
        write_whole(self._folder / f"{number:010}.snapshot", header, body)
        for path in earlier[: 1 - _KEPT]:
            path.unlink()

    def _paths(self) -> list[Path]:
        return sorted(self._folder.glob("[0-9]" * 10 + ".snapshot"))


def read_snapshot(path: Path) -> State:
    data = path.read_bytes()
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise OSError("it does not start as a snapshot does")
    _, checksum, version = _HEADER.unpack_from(data)
    body = data[_HEADER.size :]
    if _checksum(version, body) != checksum:
        raise OSError("its checksum is wrong")
    if version > FORMAT:
        raise BadInput(f"{path} has format {version}, from a later release of fieldcast")
    return unpack(zstandard.decompress(body))


def _checksum(version: int, body: bytes) -> int:
    return zlib.crc32(body, zlib.crc32(version.to_bytes(2)))


# JOINED: Tells whether a snapshot was made under a setup that monitors can continue from.

# These may change under a snapshot, or are only where something else was read from.
_FREE = {"sites", "thresholds", "alerts", "devices", "outlines", "accept_stations"}
_SOURCES = {"stations", "inventory", "basin", "parameters", "tables"}


def fingerprint(setup: AreaSetup) -> dict[str, str]:
    """A digest for each key of the area that differs from its default.

    It holds no path and no default, so it survives a move to another machine, and a release
    that adds keys.
    """
    parts = _plain(setup.settings)
    parts = {key: value for key, value in parts.items() if key not in _FREE | _SOURCES}
    parts.get("radar", {}).pop("folder", None)
    parts |= {"stations": _plain(setup.stations), "basin": _plain(setup.basin)}
    return {key: _digest(json.dumps(v, sort_keys=True).encode()) for key, v in parts.items() if v}


def differences(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    return sorted(key for key in {*one, *other} if one.get(key) != other.get(key))


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        defaults = {
            name: field.get_default(call_default_factory=True)
            for name, field in type(value).model_fields.items()
        }
        return {name: _plain(given) for name, given in value if given != defaults[name]}
    if is_dataclass(value):
        given = {field: getattr(value, field.name) for field in fields(value)}
        return {f.name: _plain(v) for f, v in given.items() if not _is_default(v, f.default)}
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Path):
        return _digest(value.read_bytes()) if value.is_file() else None
    if hasattr(value, "tobytes") and not isinstance(value, float):
        return _digest(value.tobytes())
    if isinstance(value, float):
        return f"{value:.9g}"  # What was computed from a file may differ in its last digits.
    return value if value is None or isinstance(value, bool | int) else str(value)


def _is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
