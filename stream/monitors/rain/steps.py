"""How time is cut into steps. The cuts depend on which inputs there are, never on their order.

A step is the gauges' usual interval, in their usual phase, or with no readings the radar's.
Time with no input has no steps, so a gap of any length costs nothing. Quicker instruments are
summed to `MIN_STEP_S`, and only input that begins within that of a step's start decides its end.
A step is longer than about an hour only where no gauge reported more often.
The tolerances are judgements.
"""

import math
from bisect import bisect

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.rain.model import MIN_STEP_S

SIMILAR_INTERVAL = 1.25
"""Intervals within this factor of the usual one count as the usual one."""
LONG_S = SIMILAR_INTERVAL * 3600
"""A longer reading, such as a counter's across an outage, does not say in which hour it rained."""
SLACK_S = 1.0
"""Times this close are the same."""
JITTER_S = 30.0
"""A hole this short comes from uneven time stamps, and is no gap."""
_LENGTHS_S = (300, 600, 900, 1200, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)
"""The round lengths from which a step is chosen when the inputs' ends do not agree."""


def next_step(after: float, readings: Floats, frames: Floats) -> tuple[float, float] | None:
    """(start, end) of the first step from `after` on, given the inputs' (2, n) begins and ends."""
    (read,) = (readings[1] > after + SLACK_S).nonzero()
    readings = readings.take(read, axis=1)
    frames = frames[:, frames[1] > after + SLACK_S] if frames.size else frames
    first_reading = float(readings[0].min()) if len(read) else math.inf
    first = min(first_reading, float(frames[0].min())) if frames.size else first_reading
    if first == math.inf:
        return None
    start = first if first > after + JITTER_S else after
    reach = start + MIN_STEP_S - SLACK_S
    if first_reading < reach:
        end = _usual_end(start, *readings[:, readings[0] < reach].tolist())
        if end - start > LONG_S:
            short = readings[:, readings[1] - readings[0] <= LONG_S]
            if (first_short := float(short[0].min(initial=end))) >= reach:
                return start, first_short
            return start, _usual_end(start, *short[:, short[0] < reach].tolist())
        return start, end
    return start, min(_usual_end(start, *frames[:, frames[0] < reach].tolist()), first_reading)


def _usual_end(start: float, begins: list[float], ends: list[float]) -> float:
    """Where most of the quicker inputs end; if they do not agree, the next round time."""
    lengths = [end - begin for begin, end in zip(begins, ends, strict=True)]
    # The lower quartile, since a long reading can be shared out but a short one's detail is lost.
    usual = sorted(lengths)[(len(lengths) - 1) // 4]
    ends = sorted(
        end for end, length in zip(ends, lengths, strict=True) if length < SIMILAR_INTERVAL * usual
    )
    middle = ends[len(ends) // 2]
    agree = bisect(ends, middle + SLACK_S) - bisect(ends, middle - SLACK_S) > len(ends) / 2
    if agree and min(usual, middle - start) >= MIN_STEP_S - SLACK_S:
        return middle
    length = min(_LENGTHS_S, key=lambda length: abs(math.log(length / usual)))
    return float((start + SLACK_S) // length + 1) * length
