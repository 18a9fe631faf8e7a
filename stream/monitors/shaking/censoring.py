"""Decides which stations' peaks are only lower bounds, because their records may miss the peak.

A break costs nothing if the ground was far from its strongest on both sides of it, and the strong
waves came at another time. So a triggered recorder, which starts late and stops early, is exact.
The constants are judgements.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.shaking.local_kriging import nearest_others
from fieldcast.estimators.shaking.measures import PGA
from fieldcast.stream.monitors.shaking.breaks import Break, Cause
from fieldcast.stream.monitors.shaking.events import SLOW_WAVES_KM_S, Event
from fieldcast.stream.monitors.shaking.instrument import Seismograph

_FAR_BELOW = 3.0
"""Motion is far from its strongest when it is this many times below the peak."""
_ONSET_ERROR_S = 2.0
"""A break that ends this long before an event's start may still hide some of it."""
_NEIGHBOURS, _LEAST_NEIGHBOURS = 3, 2
"""The strong waves came during a break if this many of the nearest stations peaked in it."""
_PRESENT_SHARE = 0.75
"""The present is the time that the fastest quarter of the sending stations have reached."""


def present_time(instruments: Iterable[Seismograph], newest: float) -> float:
    """What a station may be behind. One fast clock must not put all the others behind."""
    ends = sorted(each.end for each in instruments if each.is_sending)
    return min(ends[round(_PRESENT_SHARE * (len(ends) - 1))], newest) if ends else newest


def find_causes(
    event: Event,
    rows: Iterable[int],
    instruments: Mapping[int, Seismograph],
    points: Floats,
    present: float,
) -> dict[int, Cause]:
    """For each of these stations, why its record may miss its peak in the event."""
    causes, undecided = {}, {}
    start, end = event.start - _ONSET_ERROR_S, math.inf if event.end is None else event.end
    peaks, due = event.table.measured[:, PGA].tolist(), event.waves_due(points).tolist()
    is_measured = np.isfinite(event.table.rose).tolist()
    for row in rows:
        instrument, cause = instruments[row], Cause.NONE
        # A station whose clock was wrong all along has no peaks here, and a flag of its own.
        is_elsewhen = instrument.clock_error and not is_measured[row]
        if not is_elsewhen and (breaks := instrument.breaks_between(start, end, present)):
            for each in breaks:
                if _FAR_BELOW * each.edge > peaks[row] or each.start < due[row] <= each.end:
                    cause = each.cause
            if not cause:
                undecided[row] = breaks
        if is_measured[row] and cause in (Cause.NONE, Cause.GAP):
            if instrument.lacks_a_horizontal():
                cause = Cause.NO_HORIZONTAL
            elif instrument.sensor.uncorrected:
                cause = cause or Cause.NO_POLES
        causes[row] = cause
    if undecided:
        for row, cause in _missed_by_neighbours(event, undecided, instruments, points).items():
            causes[row] = cause
    return causes


def _missed_by_neighbours(
    event: Event,
    breaks: Mapping[int, list[Break]],
    instruments: Mapping[int, Seismograph],
    points: Floats,
) -> dict[int, Cause]:
    """The stations that were not recording when their neighbours peaked, as after a foreshock."""
    peaked, peaks = np.full(len(points), np.nan), event.table.measured[:, PGA].tolist()
    for row, instrument in instruments.items():
        burst = instrument.trigger.burst
        # A station's latest burst may be a lesser aftershock.
        if burst and burst.confirmed and _FAR_BELOW * burst.peak > peaks[row]:
            peaked[row] = burst.peaked
    rows, missed = np.array(list(breaks)), {}
    neighbours = nearest_others(points, peaked >= event.start, _NEIGHBOURS, rows)
    travel_s = np.linalg.norm(points[rows, None] - points[neighbours], axis=2) / SLOW_WAVES_KM_S
    times = np.where(neighbours < 0, np.nan, peaked[neighbours])
    for row, earliest, latest in zip(breaks, times - travel_s, times + travel_s, strict=True):
        for each in breaks[row]:
            if np.sum((each.start <= earliest) & (latest <= each.end)) >= _LEAST_NEIGHBOURS:
                missed[row] = each.cause
    return missed
