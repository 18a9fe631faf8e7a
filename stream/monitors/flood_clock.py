"""The one data clock of rain, flow and ensembles, with arrival time as its referee.

Is a reading too late? It is applied if it is within `late_s` of the newest. But whoever returns
first from an outage must not shut out the others' backlogs, so while half of the senders are
further behind than that, a whole day stays open.

Is it too early? A stamp that leaps hours ahead of all others either ends a gap, or comes from a
wrong clock and would make every right reading late. A stamp near its own arrival is right. Any
other leap, as in a backlog or a recording, waits in `Leaps` until further readings bear it out.

The lengths of time here are judgements, which the simulation of broken networks exercises.
"""

import math
from collections.abc import Iterable

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.limits import FUTURE_S
from fieldcast.stream.model.observations import FloodReading, FlowReading, RadarFrame, sender_of
from fieldcast.stream.model.products import Flag
from fieldcast.stream.monitors.flags import Flags
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.monitors.leaps import Leaps
from fieldcast.stream.monitors.rain.spec import RainSettings

_LONGEST_WAIT_S = 86400.0
"""How much data time stays open for senders that are behind: the longest default rain window."""
_CATCH_UP_S = 1800.0
"""Once most senders are back from an outage, the rest have this long to upload their backlogs."""
_FORGOTTEN_S = 14 * 86400.0
"""A sender that has been silent for this long is no longer waited for."""
_LEAST_LEAP_S = 3600.0
"""A stamp is a leap if it is further ahead than both this and `late_s`, as gauges may be hourly."""
_LATE_RUN = 3
"""One late reading was delayed, but this many in a row point to a slow clock."""
_HOST_CLOCK_S = 1800.0
"""If data time stays ahead of the host's clock this long, that clock was fast and has been set."""
_AHEAD = "its time stamps are far ahead of all other input"
_BEHIND = "its readings are stamped too far in the past"


class SenderGroup:
    """The senders of rain, or of river readings. Theirs are late if stamped before `horizon`."""

    def __init__(self, monitor: str, late_s: float, expected: Iterable[str]) -> None:
        self.horizon = -math.inf
        self.flags = Flags(monitor)
        self._late_s = late_s
        self._expected = list(expected)
        self._latest: dict[str, tuple[float, float]] = {}
        """Each sender's newest stamp, and when it last reported."""
        self._late_runs: dict[str, int] = {}
        self._behind_at = -math.inf
        """The last arrival at which half of the senders were behind."""
        self._counted_at, self._behind = -math.inf, 0
        """A data time, and how many senders are behind it. It saves a count at each reading."""

    def count_late(self, sender: str) -> int:
        """How many of the sender's readings in a row have now been late."""
        self._late_runs[sender] = self._late_runs.get(sender, 0) + 1
        return self._late_runs[sender]

    def record(self, sender: str, time: float, received: float) -> None:
        self._late_runs.pop(sender, None)
        before, _ = self._latest.get(sender, (-math.inf, 0))
        self._behind -= sender in self._latest and before < self._counted_at
        self._behind += max(time, before) < self._counted_at
        self._latest[sender] = max(time, before), received

    def advance(self, now: float, received: float) -> None:
        """Move the horizon up to `late_s` before `now`, unless half of the senders are behind."""
        if self.horizon == -math.inf:
            self._latest = dict.fromkeys(self._expected, (-math.inf, received)) | self._latest
        horizon = now - self._late_s
        if horizon <= self.horizon:
            return
        if horizon != self._counted_at:
            self._latest = {k: v for k, v in self._latest.items() if v[1] > received - _FORGOTTEN_S}
            self._counted_at = horizon
            self._behind = sum(time < horizon for time, _ in self._latest.values())
        if self._behind and 2 * self._behind >= len(self._latest):
            self._behind_at = received
        if abs(received - self._behind_at) < _CATCH_UP_S:
            horizon = min(horizon, now - _LONGEST_WAIT_S)
        self.horizon = max(self.horizon, horizon)

    def start_anew(self) -> None:
        self.horizon = self._counted_at = -math.inf
        self._latest, self._late_runs = {}, {}

    def save(self) -> State:
        return {
            "horizon": self.horizon,
            "latest": {sender: list(times) for sender, times in self._latest.items()},
            "late_runs": dict(self._late_runs),
            "behind_at": self._behind_at,
            "flags": self.flags.save(),
        }

    def restore(self, state: State) -> None:
        self.horizon, self._behind_at = state["horizon"], state["behind_at"]
        self._latest = {sender: (time, at) for sender, (time, at) in state["latest"].items()}
        self._late_runs = dict(state["late_runs"])
        self.flags.restore(state["flags"])


class FloodClock:
    """Decides which flood readings are applied, and when. `now` is the newest applied stamp.

    `received` is a reading's arrival by the wall clock, or None where that says nothing about its
    stamp. Only the area changes the clock; its monitors read `now` and the horizons.
    """

    def __init__(self, setup: AreaSetup) -> None:
        rain, flow = setup.settings.table(RainSettings), setup.settings.table(FlowSettings)
        rivers = [part.outlet for part in setup.basin.walk()] if setup.basin else []
        gauges = [s.id for s in setup.stations if s.kind in (None, "rain") and s.id not in rivers]
        self.now = -math.inf
        self.rain = SenderGroup("rain", rain.late_s, gauges)
        self.flow = SenderGroup("flow", flow.late_s, rivers)
        self._leap_s = max(rain.late_s, _LEAST_LEAP_S)
        self._leaps = Leaps(self._leap_s)
        self._ahead_of_host_since: float | None = None

    def starts_anew(self, reading: FloodReading, received: float | None) -> bool:
        """Whether this reading shows that `now` is wrong. The flood monitors must then restart.

        Either the very first sender was far ahead of the others, or the host's own clock was.
        """
        is_wrong = self._leaps.doubts_first_sender(reading, self.now)
        if received is not None and self._is_near_arrival(reading, received):
            if self.now < received + 2 * FUTURE_S:
                self._ahead_of_host_since = None
            elif self._ahead_of_host_since is None:
                self._ahead_of_host_since = received
            else:
                is_wrong |= received > self._ahead_of_host_since + _HOST_CLOCK_S
        if is_wrong:
            self.now, self._ahead_of_host_since = -math.inf, None
            self.rain.start_anew()
            self.flow.start_anew()
        return is_wrong

    def is_late(self, reading: FloodReading) -> bool:
        return reading.time < self._group(reading).horizon

    def note_late(self, reading: FloodReading) -> None:
        if self._group(reading).count_late(sender_of(reading)) >= _LATE_RUN:
            self._flag(reading, _BEHIND)

    def admit(self, reading: FloodReading, received: float | None) -> list[FloodReading]:
        """The readings to apply now, in order: none, this one, or also some that it bears out."""
        is_near = received is not None and self._is_near_arrival(reading, received)
        admitted = self._leaps.admit(reading, self.now, is_near_arrival=is_near)
        for held in self._leaps.contradicted():
            self._flag(held, _AHEAD)
            if held is reading:
                raise BadInput(_AHEAD)
        return admitted

    def advance(self, reading: FloodReading, received: float | None) -> None:
        """Call this for each admitted reading, before the monitors are given it."""
        self.now = max(self.now, reading.time)
        received = self.now if received is None else received
        # The sender still counts as behind here, since its own backlog may follow this reading.
        self.rain.advance(self.now, received)
        self.flow.advance(self.now, received)
        group, sender = self._group(reading), sender_of(reading)
        group.record(sender, reading.time, received)
        group.flags.clear(sender, "clock", reading.time)

    def finish(self) -> list[FloodReading]:
        """The input has ended, so the leaps that nothing contradicted are admitted."""
        return self._leaps.release_uncontradicted()

    def flag_changes(self) -> list[Flag]:
        return self.rain.flags.changes() + self.flow.flags.changes()

    def save(self) -> State:
        return {
            "now": self.now,
            "rain": self.rain.save(),
            "flow": self.flow.save(),
            "leaps": self._leaps.save(),
            "ahead_of_host_since": self._ahead_of_host_since,
        }

    def restore(self, state: State) -> None:
        self.now, self._ahead_of_host_since = state["now"], state["ahead_of_host_since"]
        self.rain.restore(state["rain"])
        self.flow.restore(state["flow"])
        self._leaps.restore(state["leaps"])

    def _is_near_arrival(self, reading: FloodReading, received: float) -> bool:
        return received - self._leap_s <= reading.time <= received + FUTURE_S

    def _group(self, reading: FloodReading) -> SenderGroup:
        return self.flow if isinstance(reading, FlowReading) else self.rain

    def _flag(self, reading: FloodReading, reason: str) -> None:
        if not isinstance(reading, RadarFrame):  # Flags are for stations.
            self._group(reading).flags.fail(reading.station, "clock", self.now, reason)
