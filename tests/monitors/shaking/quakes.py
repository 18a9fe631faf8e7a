"""A small network's records of made-up earthquakes, and a reader that keeps every product."""

import numpy as np

from fieldcast.estimators.shaking.meter import peak_measures
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Deferred, Earthquake, Estimates, Flag, RecordPeaks
from fieldcast.stream.monitors.refit import InlineExecutor
from fieldcast.stream.monitors.shaking.monitor import ShakingMonitor

T0 = 1.7e9
CODES = ("HNE", "HNN", "HNZ")
STATIONS = [Station(f"S{i}", 35 + 0.06 * (i // 3), 139 + 0.07 * (i % 3)) for i in range(9)]
SITES = [Site("town", 35.03, 139.04), Site("S4", 35.06, 139.07)]


def setup(stations=STATIONS, sites=SITES, **settings):
    settings = {"monitors": ["shaking"], "grid": {"nx": 24, "ny": 20}} | settings
    return AreaSetup("test", AreaSettings(**settings), stations, sites)


def record(station, seconds, quakes=(), rate=100):
    """(3, samples) in m/s²: noise, an offset, and for each (onset, strength) a decaying train."""
    rng = np.random.default_rng(list(station.id.encode()))
    time = np.arange(round(seconds * rate)) / rate
    km = 111 * np.hypot(station.lat - 35, (station.lon - 139) * 0.82)
    frequency, phase = rng.uniform(0.7, 7, (3, 12, 1)), rng.uniform(0, 7, (3, 12, 1))
    train = np.sin(2 * np.pi * frequency * time + phase).sum(axis=1) / 6
    motion = rng.normal(0.3, 3e-4, train.shape)
    for onset, strength in quakes:
        age = np.maximum(time - onset - km / 4, 0) / 1.5
        motion += strength * 20 / (15 + km) * age * np.exp(1 - age) * train
    return motion


def records(seconds, quakes=(), stations=STATIONS):
    return {station.id: record(station, seconds, quakes) for station in stations}


def packets(motions, rates=None, shift=None, seconds=1.0, start=T0):
    """In order of arrival. `shift` maps a station to its clock's error."""
    found = []
    for name, motion in motions.items():
        rate, error = (rates or {}).get(name, 100.0), (shift or {}).get(name, 0)
        size = round(seconds * rate)
        for first in range(0, motion.shape[1], size):
            time = start + first / rate
            for code, samples in zip(CODES, motion[:, first : first + size], strict=False):
                found.append((time, Waveform(name, code, time + error, rate, "m/s2", samples)))
    return [packet for _, packet in sorted(found, key=lambda pair: pair[0])]


def true_peaks(motion, rate=100):
    return peak_measures(motion, rate)


def measures(reading):
    return {name: getattr(reading, name) for name in ("pga", "pgv", "pgd", "si", "intensity")}


class Reader:
    def __init__(self, area=None, executor=None, fields=False):
        self.monitor = ShakingMonitor(area or setup(), executor or InlineExecutor())
        self.fields, self.products, self.outcomes = fields, [], []

    def update(self, observations, every=27):
        for count, observation in enumerate(observations, 1):
            self.monitor.check(observation)
            self.outcomes.append(self.monitor.update(observation))
            if every and count % every == 0:
                self.read()
        return self.read()

    def read(self):
        for product in list(self.monitor.products(fields=self.fields)):
            self.products += product.compute() if isinstance(product, Deferred) else [product]
        return self

    def finish(self):
        self.monitor.finish()
        return self.read()

    def all(self, kind, quantity=None):
        found = [product for product in self.products if isinstance(product, kind)]
        return [each for each in found if quantity is None or each.quantity == quantity]

    def medians(self, quantity, site=0):
        return np.array([each.median[site] for each in self.all(Estimates, quantity)])

    @property
    def events(self):
        """The last word on each."""
        return list({each.id: each for each in self.all(Earthquake)}.values())

    def table(self, event=-1):
        return {station.id: measures(reading) for station, reading in self.events[event].peaks}

    @property
    def record_peaks(self):
        (peaks,) = self.finish().all(RecordPeaks)
        return {station.id: measures(reading) for station, reading in peaks.peaks}

    @property
    def flags(self):
        return [(flag.station, flag.check, flag.raised) for flag in self.all(Flag)]
