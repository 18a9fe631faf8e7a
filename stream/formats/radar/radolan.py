"""The Deutscher Wetterdienst's RADOLAN composites: a line of text, then rows from the south."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from fieldcast.stream.formats.radar.image import Coding, Image, Stored, forecast_for
from fieldcast.stream.formats.radar.units import DBZ, MM
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import project

_SPHERE = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040"
_ELLIPSOID = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +ellps=WGS84"
"""From version 5 of the format."""
_GRIDS = {
    (450, 450): (450, 450, 2.0),
    (460, 460): (460, 460, 2.0),
    (900, 900): (450, 450, 1.0),
    (1100, 900): (370, 550, 1.0),
    (1200, 1100): (470, 600, 1.0),
    (1500, 1400): (600, 800, 1.0),
    (4800, 4400): (470, 600, 0.25),
}
"""By (rows, columns): km west and south from 9° E, 51° N to the corner, and a cell's km."""
_ONE_BYTE = ("RX", "WX", "EX")
_DEPTH = re.compile(r"R[ABCGHIJKLMNOPQRSTUVWYZ]|S[23FHJMQYZ]|E[BHWYZ]|D[23]|W[1-4]|[YZ]W")
_VALUE, _NO_DATA, _CLUTTER = 0x0FFF, 0x2000, 0x8000


def images(data: bytes) -> Iterator[Image]:
    length = data.find(b"\x03", 0, 8192)
    if length < 0:
        raise BadInput("the RADOLAN header has no end")
    # The lists of sites at the end are free text, in which any key might appear.
    header = data[:length].decode("latin-1").partition("<")[0]
    product, keys = header[:2], header[17:]
    is_echo = product in (*_ONE_BYTE, "WN")
    if not (is_echo or _DEPTH.fullmatch(product)):
        raise BadInput(f"RADOLAN {product} is not a rain depth or dBZ: send RY, RW, RV, RX or WN")
    grid = _grid(keys)
    dtype = np.dtype("u1" if product in _ONE_BYTE else "<u2")
    size, held = grid.ny * grid.nx * dtype.itemsize, len(data) - length - 1
    if held < size:
        raise BadInput(f"the RADOLAN file is incomplete: it has {held:,} of {size:,} bytes of data")
    cells = np.frombuffer(data, dtype, grid.ny * grid.nx, length + 1).reshape(grid.shape)
    yield Image(
        "RADOLAN",
        product,
        grid,
        lambda *window: cells[window] if product in _ONE_BYTE else _unflagged(cells[window]),
        _coding(product, keys),
        DBZ if is_echo else MM,
        _time(header),
        _interval_s(product, keys),
        forecast=forecast_for(60 * (_key(keys, "VV") or 0)),
    )


def _key(keys: str, name: str) -> int | None:
    match = re.search(rf"{name} *([-+]?\d{{1,9}})", keys, re.ASCII)
    return int(match[1]) if match else None


def _time(header: str) -> float:
    stamp = header[2:8] + header[13:17]
    try:
        return datetime.strptime(stamp, "%d%H%M%m%y").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise BadInput(f"the RADOLAN header's {stamp!r} is not a time") from None


def _interval_s(product: str, keys: str) -> float | None:
    minutes = 1440 if _key(keys, r"INT *\d+U") == 1 else 10 if re.fullmatch(r"W\d", product) else 1
    return 60.0 * minutes * (_key(keys, "INT") or 0) or None


def _grid(keys: str) -> Grid:
    match = re.search(r"GP *(\d{1,5}) *x *(\d{1,5})", keys)
    ny, nx = (int(match[1]), int(match[2])) if match else (0, 0)
    if (ny, nx) not in _GRIDS:
        raise BadInput(f"RADOLAN has no grid of {ny} rows and {nx} columns")
    west, south, size = (1000.0 * km for km in _GRIDS[ny, nx])
    crs = _ELLIPSOID if (_key(keys, "VS") or 0) >= 5 else _SPHERE
    x, y = project(crs, 51.0, 9.0)
    return Grid(crs, float(x) - west + size / 2, float(y) - south + size / 2, size, size, nx, ny)


def _coding(product: str, keys: str) -> Coding:
    if product in _ONE_BYTE:
        return Coding(0.5, -32.5, nodata=(250, 255), no_echo=(0,), clutter=(249,))
    exponent = _key(keys, "PR *E")
    if exponent is None or abs(exponent) > 4:
        raise BadInput("the RADOLAN header gives no precision (PR)")
    if product == "WN":
        return Coding(0.5 * 10.0**exponent, -32.5, (_NO_DATA,), (0,), (_CLUTTER,))
    return Coding(10.0**exponent, 0.0, nodata=(_NO_DATA,), clutter=(_CLUTTER,))


def _unflagged(words: Stored) -> Stored:
    """Each word's twelve bits of value, or else the flag that voids them."""
    stored = words & _VALUE
    stored[words & _CLUTTER != 0] = _CLUTTER
    stored[words & _NO_DATA != 0] = _NO_DATA
    return stored
