"""A 30 km town under radar, with nine gauges, and what its monitor gives."""

import numpy as np

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import GaugeReading, RadarFrame
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Estimates, Field, Flag
from fieldcast.stream.monitors.area import Area

START = 1_700_006_400.0
GRID = Grid("+proj=laea +lat_0=50 +lon_0=10 +datum=WGS84", -15_000, -15_000, 1000, 1000, 31, 31)
CELLS = {f"G{3 * i + j}": (5 + 10 * i, 5 + 10 * j) for i in range(3) for j in range(3)}


def place(row, column):
    return tuple(float(value) for value in GRID.position(row, column))


STATIONS = [Station(name, *place(*cell)) for name, cell in CELLS.items()]
SITES = [Site("centre", *place(15, 15)), Site("between", *place(10, 20))]


def monitor(stations=STATIONS, sites=SITES, **rain):
    return Area(AreaSetup("town", AreaSettings(rain=rain), stations, sites))


def level(rate):
    return lambda step: np.full(GRID.shape, rate, np.float32)


def showers(step):
    """Bands of up to 21 mm/h that cross the town."""
    rows, columns = np.indices(GRID.shape)
    return np.float32(np.maximum(14 * np.sin(columns / 9 + rows / 20 - step / 4) + 7, 0))


def frame(step, rate, source="radar", grid=GRID):
    return RadarFrame(source, START + 300 * step, 300.0, grid, np.float32(rate))


def reading(name, step, rain_mm, steps=1):
    return GaugeReading(name, START + 300 * step, float(rain_mm), 300.0 * steps)


def storm(steps, rain=showers, *, radar=1.0, gauges=CELLS, every=1, fault=None):
    """`radar` is its bias, or None. `fault(step, mm)` is what G4 reads instead."""
    for step in steps:
        if radar is not None:
            yield frame(step, radar * rain(step))
        for name in gauges if step % every == 0 else ():
            mm = sum(rain(step - back)[CELLS[name]] for back in range(every)) / 12
            yield reading(name, step, fault(step, mm) if fault and name == "G4" else mm, every)


def fed(rain_monitor, observations):
    for observation in observations:
        rain_monitor.update(observation)
    return rain_monitor


def restored(rain_monitor, **changes):
    fresh = monitor(**changes)
    fresh.restore(unpack(pack(rain_monitor.save())))
    return fresh


class Given:
    """One call's products."""

    def __init__(self, rain_monitor, *, fields=True):
        self.all = list(rain_monitor.products(fields=fields))
        self.fields = {p.quantity: p for p in self.all if isinstance(p, Field)}
        self.sites = {p.quantity: p for p in self.all if isinstance(p, Estimates)}
        self.flags = [(p.station, p.check, p.raised) for p in self.all if isinstance(p, Flag)]

    def layer(self, name="mean", quantity="rain_1h"):
        return self.fields[quantity].layers[name]

    def difference(self, other):
        """The largest in any layer, as a share of that layer's range."""
        if self.fields.keys() != other.fields.keys():
            return np.inf
        return max(
            np.abs(values - other.layer(name, quantity)).max() / max(values.max(), 0.01)
            + abs(field.time - other.fields[quantity].time)
            + abs(field.covered - other.fields[quantity].covered)
            for quantity, field in self.fields.items()
            for name, values in field.layers.items()
        )
