"""Dates rain depths that have no time stamp and waited in a queue, so that they add up.

Such a depth is dated by its arrival. After an outage a gauge's depths all arrive together, and
would be averaged as readings of the same few minutes. So the last is dated when it was last due, by
the gauge's rhythm, and the others are laid back from there into the silence, one interval each.
They never reach past that silence: readings that overlap with no outage are a rolling total, and
must not be added.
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
    """One gauge's depths that arrived together. The last ends at `time`."""

    silent_since: float
    time: float
    last_arrival: float
    interval_s: float
    depths: list[float]

    def has_room_for(self, reading: GaugeReading) -> bool:
        is_together = 0 <= reading.time - self.last_arrival < min(_TOGETHER_S, self.interval_s / 4)
        if self.silent_since > -math.inf:  # The next reading may fall due just after an outage.
            is_together |= 0 <= reading.time - self.time < self.interval_s / 2
        new_end = self.time - min(len(self.depths), _MOST_QUEUED - 1) * self.interval_s
        return (
            is_together
            and reading.interval_s == self.interval_s
            and new_end > self.silent_since + _ON_TIME_SHARE * self.interval_s
        )


class QueuedDepths:
    """Remembers each gauge's latest reading, and any unstamped ones that came with it."""

    def __init__(self) -> None:
        self._queues: dict[str, _Queue] = {}

    def dated(self, reading: GaugeReading) -> list[GaugeReading]:
        """The reading as it is, or else corrections to the intervals that its queue now fills."""
        queue = self._queues.get(reading.station)
        if queue and queue.depths and not reading.is_stamped and queue.has_room_for(reading):
            before = [math.nan, *queue.depths][-_MOST_QUEUED:]
            queue.depths = [*queue.depths, reading.rain_mm][-_MOST_QUEUED:]
            queue.last_arrival = reading.time
            pairs = reversed(list(zip(before, queue.depths, strict=True)))
            return [
                replace(reading, time=queue.time - back * queue.interval_s, rain_mm=depth)
                for back, (old, depth) in enumerate(pairs)
                if depth != old
            ]
        since, arrival = queue.time if queue else -math.inf, reading.time
        if queue and not reading.is_stamped:
            # Dated later than it was due, it would overlap the next reading and lose rain to it.
            missed, overdue = divmod((arrival - since) / reading.interval_s, 1)
            if missed >= 1 and _ON_TIME_SHARE < overdue < 1 - _ON_TIME_SHARE:
                reading = replace(reading, time=since + missed * reading.interval_s)
        if reading.time > since:
            depths = [] if reading.is_stamped else [reading.rain_mm]
            self._queues[reading.station] = _Queue(
                since, reading.time, arrival, reading.interval_s, depths
            )
        return [reading]

    def save(self) -> State:
        return {station: asdict(queue) for station, queue in self._queues.items()}

    def restore(self, state: State) -> None:
        self._queues = {station: _Queue(**queue) for station, queue in state.items()}
