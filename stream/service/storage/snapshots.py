"""Snapshots of an area's state, and the fingerprint of the setup that each was made under.

A file is `fieldcast snapshot`, a newline, the CRC-32 of the rest (4 bytes), the format (2 bytes),
and the packed state as a Zstandard frame. Every format must keep that header, so that an earlier
release can tell a later file from a damaged one.
"""

import hashlib
import json
import struct
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import zstandard
from pydantic import BaseModel

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.places import Gain, Station
from fieldcast.stream.service.storage.files import PARTIAL, write_whole
from fieldcast.stream.service.storage.migrate import refuse_later, snapshot_format

_MAGIC = b"fieldcast snapshot\n"
_HEADER = struct.Struct(f">{len(_MAGIC)}sIH")
_KEPT = 2

_FREE = {"sites", "thresholds", "alerts", "devices", "outlines", "accept_stations", "recorded_time"}
"""The settings that the saved state does not depend on."""
_SOURCES = {"stations", "inventory", "basin", "parameters", "tables"}
"""The settings that only name files. The fingerprint covers what was read from them."""


class _Damaged(OSError):
    """The file was read, and is not what was written."""


class Snapshots:
    """An area's folder of snapshots. The newest two are kept, in case one is damaged."""

    def __init__(self, area_folder: Path) -> None:
        self._folder = area_folder / "snapshots"

    def newest_first(self) -> list[Path]:
        return sorted(self._folder.glob("[0-9]" * 10 + ".snapshot"), reverse=True)

    def check_formats(self) -> None:
        """Raise `LaterFormat` if a later release wrote any of them. Nothing is changed."""
        for path in self.newest_first():
            with suppress(OSError):
                _checked(path)

    def prepare(self) -> None:
        """Remove what a killed run left half written."""
        for leftover in self._folder.glob(f"*{PARTIAL}"):
            leftover.unlink()

    def read(self, path: Path) -> tuple[State, int]:
        """The state and its format. It raises `OSError` for a file that is unreadable or damaged.

        Only a damaged one is set aside.
        """
        try:
            body, format = _checked(path)
        except _Damaged as error:
            with suppress(OSError):
                path.replace(self._folder / "damaged")
            raise OSError(f"it is damaged ({error})") from None
        return unpack(zstandard.decompress(body)), format

    def write(self, state: State) -> None:
        body, format = zstandard.compress(pack(state), level=1), snapshot_format()
        header = _HEADER.pack(_MAGIC, _checksum(format, body), format)
        earlier = self.newest_first()
        number = int(earlier[0].stem) + 1 if earlier else 1
        self._folder.mkdir(parents=True, exist_ok=True)
        write_whole(self._folder / f"{number:010}.snapshot", header, body)
        for path in earlier[_KEPT - 1 :]:
            path.unlink()


def _checked(path: Path) -> tuple[bytes, int]:
    """The body and the format of a file that is whole, and that this release can read."""
    data = path.read_bytes()
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise _Damaged("it does not start as a snapshot does")
    _, checksum, format = _HEADER.unpack_from(data)
    body = data[_HEADER.size :]
    if _checksum(format, body) != checksum:
        raise _Damaged("its checksum is wrong")
    refuse_later(path, format, snapshot_format())
    return body, format


def _checksum(format: int, body: bytes) -> int:
    return zlib.crc32(body, zlib.crc32(format.to_bytes(2)))


def fingerprint(setup: AreaSetup) -> dict[str, str]:
    """A digest of each setting that differs from its default, and of the stations and basin.

    A snapshot is restored only under the same fingerprint. It holds no path and no default, so
    it survives a move to another machine, and a release that adds keys.
    """
    parts = _plain(setup.settings)
    parts = {key: value for key, value in parts.items() if key not in _FREE | _SOURCES}
    parts.get("radar", {}).pop("folder", None)
    stations = [_with_stated_gains(station) for station in setup.stations]
    parts |= {"stations": _plain(stations), "basin": _plain(setup.basin)}
    return {key: _digest(json.dumps(v, sort_keys=True).encode()) for key, v in parts.items() if v}


def differences(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    return sorted(key for key in {*one, *other} if one.get(key) != other.get(key))


def _with_stated_gains(station: Station) -> Station:
    """Saved state still serves if a sensor's depth, azimuth or poles change."""
    gains = {
        key: tuple(Gain(g.counts, g.unit, g.start, g.end, g.axis) for g in each if g.in_fingerprint)
        for key, each in station.gains.items()
        if not each or any(gain.in_fingerprint for gain in each)
    }
    return replace(station, gains=gains)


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
