"""What may come on a radar topic: an agency's file, or the plain payload."""

import logging
from collections.abc import Iterator
from pathlib import Path

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import inputs, payloads
from fieldcast.stream.formats.arrays import decode_array, decode_grid
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput, ForecastLeftOut
from fieldcast.stream.model.observations import RadarFrame
from fieldcast.stream.model.text import read_bytes

log = logging.getLogger(__name__)


def radar_frames(
    data: bytes | Path, source: str, setup: AreaSetup, name: str | None = None
) -> Iterator[RadarFrame]:
    """`name` is that of the file, which may be all that gives its time.

    A file of forecasts alone raises `ForecastLeftOut`. Beside measured frames they give a warning.
    """
    from fieldcast.stream.formats.radar.frames import read_frames, to_frame

    if isinstance(data, Path) and data.suffix in (".msgpack", ".json"):
        data = read_bytes(data)
    if isinstance(data, Path) or not payloads.is_object(data):
        frame = None
        try:
            for frame in read_frames(data, source, setup, name=name):
                yield frame
        except ForecastLeftOut as reason:
            if frame is None:
                raise
            shown = data if isinstance(data, Path) else name or source
            log.warning("%s: %s; its measured frames are used", shown, reason)
        return
    body = payloads.parse_object(data)
    time, interval_s = inputs.stamp(body), inputs.interval(body)
    grid = decode_grid(body.get("grid"))
    values = decode_array(body.get("values"), "values", limits.GRID_CELLS)
    if values.shape != grid.shape:
        raise BadInput(f"values have shape {values.shape}, and the grid's (ny, nx) is {grid.shape}")
    if not isinstance(unit := body.get("unit"), str):
        raise BadInput("unit is missing: give mm/h, mm or dBZ")
    yield to_frame(values, unit, grid, time, interval_s, source, setup)
