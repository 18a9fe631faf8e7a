"""Alert rules: probabilities in, changes of state out.

A rule can become active on any evidence, but clears only on good evidence: while its sensors are
silent, its estimates have stopped or are old, or its window is poorly covered, an active alert
stays active and any other is `unknown`. Hold times run on data time. Silence and age run on the
wall clock, which the caller passes in as `now`.
"""

import math
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.stream.config.alerts import AlertRule
from fieldcast.stream.config.setup import AreaSetup, GeoJson
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.limits import FUTURE_S
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Observation,
    PeakReading,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Alert, Earthquake, Estimates, Field, Forecast, Product
from fieldcast.stream.model.quantities import SHAKING_UNITS, exceedance_layer
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.specs import monitor_of, spec

_WELL_COVERED = 0.9
"""The share of a total's window, and of a polygon's cells, that must be known to clear an alert."""
_GRID_COVERED = 0.5
"""The share of a whole grid that must be known. Its corners often lie beyond the radar's range."""
_FLOOD_STALE_S, _SHAKING_STALE_S = 5400.0, 60.0
"""The default `stale_s`: long enough for an hourly gauge to be half an hour late, and a minute for
waveforms, which come every few seconds."""
_FLOOD_DELAY_S = 900.0
"""Flood data may be this old however short `stale_s` is, since radar takes minutes to arrive."""
_OLD_EARTHQUAKE_S = 3600.0
"""An earthquake that ended this long ago raises nothing, whatever is now learned of it."""


class InputActivity:
    """When the instruments behind each rule last reported, by the wall clock.

    Any gauge or radar counts for rain, but a river counts only its own gauge. Waveforms count only
    while they come from enough stations to detect an earthquake.
    """

    def __init__(self, setup: AreaSetup) -> None:
        self._min_stations = setup.settings.table(ShakingSettings).min_stations
        self._seismic = {s.id for s in setup.stations if s.kind in (None, "seismic")}
        self._last_report: dict[str, float] = {}
        self._seismometers: dict[str, float] = {}
        """The last few stations to send waveforms, the most recent last."""

    def record(self, observation: Observation, now: float) -> None:
        if isinstance(observation, Waveform):
            self._record_waveform(observation.station, now)
        elif isinstance(observation, Station) and observation.kind in (None, "seismic"):
            self._seismic.add(observation.id)
        elif isinstance(observation, PeakReading):
            self._last_report["ground"] = now
        elif isinstance(observation, FlowReading):
            self._last_report[f"flow/{observation.station}"] = now
        elif isinstance(observation, GaugeReading | CounterReading | RadarFrame):
            self._last_report["rain"] = now

    def last_report(self, rule: AlertRule) -> float:
        if rule.quantity == "discharge":
            return self._last_report.get(f"flow/{rule.site}", -math.inf)
        return self._last_report.get("rain" if _is_flood(rule) else "ground", -math.inf)

    def save(self) -> State:
        return dict(self._last_report)

    def restore(self, state: State) -> None:
        self._last_report = dict(state)

    def _record_waveform(self, station: str, now: float) -> None:
        seismometers = self._seismometers
        seismometers.pop(station, None)
        seismometers[station] = now
        if len(seismometers) >= min(self._min_stations, len(self._seismic)):
            all_reported_since = seismometers.pop(next(iter(seismometers)))
            self._last_report["ground"] = max(
                self._last_report.get("ground", -math.inf), all_reported_since
            )


@dataclass
class _RuleState:
    """One rule's state. The names of its fields are stored."""

    state: Literal["clear", "active", "unknown"] = "unknown"
    stale: bool = True
    sequence: int = 0
    since: float = 0.0
    time: float = 0.0
    probability: float | None = None
    turning: float | None = None
    """The data time since which the evidence has been against the present state."""
    estimated: float = -math.inf
    """When its quantity was last published, by the wall clock."""
    told: float | None = None
    """The time of the final maps of the last earthquake that ended while it was active."""
    event: str | None = None
    """The id of the earthquake for which it is active."""


class Alerts:
    """The states of an area's alert rules. Its methods return only the alerts that changed."""

    def __init__(self, setup: AreaSetup) -> None:
        self.is_host_clock_behind = False
        """Whether most readings are being refused as from the future, so that none can clear."""
        self.doubted_until = -math.inf
        """No rule is clear until a reading has arrived after this time."""
        self._rules = setup.alerts
        self._polygons = setup.polygons
        self._is_recorded = setup.settings.recorded_time
        self._states = {name: _RuleState() for name in self._rules}
        self._inputs = InputActivity(setup)
        self._ground_time = -math.inf
        """The stamp of the last seismic reading."""
        self._masks: dict[str, tuple[Grid, Bools]] = {}
        self._peaks_time: float | None = None
        """The time of the newest map of an earthquake's peaks; None between earthquakes."""

    def on_observation(self, observation: Observation, now: float) -> None:
        """Note an observation that was accepted."""
        self._inputs.record(observation, now)
        if isinstance(observation, Waveform | PeakReading):
            self._ground_time = observation.time

    def on_product(self, product: Product, now: float) -> list[Alert]:
        if isinstance(product, Earthquake):
            return self._on_earthquake(product, now)
        if not isinstance(product, Field | Estimates | Forecast):
            return []
        quantity = "discharge" if isinstance(product, Forecast) else product.quantity
        if quantity in SHAKING_UNITS:
            self._peaks_time = product.time
        changed = []
        for name, rule in self._rules.items():
            it = self._states[name]
            if rule.quantity == quantity:
                if quantity in SHAKING_UNITS and _is_already_reported(it, product.time):
                    continue
                probability = self._probability(name, rule, product)
            elif quantity == f"{rule.quantity}_now":
                it.estimated = now
                # Between earthquakes there are no peaks, and the current map says that all is well.
                probability = 0.0 if self._peaks_time is None else None
            else:
                continue
            if probability is not None:
                changed += self._evaluate(name, product, probability, now)
        return changed

    def tick(self, now: float) -> list[Alert]:
        """Mark the rules whose input has stopped as stale."""
        changed = []
        for name, it in self._states.items():
            it.since = it.since or now
            if not it.stale and self._is_silent(name, now):
                before = it.state, it.stale
                it.stale, it.turning = True, None
                it.state = "active" if it.state == "active" else "unknown"
                changed += self._if_changed(name, before, now)
        return changed

    def current(self) -> list[Alert]:
        return [self._alert(name) for name in self._rules]

    def save(self) -> State:
        rules = {name: asdict(it) for name, it in self._states.items()}
        return {"rules": rules, "heard": self._inputs.save(), "peaks_time": self._peaks_time}

    def restore(self, state: State) -> None:
        """A rule is known by its name: one that was edited keeps its state until new evidence."""
        for name in self._rules.keys() & state["rules"].keys():
            self._states[name] = _RuleState(**state["rules"][name])
        self._inputs.restore(state["heard"])
        self._peaks_time = state["peaks_time"]

    def _on_earthquake(self, event: Earthquake, now: float) -> list[Alert]:
        """Tie active alerts to an earthquake, and raise them anew for the next one.

        An earthquake's maps come before this notice, and an earlier one may be revised meanwhile.
        """
        if event.end is not None and (self._peaks_time is None or event.time < self._peaks_time):
            return []
        self._peaks_time = event.time if event.end is None else None
        renewed = []
        for name, rule in self._rules.items():
            it = self._states[name]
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

    def _evaluate(
        self, name: str, product: Field | Estimates | Forecast, probability: float, now: float
    ) -> list[Alert]:
        rule, it = self._rules[name], self._states[name]
        before, it.estimated = (it.state, it.stale), now
        weak = math.isnan(probability) or not _can_clear(product, rule)
        weak = weak or (isinstance(product, Field) and not self._is_mapped(name, product))
        # An earthquake's peaks may be revised long after, while the network is heard and current.
        newest = (
            max(product.time, it.time, self._ground_time)
            if rule.quantity in SHAKING_UNITS
            else product.time
        )
        is_old = not self._is_recorded and abs(now - newest) > _oldest_s(rule)
        _advance(it, rule, probability, product.time, weak or is_old or self._is_silent(name, now))
        return self._if_changed(name, before, now)

    def _probability(self, name: str, rule: AlertRule, product: Product) -> float | None:
        match product:
            case Forecast() if product.station == rule.site:
                return product.exceedance.get(rule.threshold, math.nan)
            case Estimates() if rule.site in product.sites:
                return float(product.exceedance[rule.threshold][product.sites.index(rule.site)])
            case Field() if rule.site is None:
                return float(np.fmax.reduce(self._cells(name, product), axis=None, initial=np.nan))
        return None

    def _cells(self, name: str, field: Field) -> Floats:
        """The chance of passing the rule's threshold in each of its cells."""
        rule = self._rules[name]
        chances = field.layers[exceedance_layer(rule.threshold)]
        return chances[self._mask(name, field.grid)] if rule.polygon else chances

    def _is_mapped(self, name: str, field: Field) -> bool:
        """Whether enough of the rule's cells are known for their calm to speak for the rest."""
        rule = self._rules[name]
        if rule.quantity != field.quantity:
            return True
        least = _WELL_COVERED if rule.polygon else _GRID_COVERED
        return bool(np.isfinite(self._cells(name, field)).mean() >= least)

    def _mask(self, name: str, grid: Grid) -> Bools:
        if name not in self._masks or self._masks[name][0] != grid:
            self._masks[name] = grid, _cells_in(self._polygons[name], grid)
        return self._masks[name][1]

    def _is_silent(self, name: str, now: float) -> bool:
        rule = self._rules[name]
        last = min(self._inputs.last_report(rule), self._states[name].estimated)
        if last < self.doubted_until:
            return True
        # If the host's clock has been set back, there is no telling how long the silence is.
        return self.is_host_clock_behind or not -FUTURE_S <= now - last <= _stale_after_s(rule)

    def _if_changed(self, name: str, before: tuple[str, bool], now: float) -> list[Alert]:
        it = self._states[name]
        if (it.state, it.stale) == before:
            return []
        it.sequence += 1
        if it.state != before[0]:
            it.since = now
        return [self._alert(name)]

    def _alert(self, name: str) -> Alert:
        rule, it = self._rules[name], self._states[name]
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


def _stale_after_s(rule: AlertRule) -> float:
    return rule.stale_s or (_FLOOD_STALE_S if _is_flood(rule) else _SHAKING_STALE_S)


def _oldest_s(rule: AlertRule) -> float:
    """The age up to which data can clear the rule."""
    return max(_stale_after_s(rule), _FLOOD_DELAY_S if _is_flood(rule) else _SHAKING_STALE_S)


def _is_flood(rule: AlertRule) -> bool:
    return spec(monitor_of(rule.quantity)).hazard == "flood"


def _can_clear(product: Field | Estimates | Forecast, rule: AlertRule) -> bool:
    """Whether it rests on enough measurements. A river gauge may report and yet be left out."""
    if isinstance(product, Forecast):
        used = product.observed
        return used is not None and product.time - used[0] <= _stale_after_s(rule)
    return product.covered >= _WELL_COVERED


def _is_already_reported(it: _RuleState, time: float) -> bool:
    """An ended earthquake's peaks come again after a restart, and whenever they are revised."""
    return it.state != "active" and (time == it.told or time < it.time - _OLD_EARTHQUAKE_S)


def _advance(it: _RuleState, rule: AlertRule, probability: float, time: float, stale: bool) -> None:
    """Move a rule to the state that this probability and its hold times call for."""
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
    """The cells whose centres lie in the polygon, and those at its corners, in case it is small."""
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
