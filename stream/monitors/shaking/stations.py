"""An area's seismic stations, numbered, on a plane in km."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.attenuation import Origin
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Hypocentre
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.projection import LocalProjection
from fieldcast.stream.monitors.stations import restored_station

_USUAL_VS30 = 400.0
"""Stands for the stations' soil if none of them gives its own."""


class Layout(NamedTuple):
    """The stations at one moment. It is never changed, so background work can share it."""

    stations: tuple[Station, ...]
    projection: LocalProjection
    points: Floats
    usual_vs30: float

    def plane(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        return self.projection.points(lat, lon) / 1000

    def soil(self, vs30: list[float | None]) -> Floats:
        return np.log([(each or self.usual_vs30) / self.usual_vs30 for each in vs30])

    def origin(self, hypocentre: Hypocentre | None) -> Origin | None:
        if hypocentre is None:
            return None
        x, y = self.plane(hypocentre.lat, hypocentre.lon).tolist()
        return Origin(x, y, hypocentre.depth_km, hypocentre.magnitude)


class Roster:
    """A station keeps its number, its `row` in every array, when it moves."""

    def __init__(self, setup: AreaSetup) -> None:
        self.stations = [each for each in setup.stations if each.kind in (None, "seismic")]
        self.rows = {station.id: row for row, station in enumerate(self.stations)}
        self._placed: dict[str, Station] = {}
        self._layout: Layout | None = None
        self._projection: LocalProjection | None = None
        if self.stations:
            self._projection = LocalProjection.around(*self._degrees())

    def __len__(self) -> int:
        return len(self.stations)

    @property
    def layout(self) -> Layout:
        """Needs at least one station."""
        if self._layout is None:
            projection = self._projection or LocalProjection.around(*self._degrees())
            known = [station.vs30 for station in self.stations if station.vs30]
            usual = float(np.exp(np.mean(np.log(known)))) if known else _USUAL_VS30
            points = projection.points(*self._degrees()) / 1000
            self._layout = Layout(tuple(self.stations), projection, points, usual)
        return self._layout

    def place(self, station: Station) -> None:
        if station.id not in self.rows and station.kind not in (None, "seismic"):
            return
        row = self.rows.setdefault(station.id, len(self.stations))
        self.stations[row : row + 1] = [station]
        self._placed[station.id], self._layout = station, None
        self._projection = self._projection or LocalProjection.around(station.lat, station.lon)

    def save(self) -> State:
        centre = asdict(self._projection) if self._projection else None
        return {"placed": [asdict(station) for station in self._placed.values()], "centre": centre}

    def restore(self, state: State) -> None:
        for saved in state["placed"]:
            self.place(restored_station(saved))
        self._projection = LocalProjection(**state["centre"]) if state["centre"] else None

    def _degrees(self) -> Floats:
        return np.array([(station.lat, station.lon) for station in self.stations]).T
