"""The rain monitor on 1,300 gauges and 1,000 x 1,000 cells, until its 24 h window is full.

It takes several minutes. Times are CPU time, over the last hour.
"""

import resource
import statistics
import time
from collections.abc import Iterator

from benchmarks.figures import Figure
from benchmarks.rain_storm import Storm
from fieldcast.stream.formats.state import pack
from fieldcast.stream.model.observations import Observation
from fieldcast.stream.monitors.area import Area

_STEPS = 300
_TIMED = 12


def seconds(monitor: Area, observation: Observation, *, fields: bool = False) -> float:
    start = time.process_time()
    monitor.update(observation)
    if fields:
        list(monitor.products(fields=True))
    return time.process_time() - start


def run(steps: int = _STEPS) -> Iterator[Figure]:
    storm = Storm(1300, 1000, 1000)
    monitor = Area(storm.setup)
    for observation in storm.observations(range(steps - _TIMED)):
        monitor.update(observation)
    start = time.process_time()
    list(monitor.products(fields=True))
    yield Figure("every window built anew, as after a restart", time.process_time() - start, "s")

    takes, solves, maps, frames = [], [], [], []
    for step in range(steps - _TIMED, steps):
        *readings, lone, last = storm.readings(step)
        takes += [seconds(monitor, reading) for reading in readings]
        frames.append(seconds(monitor, storm.frame(step), fields=True))
        start = time.process_time()
        monitor.update(lone)
        monitor.timeline.steps()
        solves.append(time.process_time() - start)
        maps.append(seconds(monitor, last, fields=True))
    shared = (sum(takes) + sum(frames)) / len(takes)
    yield Figure("a reading's share of its step, fields included", shared * 1e3, "ms", at_most=20)
    alone = statistics.median(solves)
    yield Figure(
        "a lone reading applied, with its step solved again", alone * 1e3, "ms", at_most=20
    )
    yield Figure("a reading taken, before that solve", statistics.mean(takes) * 1e3, "ms")
    yield Figure("  the slowest, which freezes an hour", max(takes) * 1e3, "ms")
    yield Figure("a reading to all four fields", statistics.median(maps), "s")
    yield Figure("a frame and its 1,300 readings to all four fields", max(frames), "s", at_most=3)
    start = time.process_time()
    state = monitor.save()
    yield Figure("save", (time.process_time() - start) * 1e3, "ms")
    yield Figure("  its size", len(pack(state)) / 1e6, "MB")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    yield Figure("peak memory", peak, "GB", at_most=4)
