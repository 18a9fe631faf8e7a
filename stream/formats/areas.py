"""Read the files that an area's settings name, and check that the parts fit together."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.dask import DaskSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats.stations import read_sites, read_stations
from fieldcast.stream.formats.stationxml import read_stationxml
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.errors import BadInput, found_in
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.specs import spec

EARTH_RADIUS_KM = 6371.0
_FAR_KM, _SWAPPED_RATIO = 200.0, 10.0
"""Sites seem swapped if they lie this far from the stations, and this many times nearer with lat
and lon exchanged. Both are a judgement, wide enough for a remote site to pass."""


def load_area(
    name: str,
    settings: AreaSettings,
    dask: DaskSettings | None = None,
    more_stations: Iterable[Station] = (),
    *,
    stations_as_sites: bool = False,
) -> AreaSetup:
    """With `stations_as_sites`, an area that has no sites is given one at each station."""
    stations = {station.id: station for station in more_stations}
    for path in filter(None, (settings.inventory, settings.stations)):
        is_xml = path.suffix.lower() == ".xml" or path == settings.inventory
        for station in read_stationxml(path) if is_xml else read_stations(path, settings.tables):
            stations[station.id] = _combined(station, stations.get(station.id))
    sites = read_sites(settings.sites, settings.tables) if settings.sites else []
    _check_not_swapped(sites, list(stations.values()), settings.sites)
    if stations_as_sites and not sites:
        sites = [s.as_site() for s in stations.values()]
    setup = AreaSetup(
        name,
        settings,
        tuple(stations.values()),
        tuple(sites),
        _read_basin(settings.basin, settings.tables) if settings.basin else None,
        dask=dask or DaskSettings(),
    )
    setup = _with_outlines(setup)
    with found_in(f"areas.{name}", "."):
        _check_parts_fit(setup)
    return setup


def _combined(station: Station, other: Station | None) -> Station:
    """One station from two files: `station` wins, and `other` supplies missing Vs30 and gains."""
    if other is None:
        return station
    vs30 = station.vs30 or other.vs30
    return replace(station, vs30=vs30, gains={**other.gains, **station.gains})


def _read_basin(path: Path, tables: TableSettings) -> Basin:
    from fieldcast.stream.formats.basin import read_basin

    return read_basin(path, tables)


def _with_outlines(setup: AreaSetup) -> AreaSetup:
    paths = {name: rule.polygon for name, rule in setup.settings.alerts.items() if rule.polygon}
    if not (paths or setup.settings.outlines):
        return setup
    from fieldcast.stream.formats.outlines import read_features, read_polygon

    encoding = setup.settings.tables.encoding
    outlines = [each for path in setup.settings.outlines for each in read_features(path, encoding)]
    polygons = {name: read_polygon(path, encoding) for name, path in paths.items()}
    return replace(setup, outlines=tuple(outlines), polygons=polygons)


def _check_parts_fit(setup: AreaSetup) -> None:
    settings, published = setup.settings, setup.settings.published()
    for monitor in settings.running():
        spec(monitor).check_setup(setup)
    named = {f"thresholds.{quantity}": quantity for quantity in settings.thresholds}
    named |= {f"alerts.{name}.quantity": rule.quantity for name, rule in settings.alerts.items()}
    for key, quantity in named.items():
        if quantity not in published:
            raise BadInput(f"{key}: the area publishes only {', '.join(published)}")
    if unknown := sorted(set(settings.sensors) - {"*", *(each.id for each in setup.stations)}):
        raise BadInput(f"sensors: {unknown[0]!r} is not in the stations file")
    gauged = [part.outlet for part in setup.basin.walk()] if setup.basin else []
    for name, rule in settings.alerts.items():
        if rule.quantity == "discharge" and rule.site not in gauged:
            raise BadInput(f"alerts.{name}.site: the basin's gauges are {', '.join(gauged)}")
        if rule.quantity != "discharge" and rule.site not in (None, *(s.id for s in setup.sites)):
            raise BadInput(f"alerts.{name}.site: {rule.site!r} is not in the sites file")
    with found_in("grid"):
        setup.grid()


def _check_not_swapped(
    sites: Sequence[Site], stations: Sequence[Station], path: Path | None
) -> None:
    """Refuse sites that are far from the network, but close to it with lat and lon exchanged."""
    if not (sites and stations):
        return
    network = unit_vectors([(station.lat, station.lon) for station in stations])

    def km_away(places: list[tuple[float, float]]) -> float:
        nearest = (network @ unit_vectors(places[:200]).T).max(axis=0)
        return float(np.median(np.arccos(nearest.clip(-1, 1)))) * EARTH_RADIUS_KM

    as_given = km_away([(site.lat, site.lon) for site in sites])
    swapped = km_away([(site.lon, site.lat) for site in sites])
    if as_given > _FAR_KM and swapped < as_given / _SWAPPED_RATIO:
        raise BadInput(
            f"{path}: the sites lie {as_given:,.0f} km from the stations: "
            "are lat and lon swapped, here or in the stations' file?"
        )


def unit_vectors(places: list[tuple[float, float]]) -> np.ndarray:
    lat, lon = np.radians(places).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
