"""Tell a radar file's format by its content, unpack it, and hand it to that format's reader."""

import bz2
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar import geotiff, grib, netcdf, radolan
from fieldcast.stream.formats.radar.fallbacks import with_settings
from fieldcast.stream.formats.radar.image import POLAR, Image, check_size
from fieldcast.stream.model.errors import BadInput

_HEAD_BYTES = 4096
"""As much of a file's start as tells its format."""

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "NetCDF": rb"CDF[\x01\x02\x05]",
    "GeoTIFF": rb"II[*+]\x00|MM\x00[*+]",
    "RADOLAN": rb"[A-Z%][A-Z0-9]\d{15}BY",
    "GRIB": rb"[\x01\r\n\x20-\x7e]{0,120}?GRIB...[\x01\x02]",  # Maybe after a bulletin's heading.
}
_OTHERS = {
    rb"AR2V|ARCHIVE2|<volume |DX\d{15}BY": POLAR,
    rb"[\x01\r\n\x20-\x7e]{0,120}?BUFR": "BUFR, which is not read: send the ODIM HDF5 product",
    rb"PK\x03\x04|.{257}ustar": "an archive: unpack it, and send the radar files one by one",
    rb"\s*<VRTDataset": "a GDAL virtual dataset, which only names other files: send a GeoTIFF",
    rb"\x89PNG|GIF8|\xff\xd8\xff": "a picture, with no values or coordinates: send the data file",
}


def format_of(head: bytes) -> str | None:
    """The name of the container that starts with these bytes, if it is one that radar comes in."""
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return "HDF5"
    return next((name for name, sign in _SIGNATURES.items() if re.match(sign, head, re.S)), None)


def require_format(head: bytes) -> str:
    for sign, what in _OTHERS.items():
        if re.match(sign, head, re.S):
            raise BadInput(f"this is {what}")
    if name := format_of(head):
        return name
    raise BadInput(
        "not a radar file in ODIM HDF5, KNMI HDF5, CF NetCDF, GeoTIFF, RADOLAN or GRIB2: "
        + (f"it starts with {head[:12]!r}" if head else "it is empty")
    )


def head_of(data: bytes | Path) -> bytes:
    if isinstance(data, bytes):
        return data[:_HEAD_BYTES]
    try:
        with data.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise BadInput(f"cannot be read: {error.strerror}") from None


def images(data: bytes | Path, name: str, settings: RadarSettings) -> Iterator[Image]:
    """A file's maps in order of time. Iterate and read them under `refusing_damaged_files`."""
    kind = require_format(head_of(data))
    if kind in ("gzip", "bzip2"):
        data = _unpacked(data, kind)
        kind = require_format(head_of(data))
    if kind == "HDF5":
        found = _in_hdf5(data, settings)
    elif kind == "NetCDF":
        found = netcdf.classic_images(_bytes(data), settings)
    elif kind == "GeoTIFF":
        found = geotiff.images(_bytes(data), name, settings)
    elif kind == "RADOLAN":
        found = radolan.images(_bytes(data))
    elif kind == "GRIB":
        found = grib.images(_bytes(data), settings)
    else:
        raise BadInput("the radar file is compressed twice over")
    for image in found:
        yield with_settings(image, name, settings)


@contextmanager
def refusing_damaged_files() -> Iterator[None]:
    """Turn any exception into `BadInput`: the libraries raise all kinds at a damaged file."""
    try:
        yield
    except BadInput:
        raise
    except MemoryError:
        raise BadInput("the radar file needs more memory to unpack than is allowed") from None
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split())[:160] or type(error).__name__
        raise BadInput(f"the radar file is damaged or incomplete: {cause}") from error


def _in_hdf5(data: bytes | Path, settings: RadarSettings) -> Iterator[Image]:
    from fieldcast.stream.formats.radar import hdf5, knmi, odim  # They import h5py, which is slow.

    with hdf5.opened(data) as file:
        if odim.recognises(file):
            yield from odim.images(file, settings)
        elif knmi.recognises(file):
            yield from knmi.images(file, settings)
        else:
            dataset = hdf5.as_netcdf(file)
            yield from netcdf.images(dataset, settings, archive=isinstance(data, Path))


def _bytes(data: bytes | Path) -> bytes:
    if isinstance(data, bytes):
        return data
    check_size(data.stat().st_size)
    return data.read_bytes()


def _unpacked(data: bytes | Path, kind: str) -> bytes:
    """Measured in a first pass, so that a bomb is refused without ever being held in memory."""
    opener = gzip.open if kind == "gzip" else bz2.open
    try:
        with opener(io.BytesIO(data) if isinstance(data, bytes) else data) as file:
            head = file.read(_HEAD_BYTES)
            require_format(head)
            size = len(head)
            while piece := file.read(2**20):
                size += len(piece)
                check_size(size)
            file.seek(0)
            return bytes(file.read(size))
    except (OSError, EOFError, zlib.error) as error:
        raise BadInput(f"the {kind} file is damaged or incomplete: {error}") from None
