"""A made-up valley under the storm: noisy gauges, a biased radar, and a river that floods."""

import json
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import shapely

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.demo.landscape import VALLEY, made_up_station, write_outlines
from fieldcast.stream.demo.storm import rain_rate
from fieldcast.stream.formats.stations import write_stations
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import FlowReading, GaugeReading, Observation, RadarFrame
from fieldcast.stream.model.projection import LocalProjection, unproject

STEP_S = 300.0
_PLANE = LocalProjection(46.5, 2.5)
_RADAR = Grid(_PLANE.crs, -39_750, -27_750, 500, 500, 160, 112)
_SITES = {"town": (15_000, -7_000), "airport": (-6_000, 15_000), "reservoir": (-17_000, 1_000)}
_RIVER_GAUGES = {"town-bridge": (17_500, -7_500), "upper-weir": (-6_500, 1_500)}
_BASINS = {"town-bridge": (-3_000, 0, 22_000), "upper-weir": (-13_500, 3_500, 7_500)}
"""The middle of each, and its half length."""
_BUCKET_MM = 0.2
_BLOCKED = 13
"""This gauge's funnel is full of leaves, for the quality checks to find."""


class Valley:
    """Simulates rain gauges, a radar and river gauges. Its numbers are chosen to look plausible."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(1)
        lattice = np.stack(np.meshgrid(np.linspace(-3, 3, 6), np.linspace(-2, 2, 4)), axis=-1)
        self._gauges = 1e4 * lattice.reshape(-1, 2) + self._random.uniform(-4e3, 4e3, (24, 2))
        self._cells = np.stack(np.meshgrid(_RADAR.x, _RADAR.y), axis=-1)
        self._rivers = {
            name: _SimulatedRiver(_outline(*shape), self._cells) for name, shape in _BASINS.items()
        }

    def write_files(self, folder: Path) -> None:
        place = partial(made_up_station, _PLANE)
        stations = [place(f"G{n + 1:02}", xy, "rain") for n, xy in enumerate(self._gauges)]
        stations += [place(name, xy, "flow") for name, xy in _RIVER_GAUGES.items()]
        write_stations(folder / "valley-stations.csv", stations)
        write_stations(folder / "valley-sites.csv", [place(*site) for site in _SITES.items()])
        write_outlines(folder / "valley-rivers.json", _PLANE, VALLEY)
        whole, upper = (_polygon(_outline(*shape)) for shape in _BASINS.values())
        basin = {
            "outlet": "town-bridge",
            "polygon": whole,
            "interior_polygons": {"upper-weir": upper},
        }
        (folder / "valley-basin.json").write_text(json.dumps(basin))

    def steps(self, start: float) -> Iterator[list[Observation]]:
        """What is reported at the end of each step. Every third gauge reports quarter-hourly."""
        caught = np.zeros(len(self._gauges))
        for step in count(1):
            elapsed, time = step * STEP_S, start + step * STEP_S
            rate = rain_rate(self._cells, elapsed - STEP_S / 2)
            readings: list[Observation] = [self._frame(rate, time)]
            catch = self._random.lognormal(0, 0.1, len(caught))
            catch[_BLOCKED] = 0
            caught += catch * rain_rate(self._gauges, elapsed - STEP_S / 2) * STEP_S / 3600
            for n in range(len(caught)):
                every = 3 if n % 3 == 2 else 1
                if (step + n // 3) % every == 0:
                    tips, caught[n] = divmod(caught[n], _BUCKET_MM)
                    depth = round(float(tips) * _BUCKET_MM, 1)
                    readings.append(GaugeReading(f"G{n + 1:02}", time, depth, every * STEP_S))
            for name, river in self._rivers.items():
                discharge = river.advance(rate) * self._random.lognormal(0, 0.015)
                if step % 3 == 0:
                    readings.append(FlowReading(name, time, round(discharge, 2)))
            yield readings

    def _frame(self, rate: Floats, time: float) -> RadarFrame:
        """The radar reads low, lower with range, and sees the rain upwind of where it lands."""
        range_km = np.hypot(self._cells[..., 0] - 30e3, self._cells[..., 1] - 20e3) / 1000
        bias = 0.9 - 0.005 * range_km
        seen = np.roll(rate, -2, axis=1) * bias * self._random.lognormal(0, 0.15, rate.shape)
        return RadarFrame("hilltop", time, STEP_S, _RADAR, seen.astype(np.float32))


class _SimulatedRiver:
    """A catchment: soil that sheds more as it wets, two quick stores in series, and a slow one."""

    def __init__(self, outline: Floats, cells: Floats) -> None:
        shape = shapely.Polygon(outline)
        self._inside = shapely.contains_xy(shape, cells[..., 0], cells[..., 1])
        self._area_km2 = float(shape.area) / 1e6
        self._hours = 0.33 * self._area_km2**0.25
        self._wetness_mm, self._upper, self._lower, self._slow = 20.0, 0.0, 0.0, 0.08

    def advance(self, rate: Floats) -> float:
        """m³/s at the end of the step. The stores are held as their outflows, in mm/h."""
        rain, hours = float(rate[self._inside].mean()), STEP_S / 3600
        self._wetness_mm += (rain - self._wetness_mm / 15) * hours
        runoff = rain * min(self._wetness_mm / 150, 0.7)
        self._upper += (0.7 * runoff - self._upper) * hours / self._hours
        self._lower += (self._upper - self._lower) * hours / self._hours
        self._slow += (0.3 * runoff + 0.05 - self._slow) * hours / 30
        return float(self._lower + self._slow) * self._area_km2 / 3.6


def _outline(x: float, y: float, half_length: float) -> Floats:
    angle = np.linspace(0, 2 * np.pi, 121)
    wobble = 1 + 0.07 * np.sin(3 * angle + 1) + 0.04 * np.sin(7 * angle) + 0.02 * np.sin(17 * angle)
    ring = half_length * wobble * (np.cos(angle) + 0.55j * np.sin(angle)) * np.exp(-0.33j)
    return np.column_stack([x + ring.real, y + ring.imag])


def _polygon(outline: Floats) -> dict[str, object]:
    lat, lon = unproject(_PLANE.crs, *outline.T)
    return {"type": "Polygon", "coordinates": [np.column_stack([lon, lat]).round(5).tolist()]}
