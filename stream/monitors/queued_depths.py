"""Dates rain depths that have no time stamp and waited in a queue, so that they add up.

Such a depth is dated by its arrival. After an outage a gauge's depths all arrive together, and
would be averaged as readings of the same few minutes. So the last is dated when it was last due, by
the gauge's rhythm, and the others are moved back into the silence, one interval each. They never
reach past that silence: readings that overlap with no outage are a rolling total, and must not be
added.
"""

import math
from dataclasses import asdict, dataclass, replace

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.observations import GaugeReading

_TOGETHER_S = 10.0
"""Depths that arrive closer than this, and than a quarter of their interval, were queued."""
_ON_TIME_SHARE = 0.1
"""A depth that comes within this share of an interval of being due is dated by its arrival."""
_MOST_QUEUED = 1500
"""A day of one gauge's minutes. Earlier depths have left every window that can still change."""


@dataclass
class _Queue:
    """One gauge's depths whose dates may yet move back, with the ends of their intervals."""

    since: float
    """The end of its last reading before them."""
    ends: list[float]
    depths: list[float]
    interval_s: float = 0.0
    last_arrival: float = -math.inf
    was_queued: bool = False
    """Whether its last arrival came after a silence. More may be waiting further upstream."""

    @property
    def latest(self) -> float:
        return self.ends[-1] if self.ends else self.since

    def came_with(self, reading: GaugeReading) -> bool:
        """Whether this arrived with the last, or before another interval could have passed."""
        if not self.ends or reading.interval_s != self.interval_s:
            return False
        is_early = self.since > -math.inf and 0 <= reading.time - self.latest < self.interval_s / 2
        pause_s = reading.time - self.last_arrival
        return is_early or 0 <= pause_s < min(_TOGETHER_S, self.interval_s / 4)

    def push(self, depth: float) -> list[tuple[float, float]] | None:
        """Move depths back into the last silence, to make room. Gives each changed (end, depth)."""
        for at in reversed(range(len(self.ends))):
            end = self.ends[at] - self.interval_s
            if end - (self.ends[at - 1] if at else self.since) > _ON_TIME_SHARE * self.interval_s:
                before = [math.nan, *self.depths[at:]]
                self.ends.insert(at, end)
                self.depths.append(depth)
                slots = zip(self.ends[at:], self.depths[at:], before, strict=True)
                changed = [(end, new) for end, new, old in slots if new != old]
                del self.ends[:-_MOST_QUEUED], self.depths[:-_MOST_QUEUED]
                return changed
        return None

    def append(self, reading: GaugeReading) -> float:
        """Add a depth that is the first of its arrival, and give the end of its interval."""
        if not self.was_queued or reading.interval_s != self.interval_s:
            self.since, self.ends, self.depths = self.latest, [], []
        end, self.interval_s = reading.time, reading.interval_s
        # Dated later than it was due, it would overlap the next reading and lose rain to it.
        missed, overdue = divmod((end - self.latest) / self.interval_s, 1)
        if missed >= 1 and _ON_TIME_SHARE < overdue < 1 - _ON_TIME_SHARE:
            end = self.latest + missed * self.interval_s
        self.was_queued, self.last_arrival = missed >= 2, reading.time
        self.ends.append(end)
        self.depths.append(reading.rain_mm)
        return end


class QueuedDepths:
    """Remembers each gauge's latest reading, and any unstamped ones that came with it."""

    def __init__(self) -> None:
        self._queues: dict[str, _Queue] = {}

    def dated(self, reading: GaugeReading) -> list[GaugeReading]:
        """The reading with its date, or else corrections to the intervals that its queue fills."""
        queue = self._queues.setdefault(reading.station, _Queue(-math.inf, [], []))
        if reading.is_stamped:
            self._queues[reading.station] = _Queue(max(queue.latest, reading.time), [], [])
            return [reading]
        changed = queue.push(reading.rain_mm) if queue.came_with(reading) else None
        if changed is not None:
            queue.last_arrival, queue.was_queued = reading.time, True
            return [replace(reading, time=end, rain_mm=depth) for end, depth in changed]
        if reading.time <= queue.latest:
            return [reading]
        return [replace(reading, time=queue.append(reading))]

    def save(self) -> State:
        return {station: asdict(queue) for station, queue in self._queues.items()}

    def restore(self, state: State) -> None:
        self._queues = {station: _Queue(**queue) for station, queue in state.items()}
