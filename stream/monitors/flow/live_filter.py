"""The runoff filter as the monitor runs it: on many gauges, with saved state and an ensemble."""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.flow.filter import Checked, RunoffFilter
from fieldcast.estimators.flow.model import MEMORY, Rain, RiverNetwork, RiverState, RunoffConstants
from fieldcast.stream.monitors.flow.spec import FlowSettings

_ENSEMBLE_LASTS_H = 24
"""The members' states are dropped this long after the last ensemble. A judgement."""


class LiveRunoffFilter(RunoffFilter):
    """A `RunoffFilter` that is fed single readings and revisable rain, in epoch hours and mm/h.

    `add_reading`, `settle` and `forecast` are the steps of `update`, and take its place here.

    It also routes the rain ensemble, to show how much of a forecast's spread is due to the rain.
    Each member's departure from the ensemble's mean is added to the live rain, and filtered with
    the same river readings. That changes no forecast, and is not saved.
    """

    settle = RunoffFilter._settle
    forecast = RunoffFilter._forecast

    def __init__(self, network: RiverNetwork, settings: FlowSettings) -> None:
        self._set_up(network, settings.horizon_h, given_constants(settings))
        self._members: list[RiverState] = []
        self._departures: dict[tuple[float, float], Floats] = {}
        self._last_ensemble = -math.inf

    @property
    def settled(self) -> float:
        """The hour up to which input has been applied for good."""
        return self._settled

    def add_reading(self, hour: float, gauge: int, flow: float) -> None:
        self._open_flows[hour, gauge] = flow

    def open_readings(self) -> list[tuple[float, int, float]]:
        """The (hour, gauge, flow) of the readings that are not yet settled."""
        return [(*key, flow) for key, flow in self._open_flows.items()]

    def add_ensemble(self, start: float, end: float, departures: Floats) -> None:
        """`departures` is (members, gauges, ZONES), from the mean rate between these hours."""
        if len(departures) != len(self._members):
            self._departures = {}
            self._members = [self._river.copy() for _ in departures]
        self._departures[start, end] = departures
        self._last_ensemble = max(self._last_ensemble, end)

    def ensemble_spread(self, rain: Rain, now: float) -> Floats | None:
        """(gauges, leads): the standard deviation of the members' forecasts."""
        if len(self._members) < 2:
            return None
        means = self._route([river.copy() for river in self._members], rain, now, [now])
        spread: Floats = np.std(means, axis=0, ddof=1)[0]
        return spread

    def upstream_rain(
        self, river: RiverState, rain: Rain, now: float
    ) -> list[tuple[float, float] | None]:
        """The (mean, std) in mm of the last step's rain above each gauge, given the river too."""
        step = int(rain.start.searchsorted(now - 1e-6)) - 1
        if step < 0:
            return [None] * len(river.memory)
        hours = rain.end[step] - rain.start[step]
        mean, std = self._model.upstream_rain(river, rain, step, max(now - rain.end[step], 0.0))
        return list(zip((mean * hours).tolist(), (std * hours).tolist(), strict=True))

    def save(self) -> State:
        mean, covariance, memory = self._river.copy()
        return {
            "settled_h": self._settled,
            "mean": mean,
            "covariance": covariance,
            "memory": {name: memory[name].copy() for name in MEMORY.names or ()},
            "interval_offsets": self._offsets.copy(),
            "readings": [list(row) for row in self._open_rows()],
            "forecasts": self._pending.save(),
        }

    def restore(self, state: State) -> None:
        self._settled = state["settled_h"]
        self._river.mean[:], self._river.covariance[:] = state["mean"], state["covariance"]
        for name, values in state["memory"].items():
            self._river.memory[name] = values
        self._offsets[:] = state["interval_offsets"]
        self._open_flows = {(hour, gauge): flow for hour, gauge, flow in state["readings"]}
        self._pending.restore(state["forecasts"])

    def _settle_hour(self, rain: Rain, end: float) -> Checked:
        if end > self._last_ensemble + _ENSEMBLE_LASTS_H:
            self._members = []
        self._route(self._members, rain, end, [])
        self._departures = {span: d for span, d in self._departures.items() if span[1] > end - 1}
        return super()._settle_hour(rain, end)

    def _route(
        self, members: list[RiverState], rain: Rain, end: float, issues: list[float]
    ) -> list[Floats]:
        """Move each member to `end` under its own rain, and give its mean forecasts."""
        if not members:
            return []
        rates = np.repeat(rain.rate[None], len(members), axis=0)
        for (since, until), departure in self._departures.items():
            shared = np.maximum(np.minimum(rain.end, until) - np.maximum(rain.start, since), 0)
            rates += (shared / (rain.end - rain.start))[:, None, None] * departure[:, None]
        return [
            self._run(river, rain._replace(rate=rate), end, issues, means_only=True)[0].mean
            for river, rate in zip(members, np.maximum(rates, 0), strict=True)
        ]


def given_constants(settings: FlowSettings) -> dict[str, float]:
    """Those of the runoff model's constants that the settings give."""
    return settings.model_dump(include=set(RunoffConstants._fields), exclude_none=True)
