"""The live rain field's steps, as the runoff model takes them."""

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.flow.model import Rain, River
from fieldcast.stream.model.products import Ensemble
from fieldcast.stream.monitors.flow.basin import Drainage
from fieldcast.stream.monitors.flow.state import Record, readings
from fieldcast.stream.monitors.rain.basin_rain import RainSource


class BasinRain:
    """Keeps its own copy of the steps still needed, since the source may drop them first."""

    def __init__(self, source: RainSource, drainage: Drainage) -> None:
        regions, self.weights = drainage.zones()
        self.regions = [drainage.latlon(points) for points in regions]
        source.watch(self.regions)
        self._source = source
        self._means: Floats = self.weights.mean(axis=1)
        gauges, zones, _ = self.weights.shape
        self.kept_at = -np.inf
        none = np.empty(0)
        self._kept = Rain(none, none, np.empty((0, gauges, zones)), np.empty((0, gauges, gauges)))

    def since(self, hour: float) -> Rain:
        """The steps that end after `hour`, as they are now known."""
        steps = self._source.areal_rain(hour * 3600)
        oldest = (steps[0].time - steps[0].interval_s) / 3600 if steps else np.inf
        low, high = self._kept.end.searchsorted((hour, oldest + 1e-6), "right").tolist()
        kept = self._kept.only(slice(low, high))
        if not (steps := [step for step in steps if step.observed]):
            return kept
        end, hours = np.array([(step.time, step.interval_s) for step in steps], float).T / 3600
        rate = np.maximum([step.mean_mm for step in steps], 0.0) / hours[:, None]
        covariance = np.array([step.covariance for step in steps]) / hours[:, None, None] ** 2
        # The field's errors are Gaussian even where all is dry, but rain cannot be negative, so
        # a mean near zero leaves no room for a wide spread.
        std = np.sqrt(np.abs(covariance.diagonal(0, 1, 2))) + 1e-12
        narrowed = self._means * np.minimum(1, (2 * rate + 0.02) / std)[:, None]
        fresh = Rain(
            end - hours,
            end.copy(),
            np.einsum("gzr,sr->sgz", self.weights, rate, order="C"),
            narrowed @ covariance @ narrowed.transpose(0, 2, 1),
        )
        return fresh if high <= low else Rain(*map(np.concatenate, zip(kept, fresh, strict=True)))

    def keep(self, hour: float, now: float) -> Rain:
        """As `since`, and remember them."""
        self._kept, self.kept_at = self.since(hour), now
        return self._kept

    def save(self) -> State:
        steps = {name: column.copy() for name, column in self._kept._asdict().items()}
        return {"kept_at_h": self.kept_at, **steps}

    def restore(self, state: State) -> None:
        self.kept_at = state["kept_at_h"]
        self._kept = Rain(*(np.array(state[name], float) for name in Rain._fields))


# JOINED: Routes the rain ensemble's members, to show how much of a forecast's spread is the rain's.

_MOST = 32
_FORGOTTEN_H = 24


class Members:
    """A diagnostic, which is not saved: after a restart it begins again.

    Each member's departure from the ensemble's mean is added to the live rain, and filtered with
    the same river readings.
    """

    def __init__(self, record: Record, rain: BasinRain) -> None:
        self._record, self._rain = record, rain
        self._departures: dict[tuple[float, float], Floats] = {}
        self._rivers: list[River] = []
        self._latest = -np.inf

    def hear(self, ensemble: Ensemble) -> None:
        members = ensemble.members[:_MOST]
        if len(members) != len(self._rivers):
            self._departures = {}
            self._rivers = [self._record.river.copy() for _ in members]
        departures = np.zeros((len(members), len(self._rain.regions)))
        for r, (lat, lon) in enumerate(self._rain.regions):
            row, column = np.rint(ensemble.grid.locate(lat, lon))
            on = (row >= 0) & (row < ensemble.grid.ny) & (column >= 0) & (column < ensemble.grid.nx)
            cells = members[:, row[on].astype(int), column[on].astype(int)]
            departures[:, r] = np.nansum(cells - cells.mean(axis=0), axis=1) / len(row)
        span = (ensemble.time - ensemble.interval_s) / 3600, ensemble.time / 3600
        self._departures[span] = np.einsum("gzr,mr->mgz", self._rain.weights, departures)
        self._latest = max(self._latest, span[1])

    def settle(self, rain: Rain, end: float) -> None:
        """Call this just before the record settles."""
        if end > self._latest + _FORGOTTEN_H:
            self._rivers = []
        self._route(self._rivers, rain, end, np.empty(0))
        self._departures = {span: d for span, d in self._departures.items() if span[1] > end - 1}

    def spread(self, rain: Rain, now: float) -> Floats | None:
        """(gauges, leads): the standard deviation of the members' forecasts, in mm/h."""
        if len(self._rivers) < 2:
            return None
        means = self._route([river.copy() for river in self._rivers], rain, now, np.array([now]))
        spread: Floats = np.std(means, axis=0, ddof=1)[0]
        return spread

    def _route(self, rivers: list[River], rain: Rain, end: float, issues: Floats) -> list[Floats]:
        if not rivers:
            return []
        rates = np.repeat(rain.rate[None], len(rivers), axis=0)
        for (since, until), departure in self._departures.items():
            shared = np.maximum(np.minimum(rain.end, until) - np.maximum(rain.start, since), 0)
            rates += (shared / (rain.end - rain.start))[:, None, None] * departure[:, None]
        flows, start = readings(self._record.rows()), min(self._record.start(rain), end)
        run = self._record.model.run
        return [
            run(river, rain._replace(rate=rate), flows, start, end, issues, means_only=True)[0].mean
            for river, rate in zip(rivers, np.maximum(rates, 0), strict=True)
        ]
