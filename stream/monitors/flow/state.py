"""The river's state as of the hours that can no longer change, and the readings since."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.flow.filter import Outlook, RunoffFilter
from fieldcast.estimators.flow.gauge_qc import LEFT_OUT
from fieldcast.estimators.flow.intervals import (
    REGIMES,
    UNFITTED,
    Hydrographs,
    hydrographs,
    learn,
    standardised,
)
from fieldcast.estimators.flow.model import MEMORY, Rain, Readings, River
from fieldcast.estimators.scores import Z95
from fieldcast.stream.model.products import Verification
from fieldcast.stream.monitors.flow.basin import Gauges

# JOINED: Forecasts that wait for the readings that they foretold.

_EARLY_H, _LATE_H = 1 / 60, 1 / 6

Entry = list[float]
"""[hour due, lead, mean, std, mu, sigma, *regime]."""


class Ledger:
    def __init__(self, gauges: int) -> None:
        self._waiting: list[list[Entry]] = [[] for _ in range(gauges)]

    def expect(
        self, gauges: Sequence[int], hour: float, leads: Floats, forecast: Hydrographs
    ) -> None:
        """Note these gauges' forecasts, from the first lead after 0."""
        table = np.empty((*forecast.mean.shape, 6 + forecast.regime.shape[-1]))
        for column, values in enumerate((hour + leads, leads, *forecast[:4])):
            table[..., column] = values
        table[..., 6:] = forecast.regime
        for gauge in gauges:
            self._waiting[gauge] += table[gauge, 1:].tolist()
            self._waiting[gauge].sort()

    def match(self, gauge: int, hour: float) -> list[Entry]:
        """Those due at about this hour, each once. Earlier ones are dropped."""
        waiting = self._waiting[gauge]
        count = bisect_right(waiting, [hour + _EARLY_H])
        due, self._waiting[gauge] = waiting[:count], waiting[count:]
        return [entry for entry in due if entry[0] >= hour - _LATE_H]

    def save(self) -> list[Floats]:
        return [np.array(waiting, float) for waiting in self._waiting]

    def restore(self, state: Sequence[Floats]) -> None:
        self._waiting = [np.asarray(waiting).tolist() for waiting in state]


Row = tuple[float, int, float]
"""A reading: (hour, gauge, flow in mm/h)."""
Judged = list[tuple[Row, int]]
"""Readings with their verdicts."""


class Record:
    """Times are epoch hours.

    Each forecast filters the recent readings afresh from the settled state. So their order of
    arrival cannot matter, and corrections and revised rain need nothing undone.
    """

    def __init__(self, model: RunoffFilter, *, fitted: bool) -> None:
        self.model = model
        gauges = len(model.network.below)
        self.river = River.unknown(gauges)
        self.settled = -math.inf
        self.offsets = np.zeros((gauges, len(model.leads), REGIMES))
        self.offsets += 0 if fitted else UNFITTED
        self._flows: dict[tuple[float, int], float] = {}
        self._ledger = Ledger(gauges)

    def add(self, hour: float, gauge: int, flow: float) -> None:
        self._flows[hour, gauge] = flow

    def rows(self) -> list[Row]:
        return sorted((*key, flow) for key, flow in self._flows.items())

    def next_hour(self, rain: Rain) -> float:
        """The end of the first unsettled hour that holds any input."""
        step = rain.end.searchsorted(self.settled, "right")
        first = min([*(hour for hour, _ in self._flows), *rain.end[step : step + 1], math.inf])
        return float(np.ceil(first))

    def start(self, rain: Rain) -> float:
        """Where the filter takes up from."""
        if self.settled > -math.inf:
            return self.settled
        return min([*(hour for hour, _ in self._flows), *rain.start[:1], math.inf])

    def settle(self, rain: Rain, end: float) -> Judged:
        """Apply for good all up to `end`, and learn from it how wide the intervals must be."""
        rows = self.rows()
        done = rows[: bisect_right(rows, (end, math.inf))]
        last = {gauge: hour for hour, gauge, _ in done}
        issues = sorted(set(last.values()))
        outlook, verdicts = self.model.run(
            self.river,
            rain,
            readings(rows),
            self.start(rain),
            end,
            np.array(issues, float),
            hindcast=True,
        )
        judged = list(zip(done, verdicts.tolist(), strict=False))
        for (hour, gauge, flow), verdict in judged:
            del self._flows[hour, gauge]
            due = self._ledger.match(gauge, hour)
            if due and not verdict & LEFT_OUT:
                self._learn(gauge, flow, np.array(due))
        for n, hour in enumerate(issues):
            forecast = hydrographs(outlook, n, self.model.leads, self.offsets)
            gauges = [gauge for gauge in last if last[gauge] == hour]
            self._ledger.expect(gauges, hour, self.model.leads, forecast)
        self.settled = end
        return judged

    def forecast(self, rain: Rain, now: float) -> tuple[River, Outlook, Judged]:
        """The state at `now` and the outlook from it. The record itself is left alone."""
        river, rows = self.river.copy(), self.rows()
        start = min(self.start(rain), now)
        outlook, verdicts = self.model.run(river, rain, readings(rows), start, now, np.array([now]))
        count = bisect_right(rows, (now, math.inf))
        return river, outlook, list(zip(rows[:count], verdicts.tolist(), strict=False))

    def save(self) -> State:
        mean, covariance, memory = self.river.copy()
        return {
            "settled_h": self.settled,
            "mean": mean,
            "covariance": covariance,
            "memory": {name: memory[name].copy() for name in MEMORY.names or ()},
            "interval_offsets": self.offsets.copy(),
            "readings": [list(row) for row in self.rows()],
            "forecasts": self._ledger.save(),
        }

    def restore(self, state: State) -> None:
        self.settled = state["settled_h"]
        self.river.mean[:], self.river.covariance[:] = state["mean"], state["covariance"]
        for name, values in state["memory"].items():
            self.river.memory[name] = values
        self.offsets[:] = state["interval_offsets"]
        self._flows = {(hour, gauge): flow for hour, gauge, flow in state["readings"]}
        self._ledger.restore(state["forecasts"])

    def _learn(self, gauge: int, flow: float, due: Floats) -> None:
        leads: Ints = due[:, 1].astype(int)
        z = np.array([standardised(flow, mu, sigma) for mu, sigma in due[:, 4:6].tolist()])
        self.offsets[gauge, leads] = learn(self.offsets[gauge, leads], due[:, 6:], z)
        self.offsets[gauge, 0] = self.offsets[gauge, 1]


def readings(rows: list[Row]) -> Readings:
    time, gauge, flow = zip(*rows, strict=True) if rows else ((), (), ())
    return Readings(np.array(time, float), np.array(gauge, np.int64), np.array(flow, float))


# JOINED: Sets the published forecasts beside the readings that came.

_APART_H = 0.24


class Verifier:
    """For each gauge it keeps a forecast a quarter of an hour at most, made as a reading came."""

    def __init__(self, gauges: Gauges, leads: Floats) -> None:
        self._m3_s, self._leads = gauges.m3_s.tolist(), leads
        self._ledger = Ledger(len(gauges.names))
        self._noted = [-math.inf for _ in gauges.names]

    def see(self, judged: Judged, now: float, forecast: Hydrographs) -> Iterator[Verification]:
        """One for each lead at which any of these readings was foretold."""
        by_lead: dict[float, list[tuple[float, ...]]] = defaultdict(list)
        latest = {}
        for (hour, i, flow), verdict in judged:
            if verdict & LEFT_OUT or hour <= self._noted[i]:
                continue
            latest[i], unit = hour, self._m3_s[i]
            for _, lead, mean, std, mu, sigma, *_ in self._ledger.match(i, hour):
                z = standardised(flow, mu, sigma)
                by_lead[lead].append((flow * unit, mean * unit, std * unit, z))
        if fresh := [i for i, hour in latest.items() if hour >= self._noted[i] + _APART_H]:
            self._ledger.expect(fresh, now, self._leads, forecast)
            for i in fresh:
                self._noted[i] = latest[i]
        for lead, rows in sorted(by_lead.items()):
            observed, means, stds, errors = np.array(rows).T
            inside = np.abs(errors) <= Z95
            yield Verification(
                "discharge", now * 3600, lead * 3600, observed, means, stds, errors, inside
            )
