"""A design's basin, gauges and prior, from a user's files or from the paper's line."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.design.gauges import Catchment
from fieldcast.estimators.design.network import line
from fieldcast.estimators.design.prior import StormPrior, fit_storms, largest_storms
from fieldcast.estimators.flow.catchment import lattice
from fieldcast.stream.formats.basin import read_basin
from fieldcast.stream.formats.stations import read_sites, read_stations
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import CounterReading, GaugeReading
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.projection import LocalProjection
from fieldcast.stream.monitors.counters import Counters
from fieldcast.stream.monitors.flow.basin import Drainage
from fieldcast.stream.offline.design.network import Gauge, GaugeLayout

log = logging.getLogger(__name__)

# These bound the time and memory that a design takes.
_CELLS = 500  # Points that stand for the basin.
_CANDIDATES = 150  # Places tried for a rain gauge, where no sites are given.
_MOST_RAIN_GAUGES = 40  # Existing ones that are counted.
_MOST_CELLS_OF_RECORD = 50_000_000  # Steps times gauges.


def line_layout(
    length_km: float,
    speed_m_s: float,
    storage_h: float,
    rain_km: Sequence[float],
    flow_km: Sequence[float],
) -> GaugeLayout:
    """Gauges stand at the given km from the outlet, and may be added at each tenth of it."""
    if length_km in flow_km or not all(0 <= km <= length_km for km in (*rain_km, *flow_km)):
        raise BadInput(f"gauges on the line must lie from 0 km to its end at {length_km:g} km")

    def gauges(rain: Sequence[float], flow: Sequence[float]) -> list[Gauge]:
        return [Gauge(f"{km:g} km", np.array([km, 0.0])) for km in rain] + [
            Gauge(f"{km:g} km", np.array([km, 0.0]), line(length_km, speed_m_s, km, storage_h))
            for km in flow
        ]

    tenths = [length_km * k / 10 for k in range(11)]
    free = gauges(
        [km for km in tenths if km not in rain_km], [km for km in tenths[:-1] if km not in flow_km]
    )
    return GaugeLayout(line(length_km, speed_m_s, 0, storage_h), gauges(rain_km, flow_km), free)


def case_layout(
    case: Path, sites: Path | None, speed_m_s: float | None, storage_h: float
) -> GaugeLayout:
    if not case.is_dir():
        raise BadInput(f"{case}: no such case folder")
    basin = read_basin(case / "basin.json")
    if speed_m_s and basin.travel_times:
        raise BadInput("--speed-m-s does not apply: the basin has travel_time_s")
    basin = replace(basin, speed_m_s=speed_m_s or basin.speed_m_s)
    stations = read_stations(case / "stations.csv") if (case / "stations.csv").exists() else []
    return basin_layout(basin, stations, read_sites(sites) if sites else None, storage_h)


def basin_layout(
    basin: Basin, stations: Sequence[Station], sites: Sequence[Site] | None, storage_h: float
) -> GaugeLayout:
    """A real basin's gauges, and the places open to new ones.

    Rain gauges may be added at `sites`, or else on a lattice. Flow gauges may be added at the
    outlets in the basin file that have no station yet. A site with such an id gives its place.
    """
    planned = [Station(s.id, s.lat, s.lon) for s in sites or ()]
    drainage = Drainage(basin, [*planned, *stations], _CELLS)
    if not drainage.mapped:
        raise BadInput("design needs the basin's polygon or travel_time_s; or else use --line-km")
    hours = drainage.travel_h(drainage.points)
    if hours is None:
        raise BadInput(
            f"design needs the place of the outlet {basin.outlet!r}, as a station or site"
        )
    rings = [ring for part in drainage.parts for ring in drainage.rings(part)]
    rivers = [_flow_gauge(drainage, part, hours, storage_h) for part in drainage.parts]
    built = {station.id for station in stations}

    def rain_gauges(names: Sequence[str]) -> list[Gauge]:
        return [Gauge(n, drainage.places[n] / 1000) for n in names if n not in drainage.gauges]

    existing = _nearest(
        rain_gauges([s.id for s in stations if s.kind in ("rain", None)]), drainage.points / 1000
    )
    if sites is None:
        spots = (
            lattice(drainage.rings(basin), _CANDIDATES) if basin.outline else drainage.points[::3]
        )
        free = [Gauge(f"C{n:03}", point / 1000) for n, point in enumerate(spots, 1)]
    else:
        free = rain_gauges([site.id for site in sites if site.id not in built])
    return GaugeLayout(
        Catchment(drainage.points / 1000, basin.area_km2, hours, storage_h),
        existing + [river for river in rivers if river.name in built],
        free + [river for river in rivers if river.name not in built],
        drainage.plane,
        [ring / 1000 for ring in rings],
    )


def recorded_prior(
    records: Sequence[GaugeReading | CounterReading], stations: Sequence[Station]
) -> tuple[StormPrior, int]:
    """The prior, and the number of storms behind it. The step is the gauges' usual interval."""
    counters, readings = Counters(), []
    for record in sorted(records, key=lambda record: record.time):
        readings += [record] if isinstance(record, GaugeReading) else counters.update(record)[1]
    reporting = {reading.station for reading in readings}
    known = [station for station in stations if station.id in reporting]
    column = {station.id: n for n, station in enumerate(known)}
    if len(known) < 2:
        raise BadInput("--prior records needs readings from two or more stations in gauges.csv")
    rows = [
        (r.time, column[r.station], r.rain_mm, r.interval_s)
        for r in readings
        if r.station in column
    ]
    time, gauge, depth, interval = np.array(rows).T
    step = max(float(np.median(interval)), 300.0)
    index = np.ceil((time - time.min() % step) / step - 1e-6)
    index -= index.min()
    if (index.max() + 1) * len(known) > _MOST_CELLS_OF_RECORD:
        raise BadInput(
            "gauges.csv spans too long a time for a prior: check its first and last dates"
        )
    sums = np.zeros((int(index.max()) + 1, len(known), 2))
    np.add.at(sums, (index.astype(int), gauge.astype(int)), np.column_stack([depth, interval]))
    whole = np.abs(sums[..., 1] / step - 1) <= 0.5
    rates = np.where(whole, 3600 * sums[..., 0] / np.maximum(sums[..., 1], 1), np.nan)
    storms = largest_storms(rates, step / 3600)
    if not storms:
        raise BadInput("--prior records needs a storm of 5 mm or more in gauges.csv")
    lat, lon = np.transpose([(station.lat, station.lon) for station in known])
    points_km = LocalProjection.around(lat, lon).points(lat, lon) / 1000
    return fit_storms(storms, step / 3600, points_km), len(storms)


def _flow_gauge(drainage: Drainage, part: Basin, hours: Floats, storage_h: float) -> Gauge:
    """A sub-basin with no outline is taken to be the nearest land further from the outlet."""
    place, points = drainage.places.get(part.outlet), drainage.points
    if part.outline and part is not drainage.basin:
        points = lattice(drainage.rings(part), _CELLS // 4)
        hours = np.asarray(drainage.travel_h(points))
    elif part is not drainage.basin:
        if place is None:
            raise BadInput(f"design needs a polygon or a place for the sub-basin {part.outlet!r}")
        below = hours < np.asarray(drainage.travel_h(place[None]))[0]
        order = np.lexsort((np.linalg.norm(points - place, axis=1), below))
        inside = order[: max(round(len(points) * part.area_km2 / drainage.basin.area_km2), 1)]
        points, hours = points[inside], hours[inside]
    place = points[hours.argmin()] if place is None else place
    here = 0.0 if part is drainage.basin else np.asarray(drainage.travel_h(place[None]))[0]
    catchment = Catchment(points / 1000, part.area_km2, np.abs(hours - here), storage_h)
    return Gauge(part.outlet, place / 1000, catchment)


def _nearest(gauges: list[Gauge], basin: Floats) -> list[Gauge]:
    if len(gauges) <= _MOST_RAIN_GAUGES:
        return gauges
    log.warning("only the %d rain gauges nearest the basin are counted", _MOST_RAIN_GAUGES)
    gauges.sort(key=lambda gauge: np.linalg.norm(basin - gauge.point, axis=1).min())
    return gauges[:_MOST_RAIN_GAUGES]
