"""Recorded readings: `gauges.csv`, `flow.csv`, `peaks.csv` and `event.json`."""

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats import inputs
from fieldcast.stream.formats.json_files import read_json
from fieldcast.stream.formats.stations import PLACE_COLUMNS, stations_in
from fieldcast.stream.formats.tables import CsvTable, write_table
from fieldcast.stream.model.errors import BadInput, found_in
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Hypocentre,
    PeakReading,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.quantities import PEAK_COLUMNS

log = logging.getLogger(__name__)

T = TypeVar("T")

_TIME = {"time": ("timestamp", "datetime", "date")}
_READING = _TIME | {"station": ("station_id", "id", "gauge", "site")}
_GAUGES = _READING | {"rain_mm": (), "total_mm": (), "interval_s": (), "wrap_mm": ()}
_FLOW = _READING | {"discharge_m3_s": ("flow_m3_s",), "stage_m": ("level_m",)}
_PEAKS = PLACE_COLUMNS | _TIME | dict.fromkeys([*PEAK_COLUMNS.values(), "lower_bound"], ())


def read_gauges(
    path: Path, settings: TableSettings | None = None
) -> list[GaugeReading | CounterReading]:
    """Rows with `rain_mm` and `interval_s`, or with a counter's `total_mm`."""
    table = CsvTable(path, _GAUGES, _READING, settings)
    if "rain_mm" in table and "interval_s" not in table:
        raise BadInput(f"{path}: rain_mm needs the column interval_s, the seconds that it covers")
    rows = zip(table.names("station"), table.times("time"), strict=True)
    extra = ("interval_s", "wrap_mm")
    return _readings(table, rows, ("rain_mm", "total_mm"), inputs.gauge_reading, extra)


def read_flow(path: Path, settings: TableSettings | None = None) -> list[FlowReading]:
    table = CsvTable(path, _FLOW, _READING, settings)
    rows = zip(table.names("station"), table.times("time"), strict=True)
    return _readings(table, rows, ("discharge_m3_s", "stage_m"), inputs.flow_reading)


def read_peaks(
    path: Path, time: float, settings: TableSettings | None = None
) -> tuple[list[Station], list[PeakReading]]:
    """The stations, and their peaks. Rows take `time` unless the table has that column."""
    table = CsvTable(path, _PEAKS, ("id", "lat", "lon"), settings)
    times = table.times("time") if "time" in table else [time] * len(table)
    rows = zip(table.names("id"), times, strict=True)
    measures = [*PEAK_COLUMNS.values()]
    return stations_in(table), _readings(
        table, rows, measures, inputs.peak_reading, ["lower_bound"]
    )


def write_peaks(path: Path, peaks: Iterable[tuple[Station, PeakReading]]) -> None:
    rows = (
        [at.id, at.lat, at.lon, *inputs.peak_values(each).values(), int(each.lower_bound)]
        for at, each in peaks
    )
    write_table(path, ["id", "lat", "lon", *PEAK_COLUMNS.values(), "lower_bound"], rows)


def read_events(path: Path) -> list[Hypocentre]:
    """One event, or a list of events and their revisions."""
    document = read_json(path)
    events: list[Any] = document if isinstance(document, list) else [document]
    with found_in(path):
        if not all(isinstance(event, dict) for event in events):
            raise BadInput("an event is {time, lat, lon, depth_km, magnitude}")
        return [inputs.hypocentre({k.strip().lower(): v for k, v in e.items()}) for e in events]


def _readings(
    table: CsvTable,
    rows: Iterable[tuple[str, float]],
    values: Sequence[str],
    build: Callable[[str, float, inputs.Body], T],
    extra: Sequence[str] = (),
) -> list[T]:
    """A reading for each row that has any of `values`. A missing value is never a zero."""
    if not any(name in table for name in values):
        raise BadInput(f"{table.path}: no column named {' or '.join(values)}")
    columns = {name: table.numbers(name) for name in (*values, *extra) if name in table}
    readings = []
    given: dict[tuple[str, float], inputs.Body] = {}
    corrections = []
    for row, (station, time) in enumerate(rows):
        body = {name: cells[row] for name, cells in columns.items() if cells[row] is not None}
        if not body.keys().isdisjoint(values):
            try:
                readings.append(build(station, time, body))
            except BadInput as error:
                log.warning("%s: %s; the row is left out", table.where(row), error)
                continue
            if given.setdefault((station, time), body) != body:
                corrections.append(row)
    if not readings:
        log.warning("%s holds no readings", table.path)
    if corrections:
        log.warning(
            "%s: the station and time are given before, so this is a correction (%d such rows)",
            table.where(corrections[0]),
            len(corrections),
        )
    return readings
