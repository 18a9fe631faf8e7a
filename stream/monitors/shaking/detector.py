"""Starts, feeds and ends the events that waveforms show.

Bursts are compared by their own stamps, not by when they arrive. So a station that catches up
after an outage joins the event that it recorded, and one with a wrong clock joins none.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.estimators.shaking.local_kriging import nearest
from fieldcast.estimators.shaking.measures import MEASURES, PGA
from fieldcast.stream.monitors.shaking.breaks import Cause
from fieldcast.stream.monitors.shaking.catalogue import Catalogue
from fieldcast.stream.monitors.shaking.censoring import find_causes, present_time
from fieldcast.stream.monitors.shaking.events import SLOW_WAVES_KM_S, Event
from fieldcast.stream.monitors.shaking.instrument import Seismograph
from fieldcast.stream.monitors.shaking.reports import GAP_S
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.station_qc import StationQC
from fieldcast.stream.monitors.shaking.stations import SeismicStations
from fieldcast.stream.monitors.shaking.trigger import LONGEST_WAIT_S, STRONG, Burst, confirm_bursts

_EARLY_S = 5.0
"""A burst that ended this long before an event, or before now, still counts towards it."""
_RINGING_S = 30.0
"""How long the filters for velocity and displacement ring after a kick."""
_REMEMBERED_S = 600.0
"""A burst older than this is no longer confirmed or given to an event."""
_OUTDATED_S = 10.0
"""In an event, a station's last measures bound the present ones until it is this far behind."""
_LONGEST_CODA_S = 120.0
"""An event ends this long after its peaks last grew, so that the next gets its own map."""
_AFTERMATH_S = 120.0
"""For this long after an event, a far weaker tremor starts no new one."""
_WEAKER, _NEGLIGIBLE = 4, 50
"""Far weaker is 4 times below that event's greatest PGA, or 50 times if the tremor is strong."""


class Detector:
    """The network's event detector, which also enters each station's peaks in its event."""

    def __init__(
        self,
        network: SeismicStations,
        instruments: Mapping[int, Seismograph],
        catalogue: Catalogue,
        qc: StationQC,
        settings: ShakingSettings,
    ) -> None:
        self._network, self._instruments, self._settings = network, instruments, settings
        self._catalogue, self._qc = catalogue, qc
        self._strong = STRONG * settings.trigger_m_s2

    def tick(self, time: float) -> tuple[Floats, Bools]:
        """Gives the (stations, 5) measures of the last few seconds, and which are lower bounds."""
        present = present_time(self._instruments.values(), time)
        self._confirm(self._instruments, time)
        self._collect_peaks(self._instruments, time, present)
        event = self._catalogue.current
        if event and event.is_open:
            if event.first is not None:
                event.time = max(event.time, time)
            if self._is_over(event, time):
                self._catalogue.close(event, event.time)
                for instrument in self._instruments.values():
                    instrument.trigger.rearm(time)
            self._qc.screen(event)
        for row, instrument in self._instruments.items():
            faults, burst = instrument.faults(), instrument.trigger.burst
            if burst and burst.refuted and self._is_lone(instrument, self._strong):
                faults["neighbours"] = "it moved while its neighbours were still"
            self._qc.set_faults(row, faults, time)
        self._qc.expire(time)
        return self._current(time, present)

    def moving(self, time: float) -> bool:
        bursts = (instrument.trigger.burst for instrument in self._instruments.values())
        return any(burst and burst.confirmed and burst.last > time - _EARLY_S for burst in bursts)

    def catch_up(self, row: int, time: float) -> None:
        """Update the events from one station whose data are older than the network's."""
        instrument = self._instruments[row]
        burst = instrument.trigger.burst
        if burst and instrument.end <= burst.last + self._settings.quiet_s + _RINGING_S:
            instrument.join()
            self._confirm([row] if burst.confirmed else self._instruments, time)
            unclaimed = burst.confirmed and not burst.claimed
            self._collect_peaks(self._instruments if unclaimed else [row], time, time)

    def _current(self, time: float, present: float) -> tuple[Floats, Bools]:
        event = self._catalogue.current
        is_open = bool(event and event.is_open)
        # At the edge of a real event a station may be the only one that feels it.
        least = self._strong if is_open else 0
        now = np.full((len(self._network), len(MEASURES)), np.nan)
        is_bound = np.zeros(len(now), bool)
        for row, instrument in self._instruments.items():
            if self._is_lone(instrument, least) or (recent := instrument.recent()) is None:
                continue
            if instrument.is_behind(present):
                if instrument.is_behind(present - _OUTDATED_S * is_open, wholly=True):
                    continue
                is_bound[row] = is_open
            elif is_open and not instrument.is_recent_whole():
                is_bound[row] = True
            now[row] = recent
        return now, is_bound

    def _collect_peaks(self, rows: Iterable[int], time: float, present: float) -> None:
        """Give each of these stations its event, and each event those stations' peaks."""
        members = {row: self._instruments[row] for row in rows}
        unclaimed = {
            row: burst
            for row, each in members.items()
            if (burst := each.trigger.burst) and not burst.claimed and each.clock_error <= 0
            if burst.last > time - _REMEMBERED_S
        }
        self._claim(unclaimed, time)
        if (event := self._catalogue.current) and event.is_open and event.first is not None:
            for instrument in members.values():
                if instrument.trigger.event == event.number or instrument.clock_error:
                    continue
                # What a stopped station last saw may be an earlier earthquake.
                if not instrument.is_behind(event.start, wholly=True):
                    instrument.meter.start_event()
                    instrument.trigger.event = event.number
        for number in {instrument.trigger.event for instrument in members.values()} - {None}:
            own = {row: each for row, each in members.items() if each.trigger.event == number}
            event = self._catalogue.numbered(number)
            if (measured := self._measure(event, own, time)) and event:
                self._censor(event, members, measured, present)

    def _censor(
        self, event: Event, members: Iterable[int], measured: list[int], present: float
    ) -> None:
        """Mark the lower bounds. An open event also wants to know of stations that give nothing."""
        points, table = self._network.geometry.points, event.table
        causes = find_causes(
            event, members if event.is_open else measured, self._instruments, points, present
        )
        rows = list(causes)
        if table.cause[rows].tolist() != (found := list(causes.values())):
            table.cause[rows] = found
            event.mark_changed()
            self._catalogue.locate(event)
            if event is self._catalogue.current and not event.is_open:
                self._qc.flag_incomplete(event, rows)

    def _confirm(self, rows: Iterable[int], time: float) -> None:
        pending = [
            row
            for row in rows
            if (burst := self._instruments[row].trigger.burst)
            and not burst.confirmed
            and time - _REMEMBERED_S < burst.last
            and self._instruments[row].clock_error <= 0
        ]
        if not pending:
            return
        bursts, working = {}, np.zeros(len(self._network), bool)
        for row, instrument in self._instruments.items():
            if instrument.clock_error <= 0 and not instrument.miscalibrated:
                working[row] = not instrument.clock_error and bool(instrument.working)
                if (burst := instrument.trigger.burst) and time - _REMEMBERED_S < burst.last:
                    bursts[row], working[row] = burst, True
        quorum = min(self._settings.min_stations, len(self._network))
        pending = [row for row in pending if row in bursts]
        confirm_bursts(
            pending, bursts, self._network.geometry.points, working, quorum, self._strong, time
        )

    def _claim(self, bursts: Mapping[int, Burst], time: float) -> None:
        """Give each burst to the event that covers it. A confirmed one may start a new event."""
        catalogue = self._catalogue
        for row, burst in sorted(bursts.items(), key=lambda b: (not b[1].confirmed, b[1].onset)):
            event = next((e for e in reversed(catalogue.events) if _covers(e, burst)), None)
            if event is None and burst.confirmed and self._stands_out(burst, bursts.values()):
                event, current = catalogue.begin(burst.onset), catalogue.current
                event.first, event.felt, event.time = row, True, max(time, burst.last)
                older = current and current.table.count > 1 and burst.last < current.start
                catalogue.announce(event, current=not older)
            if event and (event.first is not None or burst.confirmed):
                event.first = row if event.first is None else event.first
                burst.claimed, self._instruments[row].trigger.event = True, event.number

    def _stands_out(self, burst: Burst, others: Iterable[Burst]) -> bool:
        """A tremor just after an earthquake, and far weaker, must not displace its map."""
        last = self._catalogue.current
        if last is None or last.end is None or not 0 <= burst.onset - last.end < _AFTERMATH_S:
            return True
        greatest = float(np.nanmax(last.table.peaks()[~last.table.outlier, PGA], initial=0))
        least = max(min(self._strong, greatest / _WEAKER), greatest / _NEGLIGIBLE)
        return any(b.confirmed and b.peak > least and b.onset <= burst.last for b in others)

    def _measure(
        self, event: Event | None, members: dict[int, Seismograph], time: float
    ) -> list[int]:
        """Enter these stations' peaks, and give their rows. Suspect ones are kept off the map."""
        rows, withheld = [], []
        due = event.waves_due(self._network.geometry.points).tolist() if event else []
        for row, instrument in members.items():
            trigger, burst = instrument.trigger, instrument.trigger.burst
            if event is None:
                trigger.event = None
                continue
            if event.end is not None:
                # A backlog may yet make a stopped station's peaks exact.
                is_awaited = event.table.cause[row] == Cause.STOPPED
                if is_awaited and not instrument.is_sending:
                    continue
                is_whole = instrument.delivered >= event.end or not is_awaited
                is_given_up = instrument.end > event.end + LONGEST_WAIT_S
                if instrument.complete >= event.end and (is_whole or is_given_up):
                    trigger.event = None
            if event.first is not None and time > due[row]:
                instrument.expect_motion()
            burst = burst if burst and burst.claimed and _covers(event, burst) else None
            if burst and burst.confirmed and event.end is None:
                event.active = max(event.active, burst.last)
            suspect = (
                not burst.confirmed and burst.peak > self._strong
                if burst
                else bool(instrument.clock_error)
            )
            dead = all(channel.health.dead for channel in instrument.channels[:2])
            rows.append(row)
            is_still = not burst and trigger.is_noise(instrument.meter.channel_peaks())
            event.table.still_until[row] = instrument.end if is_still else -math.inf
            if burst and event.table.onset[row] == -math.inf:
                event.table.onset[row] = burst.onset
            withheld.append(suspect or bool(instrument.miscalibrated) or (dead and not burst))
        if event and rows:
            until = event.active + LONGEST_WAIT_S if event.end is None else event.end
            for row in rows:
                members[row].trigger.until = until
            peaks = np.array([members[row].meter.event_peaks() for row in rows])
            event.measure(rows, peaks, withheld, time)
            self._catalogue.locate(event)
        return rows

    def _is_over(self, event: Event, time: float) -> bool:
        """Whether the event's stations are still, and its waves have passed the next ones too."""
        if event.first is None:
            return time > event.active + GAP_S
        instruments, quiet_s = self._instruments, self._settings.quiet_s
        shaken = {
            row: burst
            for row, each in instruments.items()
            if (burst := each.trigger.burst) and burst.confirmed and burst.last >= event.start
        }
        rows = list(shaken)
        last_rise = event.table.rose[rows].max(initial=event.start)
        if time > last_rise + max(_LONGEST_CODA_S, 2 * quiet_s):
            return True
        still_s = time - event.active
        if still_s < quiet_s or still_s > quiet_s + LONGEST_WAIT_S:
            return still_s > quiet_s
        # Long records may have carried the network's time past stations that are still moving.
        working = (row for row in rows if instruments[row].working)
        if any(instruments[row].end < shaken[row].last + quiet_s for row in working):
            return False
        # In a sparse network all may be still while the waves travel on to the next station.
        points = self._network.geometry.points
        beyond = nearest(points[rows], points, np.ones(len(points), bool), 3)
        km = np.hypot(*(points[beyond[beyond >= 0]] - points[event.first]).T).max(initial=0)
        return bool(time > event.start + km / SLOW_WAVES_KM_S)

    def _is_lone(self, instrument: Seismograph, least: float) -> bool:
        """Whether it has lately moved by over `least` m/s² with no neighbour to confirm it."""
        burst = instrument.trigger.burst
        if burst is None or burst.confirmed:
            return False
        return burst.peak > least and instrument.end < burst.last + _RINGING_S


def _covers(event: Event, burst: Burst) -> bool:
    """Whether the burst falls in the event's time. A confirmed one may be a little earlier."""
    until = event.end or event.active + (GAP_S if event.first is None else LONGEST_WAIT_S)
    early_s = _EARLY_S + _RINGING_S * burst.confirmed
    return bool(event.id) and event.start - early_s <= burst.last and burst.onset < until
