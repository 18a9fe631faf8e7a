"""Numbers an area's seismic stations, and puts them on a plane."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.attenuation import Origin
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Hypocentre
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.projection import LocalProjection
from fieldcast.stream.monitors.stations import restored_station


class StationGeometry(NamedTuple):
    """The stations' places at one moment. It never changes, so background work can share it."""

    stations: tuple[Station, ...]
    projection: LocalProjection
    points: Floats
    """(n, 2), in km."""
    degrees: Floats
    """(2, n): the latitudes, then the longitudes."""

    def plane(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """(..., 2), in km."""
        return self.projection.points(lat, lon) / 1000

    def origin(self, hypocentre: Hypocentre | None) -> Origin | None:
        if hypocentre is None:
            return None
        x, y = self.plane(hypocentre.lat, hypocentre.lon).tolist()
        return Origin(x, y, hypocentre.depth_km, hypocentre.magnitude)


class SeismicStations:
    """An area's seismic stations. Each has a row in every array, which it keeps when it moves."""

    def __init__(self, setup: AreaSetup) -> None:
        self.stations = [each for each in setup.stations if each.kind in (None, "seismic")]
        self.rows = {station.id: row for row, station in enumerate(self.stations)}
        self._placed: dict[str, Station] = {}
        self._geometry: StationGeometry | None = None
        self._projection: LocalProjection | None = None
        if self.stations:
            self._projection = LocalProjection.around(*degrees_of(self.stations))

    def __len__(self) -> int:
        return len(self.stations)

    @property
    def geometry(self) -> StationGeometry:
        """Needs at least one station."""
        if self._geometry is None:
            degrees = degrees_of(self.stations)
            projection = self._projection or LocalProjection.around(*degrees)
            points = projection.points(*degrees) / 1000
            self._geometry = StationGeometry(tuple(self.stations), projection, points, degrees)
        return self._geometry

    def place(self, station: Station) -> None:
        if station.id not in self.rows and station.kind not in (None, "seismic"):
            return
        row = self.rows.setdefault(station.id, len(self.stations))
        self.stations[row : row + 1] = [station]
        self._placed[station.id], self._geometry = station, None
        self._projection = self._projection or LocalProjection.around(station.lat, station.lon)

    def save(self) -> State:
        centre = asdict(self._projection) if self._projection else None
        return {"placed": [asdict(station) for station in self._placed.values()], "centre": centre}

    def restore(self, state: State) -> None:
        for saved in state["placed"]:
            self.place(restored_station(saved))
        self._projection = LocalProjection(**state["centre"]) if state["centre"] else None


def degrees_of(places: Sequence[Station | Site]) -> Floats:
    """(2, places): the latitudes, then the longitudes."""
    return np.array([(place.lat, place.lon) for place in places]).T


def vs30_of(places: Sequence[Station | Site]) -> Floats:
    """In m/s, and NaN where unknown."""
    return np.array([place.vs30 or np.nan for place in places])
