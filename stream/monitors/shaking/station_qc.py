"""Sets an event's stations beside their neighbours, and keeps the flags of the monitor."""

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.shaking.local_kriging import others
from fieldcast.estimators.shaking.measures import INTENSITY, has_any
from fieldcast.stream.model.products import Check
from fieldcast.stream.monitors.flags import Flags
from fieldcast.stream.monitors.shaking.events import SLOW_WAVES_KM_S, Event
from fieldcast.stream.monitors.shaking.screening import NEIGHBOURS, disagreement
from fieldcast.stream.monitors.shaking.stations import Roster

_SETTLED_S = 5.0
_ARRIVAL_S = 10.0
_FLAG_S = 600.0
_FEW = 30
"""Stations, which can all be judged again at every report."""
_NEARBY = 3 * NEIGHBOURS


class Judge:
    """Instruments show their faults for as long as they last. A verdict on an event's peaks or on
    a report is a single finding, so it stands until it is reversed, or for ten minutes."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self.flags = Flags("shaking")
        self._faults: dict[int, dict[Check, str]] = {}
        self._verdicts: dict[tuple[int, Check], float] = {}

    def show(self, row: int, faults: dict[Check, str], time: float) -> None:
        """All the present faults of a station's instrument."""
        if not faults and row not in self._faults:
            return
        for check, reason in faults.items():
            self.flags.fail(self._roster.stations[row].id, check, time, reason)
        before = self._faults.pop(row, {})
        if faults:
            self._faults[row] = faults
        for check in before:
            self._review(row, check, time)

    def convict(self, row: int, check: Check, time: float, reason: str) -> None:
        self._verdicts[row, check] = time + _FLAG_S
        self.flags.fail(self._roster.stations[row].id, check, time, reason)

    def acquit(self, row: int, check: Check, time: float) -> None:
        if self._verdicts.pop((row, check), None) is not None:
            self._review(row, check, time)

    def expire(self, time: float) -> None:
        for row, check in [key for key, until in self._verdicts.items() if until < time]:
            self.acquit(row, check, time)

    def screen(self, event: Event) -> None:
        """Judge every station that the waves have passed."""
        table, points = event.table, self._roster.layout.points
        present = has_any(table.levels())
        neighbours = others(points, present, NEIGHBOURS)
        if event.first is not None and event.end is None:
            km = np.hypot(*(points - points[event.first]).T)
            awaited = event.time < event.start + _ARRIVAL_S + km / SLOW_WAVES_KM_S
            rising = np.append(table.rose > event.time - _SETTLED_S, False)
            table.growing = awaited | rising[:-1] | rising[neighbours].any(axis=1)
        rows = np.flatnonzero(present & (table.outlier | ~table.growing))
        self._judge(event, rows, neighbours[rows])
        event.screened = table.count

    def screen_one(self, event: Event, row: int) -> None:
        """Judge a station that has reported; and all of them, once they have grown by a fifth."""
        table, points = event.table, self._roster.layout.points
        count, present = table.count, table.reporting
        if count >= 1.2 * event.screened or count <= _FEW:
            self.screen(event)
            return
        squares = (points[:, 0] - points[row, 0]) ** 2 + (points[:, 1] - points[row, 1]) ** 2
        squares[~present] = squares[row] = np.inf
        closest = squares.argmin()
        # Nearly all agree with their closest neighbour, which spares a burst of them the search.
        ratio = table.reported[row, :INTENSITY] / table.reported[closest, :INTENSITY]
        alike = abs(table.reported[row, INTENSITY] - table.reported[closest, INTENSITY]) < 1.5
        doubted = []
        if not table.outlier[closest] and (alike or ((ratio > 0.2) & (ratio < 5)).any()):
            self._rule(event, np.array([row]), np.ones(1))
        elif not table.growing[row]:
            doubted = [row]
        if table.outlier.any():  # The report may bear out a station that was shaken first.
            around = np.argpartition(squares, _NEARBY)[:_NEARBY]
            doubted += around[table.outlier[around] & (around != row)].tolist()
        if doubted:
            rows = np.array(doubted)
            self._judge(event, rows, others(points, present, NEIGHBOURS, rows))

    def save(self) -> State:
        return {
            "flags": self.flags.save(),
            "faults": [[row, faults] for row, faults in self._faults.items()],
            "verdicts": [[*key, until] for key, until in self._verdicts.items()],
        }

    def restore(self, state: State) -> None:
        self.flags.restore(state["flags"])
        self._faults = dict(state["faults"])
        self._verdicts = {(row, check): until for row, check, until in state["verdicts"]}

    def _judge(self, event: Event, rows: Ints, neighbours: Ints) -> None:
        points = self._roster.layout.points
        self._rule(event, rows, disagreement(event.table.levels, points, rows, neighbours))

    def _rule(self, event: Event, rows: Ints, ratios: Floats) -> None:
        table = event.table
        for row, ratio in zip(rows.tolist(), ratios.tolist(), strict=True):
            if ratio == 1:
                self.acquit(row, "neighbours", event.time)
            else:
                reason = f"its peaks are {ratio:.2g} times its neighbours': check its gain and unit"
                self.convict(row, "neighbours", event.time, reason)
        if (table.outlier[rows] != (ratios != 1)).any():
            table.outlier[rows] = ratios != 1
            event.touch()

    def _review(self, row: int, check: Check, time: float) -> None:
        if check not in self._faults.get(row, ()) and (row, check) not in self._verdicts:
            self.flags.clear(self._roster.stations[row].id, check, time)
