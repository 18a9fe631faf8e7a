"""Alert rules: probabilities in, changes of state out.

A rule can become active on any evidence, but clears only on good evidence: while its sensors are
silent, its estimates have stopped or its window is poorly covered, an active alert stays active and
any other is `unknown`. Hold times run on data time. Silence runs on the wall clock, which the
caller passes in as `now`.
"""

import math
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np

from fieldcast.estimators.arrays import Bools, State
from fieldcast.stream.config.alerts import AlertRule
from fieldcast.stream.config.setup import AreaSetup, GeoJson
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Observation,
    PeakReading,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.products import Alert, Earthquake, Estimates, Field, Forecast, Product
from fieldcast.stream.model.quantities import SHAKING_UNITS, exceedance_layer
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.specs import monitor_of, spec

# JOINED: When the instruments behind each alert rule were last heard, by the wall clock.


class Sensors:
    """Any gauge or radar speaks for rain, and only its own station for a river.

    Waveforms count only while they come from enough stations to start an earthquake.
    """

    def __init__(self, setup: AreaSetup) -> None:
        seismic = sum(station.kind in (None, "seismic") for station in setup.stations)
        self._quorum = min(setup.settings.table(ShakingSettings).min_stations, max(seismic, 1))
        self._heard: dict[str, float] = {}
        self._recorders: dict[str, float] = {}
        """The last few stations to send waveforms, the most recent last."""

    def hear(self, observation: Observation, now: float) -> None:
        if isinstance(observation, Waveform):
            self._hear_recorder(observation.station, now)
        elif isinstance(observation, PeakReading):
            self._heard["ground"] = now
        elif isinstance(observation, FlowReading):
            self._heard[f"flow/{observation.station}"] = now
        elif isinstance(observation, GaugeReading | CounterReading | RadarFrame):
            self._heard["rain"] = now

    def last_heard(self, rule: AlertRule) -> float:
        if rule.quantity == "discharge":
            return self._heard.get(f"flow/{rule.site}", -math.inf)
        return self._heard.get("rain" if _is_flood(rule) else "ground", -math.inf)

    def save(self) -> State:
        return dict(self._heard)

    def restore(self, state: State) -> None:
        self._heard = dict(state)

    def _hear_recorder(self, station: str, now: float) -> None:
        recorders = self._recorders
        recorders.pop(station, None)
        recorders[station] = now
        if len(recorders) == self._quorum:
            all_heard_since = recorders.pop(next(iter(recorders)))
            self._heard["ground"] = max(self._heard.get("ground", -math.inf), all_heard_since)


_WELL_COVERED = 0.9
_FLOOD_STALE_S, _SHAKING_STALE_S = 5400.0, 60.0
"""By default a rule outlasts one hourly reading's delay, or a minute without ground motion."""
_OLD_NEWS_S = 3600.0
"""An earthquake that ended this long ago raises nothing, whatever is now learned of it."""


@dataclass
class _Standing:
    """A rule's state. `turning` is the data time since which the evidence has been against it.

    `estimated` is when its quantity was last published, by the wall clock. `told` is the time of
    the final maps of the last earthquake that ended while it was active, and `event` the id of the
    one for which it is active now.
    """

    state: Literal["clear", "active", "unknown"] = "unknown"
    stale: bool = True
    sequence: int = 0
    since: float = 0.0
    time: float = 0.0
    probability: float | None = None
    turning: float | None = None
    estimated: float = -math.inf
    told: float | None = None
    event: str | None = None


class Alerts:
    """An area's rules. Each method that gives alerts gives only those that have changed."""

    def __init__(self, setup: AreaSetup) -> None:
        self._rules = setup.settings.alerts
        self._polygons = setup.polygons
        self._standings = {name: _Standing() for name in self._rules}
        self._sensors = Sensors(setup)
        self._masks: dict[str, tuple[Grid, Bools]] = {}
        self._peaks_time: float | None = None
        """Of the newest map of an earthquake's peaks, until that earthquake is said to be over."""

    def heard(self, observation: Observation, now: float) -> None:
        """Note an observation that was accepted."""
        self._sensors.hear(observation, now)

    def see(self, product: Product, now: float) -> list[Alert]:
        if isinstance(product, Earthquake):
            return self._follow(product, now)
        if not isinstance(product, Field | Estimates | Forecast):
            return []
        quantity = "discharge" if isinstance(product, Forecast) else product.quantity
        if quantity in SHAKING_UNITS:
            self._peaks_time = product.time
        changed = []
        for name, rule in self._rules.items():
            standing = self._standings[name]
            if rule.quantity == quantity:
                if quantity in SHAKING_UNITS and _is_old_news(standing, product.time):
                    continue
                probability = self._read(name, rule, product)
            elif quantity == f"{rule.quantity}_now":
                standing.estimated = now
                # Between earthquakes there are no peaks, and the current map says that all is well.
                probability = 0.0 if self._peaks_time is None else None
            else:
                continue
            if probability is not None:
                changed += self._consider(name, product, probability, now)
        return changed

    def tick(self, now: float) -> list[Alert]:
        """Notice silence."""
        changed = []
        for name, standing in self._standings.items():
            standing.since = standing.since or now
            if not standing.stale and self._is_silent(name, now):
                before = standing.state, standing.stale
                standing.stale, standing.turning = True, None
                standing.state = "active" if standing.state == "active" else "unknown"
                changed += self._change(name, before, now)
        return changed

    def current(self) -> list[Alert]:
        return [self._alert(name) for name in self._rules]

    def save(self) -> State:
        rules = {name: asdict(standing) for name, standing in self._standings.items()}
        return {"rules": rules, "heard": self._sensors.save(), "peaks_time": self._peaks_time}

    def restore(self, state: State) -> None:
        """A rule is known by its name: one that was edited keeps its state until new evidence."""
        for name in self._rules.keys() & state["rules"].keys():
            self._standings[name] = _Standing(**state["rules"][name])
        self._sensors.restore(state["heard"])
        self._peaks_time = state["peaks_time"]

    def _follow(self, event: Earthquake, now: float) -> list[Alert]:
        """An event's maps come before its notice. Earlier events may be told of again meanwhile."""
        if event.end is not None and (self._peaks_time is None or event.time < self._peaks_time):
            return []
        self._peaks_time = event.time if event.end is None else None
        renewed = []
        for name, rule in self._rules.items():
            it = self._standings[name]
            if it.state != "active" or rule.quantity not in SHAKING_UNITS:
                continue
            if event.end is not None:
                it.told = event.time
            if it.event is None:
                it.event = event.id
            elif it.event != event.id and (it.probability or 0) >= rule.probability:
                # Nothing may have come between two earthquakes to clear it.
                it.event, it.since, it.sequence = event.id, now, it.sequence + 1
                renewed.append(self._alert(name))
        return renewed

    def _consider(
        self, name: str, product: Field | Estimates | Forecast, probability: float, now: float
    ) -> list[Alert]:
        rule, standing = self._rules[name], self._standings[name]
        before, standing.estimated = (standing.state, standing.stale), now
        weak = math.isnan(probability) or not _is_well_founded(product, rule)
        _weigh(standing, rule, probability, product.time, weak or self._is_silent(name, now))
        return self._change(name, before, now)

    def _read(self, name: str, rule: AlertRule, product: Product) -> float | None:
        match product:
            case Forecast() if product.station == rule.site:
                return product.exceedance.get(rule.threshold, math.nan)
            case Estimates() if rule.site in product.sites:
                return float(product.exceedance[rule.threshold][product.sites.index(rule.site)])
            case Field() if rule.site is None:
                chances = product.layers[exceedance_layer(rule.threshold)]
                inside = chances[self._mask(name, product.grid)] if rule.polygon else chances
                return float(np.fmax.reduce(inside, axis=None, initial=np.nan))
        return None

    def _mask(self, name: str, grid: Grid) -> Bools:
        if name not in self._masks or self._masks[name][0] != grid:
            self._masks[name] = grid, _cells_in(self._polygons[name], grid)
        return self._masks[name][1]

    def _is_silent(self, name: str, now: float) -> bool:
        rule = self._rules[name]
        last = min(self._sensors.last_heard(rule), self._standings[name].estimated)
        return now - last > _patience_s(rule)

    def _change(self, name: str, before: tuple[str, bool], now: float) -> list[Alert]:
        standing = self._standings[name]
        if (standing.state, standing.stale) == before:
            return []
        standing.sequence += 1
        if standing.state != before[0]:
            standing.since = now
        return [self._alert(name)]

    def _alert(self, name: str) -> Alert:
        rule, it = self._rules[name], self._standings[name]
        where = rule.site or (rule.polygon.stem if rule.polygon else "the whole area")
        return Alert(
            name,
            it.state,
            it.stale,
            it.sequence,
            it.since,
            it.time or it.since,
            rule.quantity,
            rule.threshold,
            it.probability,
            where,
            rule.severity,
        )


def _patience_s(rule: AlertRule) -> float:
    return rule.stale_s or (_FLOOD_STALE_S if _is_flood(rule) else _SHAKING_STALE_S)


def _is_flood(rule: AlertRule) -> bool:
    return spec(monitor_of(rule.quantity)).hazard == "flood"


def _is_well_founded(product: Field | Estimates | Forecast, rule: AlertRule) -> bool:
    """A river gauge may be heard and yet not believed, as when it is stuck or out of range."""
    if isinstance(product, Forecast):
        used = product.observed
        return used is not None and product.time - used[0] <= _patience_s(rule)
    return product.covered >= _WELL_COVERED


def _is_old_news(it: _Standing, time: float) -> bool:
    """An ended earthquake's peaks come again after a restart, and whenever they are revised."""
    return it.state != "active" and (time == it.told or time < it.time - _OLD_NEWS_S)


def _weigh(it: _Standing, rule: AlertRule, probability: float, time: float, stale: bool) -> None:
    it.time, it.stale = time, stale
    it.probability = None if math.isnan(probability) else probability
    active = it.state == "active"
    if active:
        against, hold_s = probability < rule.clears_under and not stale, rule.clear_hold_s
    else:
        against, hold_s = probability >= rule.probability, rule.hold_s
    it.turning = min(time, math.inf if it.turning is None else it.turning) if against else None
    if it.turning is not None and time - it.turning >= hold_s:
        active, it.turning = not active, None
    it.event = it.event if active else None
    it.state = "active" if active else "unknown" if stale else "clear"


def _cells_in(polygon: GeoJson, grid: Grid) -> Bools:
    """Cells whose centre it holds, and those that hold its corners: a small one has cells too."""
    import shapely

    shape = shapely.geometry.shape(polygon)
    lat, lon = grid.latlon()
    inside: Bools = shapely.contains_xy(shape, lon, lat) | shapely.contains_xy(
        shape, lon + 360, lat
    )
    corner_lon, corner_lat = shapely.get_coordinates(shape).T
    rows, columns = np.rint(grid.locate(corner_lat, corner_lon))
    on_grid = (rows >= 0) & (rows < grid.ny) & (columns >= 0) & (columns < grid.nx)
    inside[rows[on_grid].astype(int), columns[on_grid].astype(int)] = True
    return inside
