"""The rain monitor on city networks, in process, and how its cost grows. Times are CPU time."""

import statistics
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure
from benchmarks.hybrid import pykrige_refit_seconds
from benchmarks.rain_storm import START, Storm
from fieldcast.stream.model.observations import GaugeReading
from fieldcast.stream.monitors.area import Area

_CITY_M = 40_000.0


def arrival_seconds(storm: Storm, *, in_phase: bool = True) -> tuple[float, float]:
    """Medians from one reading: to the first field, `rain_1h`, and to the last."""
    monitor, firsts, lasts = Area(storm.setup), [], []
    every = max(len(storm.setup.stations) // 25, 1)
    for step in range(15):
        monitor.update(storm.frame(step))
        for number, reading in enumerate(storm.readings(step, in_phase=in_phase)):
            if step < 13 or number % every:
                monitor.update(reading)
                continue
            start = time.process_time()
            monitor.update(reading)
            products = monitor.products(fields=True)
            next(products)
            firsts.append(time.process_time() - start)
            list(products)
            lasts.append(time.process_time() - start)
    return statistics.median(firsts), statistics.median(lasts)


def peak_megabytes(storm: Storm) -> float:
    tracemalloc.start()
    monitor = Area(storm.setup)
    for observation in storm.observations(range(13)):
        monitor.update(observation)
    list(monitor.products(fields=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def day_seconds(storm: Storm) -> tuple[float, float]:
    """To apply a day's input with no products, as recovery does; then to give every field."""
    observations, monitor = list(storm.observations(range(288))), Area(storm.setup)
    start = time.process_time()
    for observation in observations:
        monitor.update(observation)
    taken = time.process_time()
    list(monitor.products(fields=True))
    return taken - start, time.process_time() - taken


def basin_step_seconds(hours: int = 3000) -> float:
    """Three hourly gauges that feed a river's model, with rain in one hour of five."""
    storm, random = Storm(3, 20, 1000), np.random.default_rng(2)
    monitor = Area(storm.setup)
    monitor.watch([tuple(values.ravel() for values in storm.grid.latlon())])
    start = time.process_time()
    for hour in range(hours):
        now = START + hour * 3600
        for station in storm.setup.stations:
            monitor.update(GaugeReading(station.id, now, random.gamma(2) * (hour % 50 < 10), 3600))
        monitor.areal_rain(now - 3600)
    return (time.process_time() - start) / hours


def run() -> Iterator[Figure]:
    city = Storm(200, 200, _CITY_M / 200)
    first, last = arrival_seconds(city)
    yield Figure("200 gauges, 200 x 200 cells: a reading to rain_1h", first * 1e3, "ms", at_most=10)
    yield Figure("  PyKrige's fastest refit over that", pykrige_refit_seconds() / first, "times")
    yield Figure("  a reading to all four fields", last * 1e3, "ms")
    apart = arrival_seconds(city, in_phase=False)[0]
    yield Figure("  a reading to rain_1h, every gauge in a phase of its own", apart * 1e3, "ms")
    taking, giving = day_seconds(city)
    yield Figure("  a day's input taken", taking, "s")
    yield Figure("  then every field, with the 24 h window built anew", giving, "s")
    megabytes = peak_megabytes(city)
    for what, storm in {
        "ten times the cells": Storm(200, 632, _CITY_M / 632),
        "ten times the gauges": Storm(2000, 200, _CITY_M / 200),
    }.items():
        yield Figure(f"{what}: a reading to rain_1h", arrival_seconds(storm)[0] / first, "times")
        yield Figure(f"{what}: memory", peak_megabytes(storm) / megabytes, "times")
    yield Figure(
        "three hourly gauges on a basin: a step", basin_step_seconds() * 1e3, "ms", at_most=1
    )
