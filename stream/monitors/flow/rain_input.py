"""Turns the rain monitor's rain into the runoff model's input."""

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.flow.model import Rain, rain_error_scale
from fieldcast.stream.model.products import Ensemble
from fieldcast.stream.monitors.flow.basin import Drainage
from fieldcast.stream.monitors.rain.basin_rain import RainSource

_MOST_MEMBERS = 32
"""Only this many of an ensemble's members are routed, to bound the work."""


class BasinRain:
    """The rain on each zone of each gauge's land, step by step.

    It keeps its own copy of the steps that are still needed, since the source may drop them first.
    """

    def __init__(self, source: RainSource, drainage: Drainage) -> None:
        regions, self._weights = drainage.zones()
        self._regions = [drainage.latlon(points) for points in regions]
        source.watch(self._regions)
        self._source = source
        self._means: Floats = self._weights.mean(axis=1)
        gauges, zones, _ = self._weights.shape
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
        std = np.sqrt(np.abs(covariance.diagonal(0, 1, 2)))
        narrowed = self._means * rain_error_scale(rate, std)[:, None]
        fresh = Rain(
            end - hours,
            end.copy(),
            np.einsum("gzr,sr->sgz", self._weights, rate, order="C"),
            narrowed @ covariance @ narrowed.transpose(0, 2, 1),
        )
        return fresh if high <= low else Rain(*map(np.concatenate, zip(kept, fresh, strict=True)))

    def keep(self, hour: float, now: float) -> Rain:
        """As `since`, and remember them."""
        self._kept, self.kept_at = self.since(hour), now
        return self._kept

    def departures(self, ensemble: Ensemble) -> Floats:
        """(members, gauges, ZONES): each member's rate less the ensemble's mean, in mm/h."""
        members = ensemble.members[:_MOST_MEMBERS]
        departures = np.zeros((len(members), len(self._regions)))
        for r, (lat, lon) in enumerate(self._regions):
            row, column = np.rint(ensemble.grid.locate(lat, lon))
            on = (row >= 0) & (row < ensemble.grid.ny) & (column >= 0) & (column < ensemble.grid.nx)
            cells = members[:, row[on].astype(int), column[on].astype(int)]
            departures[:, r] = np.nansum(cells - cells.mean(axis=0), axis=1) / len(row)
        return np.asarray(np.einsum("gzr,mr->mgz", self._weights, departures))

    def save(self) -> State:
        steps = {name: column.copy() for name, column in self._kept._asdict().items()}
        return {"kept_at_h": self.kept_at, **steps}

    def restore(self, state: State) -> None:
        self.kept_at = state["kept_at_h"]
        self._kept = Rain(*(np.array(state[name], float) for name in Rain._fields))
