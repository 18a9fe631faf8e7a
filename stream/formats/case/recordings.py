"""The radar and waveform files of a case folder, of which there may be thousands."""

import heapq
import logging
import os
from collections.abc import Container, Iterator
from dataclasses import replace
from pathlib import Path

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import miniseed
from fieldcast.stream.formats.radar_payload import radar_frames
from fieldcast.stream.formats.topics import unescape
from fieldcast.stream.formats.waveforms import checked_waveforms
from fieldcast.stream.model.errors import BadInput, ForecastLeftOut
from fieldcast.stream.model.observations import RadarFrame, Waveform
from fieldcast.stream.model.text import read_bytes
from fieldcast.stream.model.times import iso

log = logging.getLogger(__name__)


def files_under(folder: Path) -> list[Path]:
    """All but the hidden ones. Links are followed, and a broken one is refused when it is read."""

    def refuse(error: OSError) -> None:
        raise BadInput(f"{error.filename}: {error.strerror}")

    if not folder.exists():
        return []
    found, walked = [], set()
    for parent, inner, names in os.walk(folder, onerror=refuse, followlinks=True):
        walked.add(Path(parent).resolve())
        inner[:] = [n for n in inner if n[0] != "." and Path(parent, n).resolve() not in walked]
        found += [Path(parent, name) for name in names if name[0] != "."]
    return sorted(found)


def radar(case: Path, setup: AreaSetup) -> Iterator[RadarFrame]:
    """The frames in order of time, whatever the files' names. Each file is read when it is due."""
    sources = {path: "radar" for path in [case / "radar.nc"] if path.exists()}
    for path in files_under(case / "radar"):
        *folders, _ = path.relative_to(case / "radar").parts
        sources[path] = unescape(folders[0]) if folders else "radar"
    if len(sources) == 1:
        frames = _frames(*sources.popitem(), setup)
    else:
        frames = _merged_lazily(_measured_series(sources, setup))
    return _reporting_repeats(frames, case)


def waveforms(case: Path, stations: Container[str]) -> Iterator[Waveform]:
    """A record belongs to the station after which its file is named, or else to its own."""
    for path in files_under(case / "waveforms"):
        records = _records(path)
        # A file of several stations is not the record of the one that it is named after.
        named = [unescape(path.stem)] if len({each.station for each in records}) == 1 else []
        for name in filter(stations.__contains__, named):
            if other := miniseed.other_station(records[0].station, name, stations):
                log.warning("%s is read as its name says, but its headers say %s", path, other)
        for record in records:
            names = (*named, record.station, record.station.partition(".")[2])
            station = next(filter(stations.__contains__, names), record.station)
            yield replace(record, station=station)


def _records(path: Path) -> list[Waveform]:
    data = read_bytes(path)
    if not miniseed.holds_records(data):
        log.warning("%s is not miniSEED, and is left out", path)
        return []
    records = miniseed.read_records(data, most=float("inf"))
    if records.left_out:
        log.warning("%s: %s", path, records.losses())
    try:
        return checked_waveforms(records.waveforms) if records.waveforms else []
    except BadInput as error:
        log.warning("%s is left out: %s", path, error)
        return []


def _measured_series(
    sources: dict[Path, str], setup: AreaSetup
) -> list[tuple[float, Iterator[RadarFrame]]]:
    """Each file's first time and its frames. Files of forecasts are left out, with one warning."""
    series, forecasts = [], []
    for path, source in sources.items():
        try:
            if first := next(_frames(path, source, setup), None):
                series.append((first.time, _frames(path, source, setup)))
        except ForecastLeftOut as reason:
            forecasts.append(reason)
    if forecasts and not series:
        raise forecasts[0]
    if forecasts:
        log.warning("%s; files left out for this reason: %d", forecasts[0], len(forecasts))
    return series


def _frames(path: Path, source: str, setup: AreaSetup) -> Iterator[RadarFrame]:
    try:
        yield from radar_frames(path, source, setup)
    except ForecastLeftOut as reason:
        raise ForecastLeftOut(f"{path}: {reason}") from None
    except BadInput as error:
        raise BadInput(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _reporting_repeats(frames: Iterator[RadarFrame], case: Path) -> Iterator[RadarFrame]:
    latest: dict[str, float] = {}
    reported = False
    for frame in frames:
        if latest.get(frame.source) == frame.time and not reported:
            reported = True
            log.warning(
                "%s has two radar frames for %s, and the second replaces the first: "
                "give each radar or product a folder of its own in radar/",
                case,
                iso(frame.time),
            )
        latest[frame.source] = frame.time
        yield frame


def _merged_lazily(series: list[tuple[float, Iterator[RadarFrame]]]) -> Iterator[RadarFrame]:
    """Merge series of frames by time, starting each only once its first time is due."""
    waiting: list[tuple[float, int, RadarFrame | None]]
    waiting = [(start, index, None) for index, (start, _) in enumerate(series)]
    heapq.heapify(waiting)
    while waiting:
        _, index, frame = heapq.heappop(waiting)
        if frame:
            yield frame
        if following := next(series[index][1], None):
            heapq.heappush(waiting, (following.time, index, following))
