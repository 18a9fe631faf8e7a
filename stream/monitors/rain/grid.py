"""The rain monitor's geography: the area's projection, its grid and its stations' places."""

from dataclasses import asdict
from functools import cached_property

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.rain import lattice
from fieldcast.estimators.rain.targets import Cells, Points, grid_fractions
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model import limits
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.projection import LocalProjection

_PROJECTED_EVERY_M = 8000.0
"""Cells are projected this far apart and interpolated between, which is right to a few metres."""


class RainLayout:
    """A grid with its projection onto the plane. It never changes, so results for it are cached."""

    def __init__(self, projection: LocalProjection, grid: Grid) -> None:
        self.projection = projection
        self.grid = grid
        self.cell_m = grid.cell_size_m()
        self._located: dict[tuple[float, float], list[float]] = {}

    @cached_property
    def cells(self) -> Cells:
        rows, columns = (
            np.linspace(0, cells - 1, lattice.nodes(cells, _PROJECTED_EVERY_M / size))
            for cells, size in zip(self.grid.shape, self.cell_m, strict=True)
        )
        places = self.projection.points(*self.grid.position(rows[:, None], columns))
        return Cells(np.moveaxis(places, -1, 0), self.grid.shape, self.cell_m)

    def points(self, lat: Floats, lon: Floats) -> Points:
        return Points(self.projection.points(lat, lon), self._locate(lat, lon))

    def fractions(self, places: Floats) -> Floats:
        """The cached `grid_fractions` of stations, from their (2, n) latitudes and longitudes."""
        keys = list(zip(*places.tolist(), strict=True))
        if not all(key in self._located for key in keys):
            if len(self._located) > 2 * limits.STATIONS:  # Some station is on the move.
                self._located.clear()
            self._located.update(zip(keys, self._locate(*places).tolist(), strict=True))
        return np.array([self._located[key] for key in keys]).reshape(-1, 2)

    def _locate(self, lat: Floats, lon: Floats) -> Floats:
        return grid_fractions(np.stack(self.grid.locate(lat, lon), axis=-1), self.grid.shape)


class Geography:
    """The stations' places and numbers, and the area's layout.

    Stations are numbered as they first report. The first radar frame fixes the grid.
    """

    def __init__(self, setup: AreaSetup) -> None:
        self._setup = setup
        self._projection = setup.projection
        self._places = {station.id: (station.lat, station.lon) for station in setup.stations}
        self._radar: Grid | None = None
        self._numbers: dict[str, int] = {}
        self._projected: dict[str, tuple[float, ...]] = {}
        self._layout: RainLayout | None = None

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    @property
    def layout(self) -> RainLayout:
        """The layout, which exists as soon as any place or radar frame is known."""
        self._layout = self._layout or self._new_layout(self._radar)
        return self._layout

    def place(self, station: Station) -> None:
        self._places[station.id] = station.lat, station.lon
        self._projected.pop(station.id, None)
        if not self._radar and not self._setup.projection:
            self._layout = None

    def locate(self, name: str) -> tuple[float, ...]:
        """A station's number, latitude, longitude, x and y."""
        if name not in self._projected:
            lat, lon = self._places[name]
            self._projection = self._projection or LocalProjection.around(lat, lon)
            number = self._numbers.setdefault(name, len(self._numbers))
            self._projected[name] = number, lat, lon, *self._projection.points(lat, lon)
        return self._projected[name]

    def layout_for(self, radar: Grid) -> RainLayout:
        """The layout that a frame on this grid would be kept on."""
        return self.layout if self._radar else self._new_layout(radar)

    def fix_layout(self, radar: Grid, layout: RainLayout) -> None:
        self._radar = self._radar or radar
        self._layout, self._projection = layout, layout.projection

    def _new_layout(self, radar: Grid | None) -> RainLayout:
        grid = self._setup.grid(radar)
        if grid is None:  # Every station came as a message.
            lat, lon = np.reshape(list(self._places.values()), (-1, 2)).T
            grid = self._setup.settings.grid.lay(lat, lon)
        if grid is None:
            raise LookupError("no place is known yet")
        middle = grid.position((grid.ny - 1) / 2, (grid.nx - 1) / 2)
        return RainLayout(self._projection or LocalProjection.around(*middle), grid)

    def save(self) -> State:
        return {
            "projection": self._projection and asdict(self._projection),
            "radar_grid": self._radar and asdict(self._radar),
            "places": {name: list(place) for name, place in self._places.items()},
            "numbered": self.names,
        }

    def restore(self, state: State) -> None:
        if state["projection"]:
            self._projection = LocalProjection(**state["projection"])
        self._radar = state["radar_grid"] and Grid(**state["radar_grid"])
        self._places |= {name: (lat, lon) for name, (lat, lon) in state["places"].items()}
        self._numbers = {name: number for number, name in enumerate(state["numbered"])}
