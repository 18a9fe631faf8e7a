"""Rejects peaks that a station's neighbours contradict, and keeps the monitor's flags.

Motion is better evidence than its absence, since a dead sensor is silent. So still stations are
checked first, against moving ones alone, and those in doubt can then contradict nobody.
"""

from collections.abc import Iterable

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints, State
from fieldcast.estimators.shaking.attenuation import prior_trend
from fieldcast.estimators.shaking.local_kriging import nearest_others
from fieldcast.estimators.shaking.measures import GROWTH, INTENSITY, has_any
from fieldcast.stream.model.products import Check
from fieldcast.stream.monitors.flags import Flags
from fieldcast.stream.monitors.shaking.breaks import Cause
from fieldcast.stream.monitors.shaking.events import Event
from fieldcast.stream.monitors.shaking.peak_table import StationTable
from fieldcast.stream.monitors.shaking.stations import SeismicStations

_NEIGHBOURS, _LEAST_NEIGHBOURS = 6, 3
"""How many neighbours a station is compared with, and the fewest that can reject it."""
_HIGH_RATIO, _HIGH_POWER, _HIGH_KM = 12, 1.3, 10
_LOW_RATIO, _LOW_POWER, _LOW_KM = 8, 0.8, 15
"""A station contradicts a neighbour d km away if it is higher, or lower, by a factor of over
ratio · (1 + d / km) ^ power. The limits are wide, since a station right over a small earthquake
does read tens of times more than those around it. The map clips lesser outliers."""
_ALIKE_RATIO, _ALIKE_INTENSITY = 5, 1.5
"""A report within this factor, or this intensity, of its closest neighbour's passes at once."""
_SETTLED_S = 5.0
"""A station is checked only once the peaks around it have not grown for this long."""
_WITNESSES, _LEAST_WITNESSES = 3, 2
"""A still station is in doubt if this many of the nearest moving ones are too high for it."""
_P_WAVES_KM_S = 5.0
"""Slower than P waves in the crust. A moving station counts once they have had time to cross."""
_FLAG_S = 600.0
"""How long a flag on peaks lasts, unless it is cleared."""
_FEW, _RECHECK_GROWTH = 30, 1.2
"""A report has all stations checked again while they are this few, or have grown by this factor."""
_NEARBY = 3 * _NEIGHBOURS
"""Otherwise it has the rejected ones among this many nearest checked again."""
_USUAL_LEVELS = prior_trend(None).mean[:, 0]
_INCOMPLETE = {
    Cause.GAP: "its record misses part of the shaking",
    Cause.CLOCK_STEP: "its clock stepped back during the shaking",
    Cause.STOPPED: "its record has stopped, or is delayed, before the end of the shaking",
    Cause.NO_HORIZONTAL: "it lacks a working horizontal channel",
}
"""The reasons for the flag `incomplete`. Clipping and unknown poles have flags of their own."""


class StationQC:
    """The check of each station's peaks against its neighbours', and the monitor's flags.

    An instrument's fault is flagged for as long as it lasts. A failed check of peaks or of a report
    is a single finding, so its flag stays until a later check passes, or for `_FLAG_S`.
    """

    def __init__(self, network: SeismicStations) -> None:
        self._network = network
        self.flags = Flags("shaking")
        self._faults: dict[int, dict[Check, str]] = {}
        self._expiries: dict[tuple[int, Check], float] = {}

    def set_faults(self, row: int, faults: dict[Check, str], time: float) -> None:
        """Flag these faults of a station's instrument, and clear its others."""
        if not faults and row not in self._faults:
            return
        for check, reason in faults.items():
            self.flags.fail(self._network.stations[row].id, check, time, reason)
        before = self._faults.pop(row, {})
        if faults:
            self._faults[row] = faults
        for check in before:
            self._clear_if_sound(row, check, time)

    def flag(self, row: int, check: Check, time: float, reason: str) -> None:
        self._expiries[row, check] = time + _FLAG_S
        self.flags.fail(self._network.stations[row].id, check, time, reason)

    def unflag(self, row: int, check: Check, time: float) -> None:
        if self._expiries.pop((row, check), None) is not None:
            self._clear_if_sound(row, check, time)

    def expire(self, time: float) -> None:
        for row, check in [key for key, until in self._expiries.items() if until < time]:
            self.unflag(row, check, time)

    def screen(self, event: Event) -> None:
        """Check every station that the waves have passed."""
        table, points = event.table, self._network.geometry.points
        present = has_any(table.levels())
        neighbours = nearest_others(points, present, _NEIGHBOURS)
        if event.first is not None and event.end is None:
            awaited = event.time < event.waves_due(points)
            rising = np.append(table.rose > event.time - _SETTLED_S, False)
            table.growing = awaited | rising[:-1] | rising[neighbours].any(axis=1)
        self._find_silent(event, np.flatnonzero(present & (table.still | table.silent)))
        rows = np.flatnonzero(present & ~table.silent & (table.outlier | ~table.growing))
        exact = present & ~table.is_bound
        if (exact == present).all():
            self._compare(event, rows, neighbours[rows])
        else:
            self._compare(event, rows, nearest_others(points, exact, _NEIGHBOURS, rows))
        flagged = [row for row, check in self._expiries if check == "incomplete"]
        marked = np.flatnonzero((table.cause > 0) | table.reported_bound).tolist()
        self.flag_incomplete(event, sorted({*flagged, *marked}))
        event.screened = table.count

    def flag_incomplete(self, event: Event, rows: Iterable[int]) -> None:
        """Flag these stations if their peaks are still lower bounds when the waves have passed."""
        table = event.table
        for row in rows:
            reason = _INCOMPLETE.get(table.cause[row])
            if table.reported_bound[row]:
                reason = reason or "its report says that its record is incomplete"
            if reason is None:
                self.unflag(row, "incomplete", event.time)
            elif not table.growing[row]:
                self.flag(row, "incomplete", event.time, f"{reason}: its peaks are lower bounds")

    def screen_one(self, event: Event, row: int) -> None:
        """Check a station that has just reported, and any others that its report bears on."""
        table, points = event.table, self._network.geometry.points
        count, present = table.count, table.reporting
        if count >= _RECHECK_GROWTH * event.screened or count <= _FEW:
            self.screen(event)
            return
        squares = (points[:, 0] - points[row, 0]) ** 2 + (points[:, 1] - points[row, 1]) ** 2
        squares[~present] = squares[row] = np.inf
        closest = squares.argmin()
        self.flag_incomplete(event, [row])
        if event.felt and (still := table.still | table.silent).any():
            near = np.append(np.argpartition(squares, _NEARBY)[:_NEARBY], row)
            self._find_silent(event, near[still[near]])
            if table.silent[row]:
                return
        # Nearly all agree with their closest neighbour, which spares a burst of them the search.
        ratio = table.reported[row, :INTENSITY] / table.reported[closest, :INTENSITY]
        step = abs(table.reported[row, INTENSITY] - table.reported[closest, INTENSITY])
        alike = step < _ALIKE_INTENSITY or any((ratio > 1 / _ALIKE_RATIO) & (ratio < _ALIKE_RATIO))
        suspects = []
        if not (table.outlier[closest] or table.silent[closest]) and alike:
            self._mark_outliers(event, np.array([row]), np.ones(1))
        elif not table.growing[row]:
            suspects = [row]
        if table.outlier.any():  # The report may confirm a station that was shaken first.
            around = np.argpartition(squares, _NEARBY)[:_NEARBY]
            suspects += around[table.outlier[around] & (around != row)].tolist()
        if suspects:
            rows, exact = np.array(suspects), present & ~table.is_bound
            self._compare(event, rows, nearest_others(points, exact, _NEIGHBOURS, rows))

    def save(self) -> State:
        return {
            "flags": self.flags.save(),
            "faults": [[row, faults] for row, faults in self._faults.items()],
            "verdicts": [[*key, until] for key, until in self._expiries.items()],
        }

    def restore(self, state: State) -> None:
        self.flags.restore(state["flags"])
        self._faults = dict(state["faults"])
        self._expiries = {(row, check): until for row, check, until in state["verdicts"]}

    def _find_silent(self, event: Event, rows: Ints) -> None:
        """Doubt those of these stations that are still while others near them shake."""
        if not len(rows):
            return
        table, points = event.table, self._network.geometry.points
        moving = (table.reporting | (np.isfinite(table.rose) & ~table.withheld)) & ~table.still
        witnesses = nearest_others(points, moving, _WITNESSES, rows)
        difference, km = _differences(table, points, rows, witnesses)
        reached = table.still_until[rows, None] > table.onset[witnesses] + km / _P_WAVES_KM_S
        silent = np.sum(reached & _is_too_high(-difference, km), axis=1) >= _LEAST_WITNESSES
        if (table.silent[rows] != silent).any():
            table.silent[rows] = silent
            table.outlier[rows[silent]] = False
            event.mark_changed()
        for row in rows[silent & ~table.growing[rows]].tolist():
            reason = "it records nothing while stations near it shake: check its sensor and gain"
            self.flag(row, "neighbours", event.time, reason)

    def _compare(self, event: Event, rows: Ints, neighbours: Ints) -> None:
        ratios = _disagreement(event.table, self._network.geometry.points, rows, neighbours)
        ratios[event.table.is_bound[rows] & (ratios < 1)] = 1
        self._mark_outliers(event, rows, ratios)

    def _mark_outliers(self, event: Event, rows: Ints, ratios: Floats) -> None:
        table = event.table
        for row, ratio in zip(rows.tolist(), ratios.tolist(), strict=True):
            if ratio == 1:
                self.unflag(row, "neighbours", event.time)
            else:
                reason = f"its peaks are {ratio:.2g} times its neighbours': check its gain and unit"
                self.flag(row, "neighbours", event.time, reason)
        if (table.outlier[rows] != (ratios != 1)).any():
            table.outlier[rows] = ratios != 1
            event.mark_changed()

    def _clear_if_sound(self, row: int, check: Check, time: float) -> None:
        if check not in self._faults.get(row, ()) and (row, check) not in self._expiries:
            self.flags.clear(self._network.stations[row].id, check, time)


def _differences(
    table: StationTable, points: Floats, rows: Ints, neighbours: Ints
) -> tuple[Floats, Floats]:
    """(rows, neighbours): ln of each station's peaks over each neighbour's, and the km between."""
    group = np.column_stack([rows, neighbours])
    levels = table.levels(group.ravel()).reshape(*group.shape, len(GROWTH))
    sizes = (levels - _USUAL_LEVELS) / GROWTH
    own, theirs = sizes[:, :1], sizes[:, 1:]
    difference = _mean(own - theirs)
    difference = np.where(np.isnan(difference), _mean(own) - _mean(theirs), difference)
    difference[neighbours < 0] = np.nan
    return difference, np.linalg.norm(points[rows, None] - points[neighbours], axis=2)


def _is_too_high(difference: Floats, km: Floats) -> Bools:
    return np.asarray(difference > np.log(_HIGH_RATIO) + _HIGH_POWER * np.log1p(km / _HIGH_KM))


def _disagreement(table: StationTable, points: Floats, rows: Ints, neighbours: Ints) -> Floats:
    """For each of `rows`, its peaks over its neighbours' if they contradict it, and else 1."""
    difference, km = _differences(table, points, rows, neighbours)
    high = np.sum(_is_too_high(difference, km), axis=1)
    low = np.sum(difference < -np.log(_LOW_RATIO) - _LOW_POWER * np.log1p(km / _LOW_KM), axis=1)
    count = np.sum(neighbours >= 0, axis=1)
    # One neighbour of six may share the fault.
    wrong = (count >= _LEAST_NEIGHBOURS) & (np.maximum(high, low) >= count - count // _NEIGHBOURS)
    return np.where(wrong, np.exp(_mean(difference)), 1.0)


def _mean(values: Floats) -> Floats:
    """Over the last axis, of what is not NaN; NaN, without a warning, if all is."""
    counts = np.sum(~np.isnan(values), axis=-1)
    return np.asarray(np.nansum(values, axis=-1) / np.where(counts, counts, np.nan))
