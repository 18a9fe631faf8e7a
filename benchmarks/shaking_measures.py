"""All five measures, in station-seconds (three channels, 100 Hz, one-second packets) a CPU second.

The peer is pyshindo's real-time intensity and SI, where it is installed: it needs Python 3.12.
"""

import importlib
import importlib.util
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure
from benchmarks.shaking_maps import country, second
from fieldcast.estimators.shaking.meter import Meter
from fieldcast.stream.monitors.refit import InlineExecutor
from fieldcast.stream.monitors.shaking.monitor import ShakingMonitor

STATIONS, SECONDS = 300, 20
UNIT = "station-seconds per CPU second"


def meters() -> float:
    samples = np.random.default_rng(0).normal(size=(3, 100))
    stations = [Meter(100) for _ in range(STATIONS)]
    for elapsed in range(-3, SECONDS):
        if not elapsed:
            start = time.process_time()
        for meter in stations:
            for axis in range(3):
                meter.add(axis, samples[axis])
            meter.join()
            meter.recent()
    return STATIONS * SECONDS / (time.process_time() - start)


def monitor() -> float:
    """With ordering, gains, quality control and event detection as well."""
    setup = country(STATIONS)
    shaking, spent = ShakingMonitor(setup, InlineExecutor()), []
    for elapsed in range(3 + SECONDS):
        packets, start = second(setup, elapsed, onset=np.inf), time.process_time()
        for packet in packets:
            shaking.check(packet)
            shaking.update(packet)
        spent.append(time.process_time() - start)
    return STATIONS * SECONDS / sum(spent[3:])


def pyshindo() -> float:
    peer = importlib.import_module("pyshindo")
    intensity, si = peer.RealtimeIntensityEstimator(100.0), peer.SpectrumIntensityEstimator(100.0)
    samples = np.random.default_rng(0).normal(size=(100, 3))
    for elapsed in range(-3, 200):
        if not elapsed:
            start = time.process_time()
        intensity.process(samples)
        si.process(samples[:, :2])
    return 200 / (time.process_time() - start)


def run() -> Iterator[Figure]:
    ours = meters()
    yield Figure("five measures, meters alone", ours, UNIT, at_least=10_000)
    yield Figure("five measures, whole monitor", monitor(), UNIT, at_least=10_000)
    if importlib.util.find_spec("pyshindo"):
        theirs = pyshindo()
        yield Figure("intensity and SI, pyshindo", theirs, UNIT)
        yield Figure("meters against pyshindo", ours / theirs, "times")
