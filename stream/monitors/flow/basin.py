"""The basin as the flow monitor uses it: its land and travel times, and its river gauges."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.estimators.flow.catchment import contains, lattice
from fieldcast.estimators.flow.model import ZONES, RiverNetwork
from fieldcast.estimators.flow.rating import discharge, possible_stages
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.no_data import may_be_code
from fieldcast.stream.model.observations import FlowReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.projection import LocalProjection, unproject
from fieldcast.stream.monitors.flow.spec import FlowSettings

_SINUOSITY = 1.3
"""The water's path over the straight distance. A judgement."""
_SPEED_M_S = 1.0
"""The water's speed, where the basin file gives none. A judgement."""
_HACK_KM, _HACK_EXPONENT = 1.4, 0.6
"""Hack's law: the longest stream's length is this times this power of the area in km²."""
_NEAR_SHARE = 0.1
"""What may be a no-data code is believed within this share of the last flow. A judgement."""


class Drainage:
    """A basin as points: which gauge each drains to first, and how long its water takes.

    Gauges are numbered as in `parts`, the outlet first. `points` are (n, 2) m on `plane`.
    """

    def __init__(self, basin: Basin, stations: Sequence[Station], points: int = 150) -> None:
        self.basin, self.parts = basin, list(basin.walk())
        self.gauges = [part.outlet for part in self.parts]
        below = {inner.outlet: i for i, part in enumerate(self.parts) for inner in part.interior}
        self.below = np.array([below.get(name, -1) for name in self.gauges])
        known = basin.outline or [t[:2] for t in basin.travel_times]
        known = known or [(s.lat, s.lon) for s in stations]
        if not known:
            raise BadInput("basin: with no polygon, the stations file must say where the basin is")
        self.plane = LocalProjection.around(*np.transpose(known))
        self.places = {s.id: self.plane.points(s.lat, s.lon) for s in stations}
        self._raster = np.reshape(basin.travel_times, (-1, 3))
        self._raster_points = self.plane.points(self._raster[:, 0], self._raster[:, 1])
        self.points = self._cover(stations, points)
        self._check_outlet()

    def rings(self, part: Basin) -> list[Floats]:
        return [self.plane.points(*np.transpose(ring)) for ring in part.rings]

    def latlon(self, points: Floats) -> tuple[Floats, Floats]:
        return unproject(self.plane.crs, points[..., 0], points[..., 1])

    @property
    def mapped(self) -> bool:
        """Whether the points are the basin's true land."""
        return bool(self.basin.outline or self.basin.travel_times)

    def travel_h(self, points: Floats) -> Floats | None:
        """Hours from each point to the outlet, or None if the places are not known."""
        if len(self._raster):
            apart = np.linalg.norm(points[:, None] - self._raster_points, axis=-1)
            return np.asarray(self._raster[apart.argmin(axis=1), 2] / 3600)
        if self.basin.outlet not in self.places or not self.mapped:
            return None
        metres: Floats = np.linalg.norm(points - self.places[self.basin.outlet], axis=1)
        return _SINUOSITY * metres / (self.basin.speed_m_s or _SPEED_M_S) / 3600

    @cached_property
    def land(self) -> list[Floats | None]:
        """Points on each gauge's own land; None for a sub-basin with no outline."""
        land: list[Floats | None] = []
        for i, part in enumerate(self.parts):
            if i and not part.outline:
                land.append(None)
                continue
            points = lattice(self.rings(part), 60) if i else self.points
            own = ~self._in_any([inner for inner in part.walk() if inner is not part], points)
            land.append(points[own] if own.any() else points)
        return land

    def zones(self) -> tuple[list[Floats], Floats]:
        """The regions whose rain is needed, and (gauges, ZONES, regions) weights on them."""
        regions: list[Floats] = []
        owned: dict[int, range] = {}
        for i, points in enumerate(self.land):
            if points is not None:
                hours = self.travel_h(points) if len(points) >= ZONES else None
                split = (
                    [points] if hours is None else np.array_split(points[np.argsort(-hours)], ZONES)
                )
                owned[i] = range(len(regions), len(regions) + len(split))
                regions += split
        weights = np.zeros((len(self.parts), ZONES, len(regions)))
        for i, mine in owned.items():
            weights[i, range(ZONES), mine] = 1
        whole = np.average(weights[list(owned)].mean(axis=1), 0, self._own_km2[list(owned)])
        weights[[i not in owned for i in range(len(self.parts))]] = whole
        return regions, weights

    def network(self) -> RiverNetwork:
        area = np.array([part.area_km2 for part in self.parts], float)
        timed = self.basin.speed_m_s or self.basin.travel_times
        return RiverNetwork.of(self.below, area, self._travel_times(area) if timed else None)

    @cached_property
    def _own_km2(self) -> Floats:
        return np.array([max(part.local_area_km2, 0.01 * part.area_km2) for part in self.parts])

    def _travel_times(self, area: Floats) -> tuple[Floats, Floats]:
        """(`delay_h`, `channel_h`): from the places where known, and else from Hack's law."""
        longest_km = _HACK_KM * area**_HACK_EXPONENT
        if len(self._raster):
            longest = longest_km / longest_km[0] * 2 * self._raster[:, 2].mean() / 3600
        else:
            longest = longest_km / (3.6 * (self.basin.speed_m_s or _SPEED_M_S))
        delay, to_outlet = longest / 2, longest[0] - longest
        for i, (name, points) in enumerate(zip(self.gauges, self.land, strict=True)):
            here = self.travel_h(self.places[name][None]) if i and name in self.places else None
            to_outlet[i] = to_outlet[i] if here is None else here[0]
            if points is not None and (hours := self.travel_h(points)) is not None:
                delay[i] = max(hours.mean() - to_outlet[i], delay[i] / 4 if i else 0)
        return delay, to_outlet - to_outlet[self.below]

    def _in_any(self, parts: Sequence[Basin], points: Floats) -> Bools:
        inside = np.zeros(len(points), bool)
        for part in parts:
            inside |= contains(self.rings(part), points)
        return inside

    def _cover(self, stations: Sequence[Station], count: int) -> Floats:
        """Points that stand for the basin. With only an area: nearby rain gauges, or a disc."""
        if self.basin.outline:
            return lattice(self.rings(self.basin), count)
        if len(self._raster):
            spread = np.linspace(0, len(self._raster) - 1, count).astype(int)
            return np.asarray(self._raster_points[spread])
        rain = [self.places[s.id] for s in stations if s.kind != "flow" and s.id not in self.gauges]
        outlet, side = self.places.get(self.basin.outlet), 1000 * self.basin.area_km2**0.5
        near = [at for at in rain if outlet is None or np.linalg.norm(at - outlet) < 2 * side]
        if near:
            return np.array(near)
        angles = np.linspace(0, 2 * np.pi, 24)
        disc = side / np.sqrt(np.pi) * np.column_stack([np.cos(angles), np.sin(angles)])
        return lattice([disc + (0 if outlet is None else outlet)], 30)

    def _check_outlet(self) -> None:
        if self.mapped and self.basin.outlet in self.places:
            km = np.linalg.norm(self.points - self.places[self.basin.outlet], axis=1).min() / 1000
            if km > 20 + self.basin.area_km2**0.5:
                raise BadInput(
                    f"basin: it lies {km:,.0f} km from its outlet {self.basin.outlet!r}: "
                    "are latitude and longitude swapped? GeoJSON has longitude first"
                )


class RiverGauges:
    """The basin's river gauges, with their ratings and their warning levels in m³/s.

    They are numbered as in `Drainage`. `m3_s` holds the discharge of 1 mm/h at each.
    """

    def __init__(self, basin: Basin, settings: FlowSettings) -> None:
        self._parts = list(basin.walk())
        self.names = [part.outlet for part in self._parts]
        self.m3_s = np.array([part.area_km2 / 3.6 for part in self._parts])
        self._numbers = {name: i for i, name in enumerate(self.names)}
        self.levels: list[dict[str, float]] = [{} for _ in self.names]
        try:
            for station, levels in settings.levels_m3_s.items():
                self.levels[self._number(station)] |= levels
            for station, stages in settings.levels_m.items():
                i = self._number(station)
                self.levels[i] |= {name: self._rated(i, stage) for name, stage in stages.items()}
        except BadInput as error:
            raise BadInput(f"flow: a warning level cannot be used: {error}") from None

    def flow(self, reading: FlowReading) -> tuple[int, float]:
        """The reading's gauge number, and its flow in mm/h."""
        i = self._number(reading.station)
        if reading.discharge_m3_s is not None:
            value = reading.discharge_m3_s
        elif reading.stage_m is not None:
            value = self._rated(i, reading.stage_m)
            lowest, highest = possible_stages(self._parts[i].rating)
            if not lowest <= reading.stage_m <= highest:
                raise BadInput(
                    f"a stage of {reading.stage_m:g} m is not possible at {reading.station!r}, "
                    f"whose rating allows {lowest:.1f} to {highest:.1f} m: "
                    "it is a code for no data, or has another unit or datum"
                )
        else:
            raise BadInput("a flow reading needs discharge_m3_s or stage_m")
        return i, value / float(self.m3_s[i])

    def check(self, reading: FlowReading, last_flow: Callable[[int], float | None]) -> None:
        """Refuse what is no level of the river. `last_flow` gives a gauge's last, in mm/h."""
        i, flow = self.flow(reading)
        sent = reading.stage_m if reading.discharge_m3_s is None else reading.discharge_m3_s
        if sent is not None and may_be_code(sent):
            last = last_flow(i)
            if last is None or abs(flow - last) > _NEAR_SHARE * last:
                raise BadInput(
                    f"{sent:.10g} is taken for a code for no data, perhaps in another unit, "
                    f"since the last reading at {reading.station!r} was not near it"
                )

    def _number(self, station: str) -> int:
        if station not in self._numbers:
            raise BadInput(f"{station!r} is not in the basin file: add it to interior_area_km2")
        return self._numbers[station]

    def _rated(self, i: int, stage: float) -> float:
        if not self._parts[i].rating:
            raise BadInput(
                f"stage at {self.names[i]!r} needs a table under ratings in the basin file"
            )
        return discharge(self._parts[i].rating, stage)
