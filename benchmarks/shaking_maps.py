"""A national network in an earthquake, through the monitor in this process, with no broker."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.figures import Figure
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.grid import GridSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.state import pack
from fieldcast.stream.model.observations import PeakReading, Waveform
from fieldcast.stream.model.places import Gain, Site, Station
from fieldcast.stream.model.products import Field
from fieldcast.stream.monitors.shaking.monitor import ShakingMonitor

START, GAIN = 1.7e9, 2e5


def country(stations: int, side: int = 317) -> AreaSetup:
    """Stations some 15 km apart, whatever their number."""
    places = np.random.default_rng(0).uniform(-1, 1, (stations, 2)) * stations**0.5 / 15
    network = [
        Station(f"S{i}", 36 + lat, 138 + lon, gains={"*": (Gain(GAIN),)})
        for i, (lat, lon) in enumerate(places.tolist())
    ]
    sites = [Site(f"site{i}", s.lat + 0.03, s.lon) for i, s in enumerate(network[:20])]
    settings = AreaSettings(monitors=("shaking",), grid=GridSettings(nx=side, ny=side))
    return AreaSetup("country", settings, network, sites)


def strengths(setup: AreaSetup) -> tuple[np.ndarray, np.ndarray]:
    """Each station's distance from the source in km, and its peak acceleration."""
    km = np.array([111 * np.hypot(s.lat - 36, 0.81 * (s.lon - 138)) for s in setup.stations])
    return km, 60 / (km + 12) * np.exp(np.random.default_rng(1).normal(-km / 150, 0.4))


def second(setup: AreaSetup, elapsed: int, onset: float) -> list[Waveform]:
    km, pga = strengths(setup)
    age = np.maximum(elapsed - onset - km / 6, 0) / 4
    size = GAIN * (2e-4 + pga / 3 * age * np.exp(1 - age))
    counts = np.random.default_rng(elapsed).normal(size=(len(km), 3, 100)) * size[:, None, None]
    return [
        Waveform(station.id, code, START + elapsed, 100.0, "counts", samples)
        for station, rows in zip(setup.stations, counts.round(), strict=True)
        for code, samples in zip(("HNE", "HNN", "HNZ"), rows, strict=True)
    ]


def cpu(work: Callable[[], object]) -> float:
    """Of this thread: refits run on another."""
    start = time.thread_time()
    work()
    return time.thread_time() - start


def earthquake(stations: int, side: int, seconds: int) -> tuple[ShakingMonitor, np.ndarray]:
    """The monitor, and for each second of shaking the time to update, to a map, and to all."""
    setup, spent = country(stations, side), []
    with ThreadPoolExecutor(1) as executor:
        monitor = ShakingMonitor(setup, executor)
        for elapsed in range(seconds):
            packets, start = second(setup, elapsed, onset=5), time.thread_time()
            for packet in packets:
                monitor.check(packet)
                monitor.update(packet)
            updated = time.thread_time()
            maps = [time.thread_time() for p in monitor.products(fields=True) if type(p) is Field]
            if len(maps) == 10:
                spent.append([updated - start, maps[0] - updated, time.thread_time() - updated])
    return monitor, np.array(spent)


def reported_peaks(stations: int) -> float:
    setup = country(stations)
    with ThreadPoolExecutor(1) as executor:
        monitor, start = ShakingMonitor(setup, executor), time.thread_time()
        for station, pga in zip(setup.stations, strengths(setup)[1].tolist(), strict=True):
            monitor.update(PeakReading(station.id, START, pga=pga))
        next(p for p in monitor.products(fields=True) if type(p) is Field)
        return time.thread_time() - start


def run() -> Iterator[Figure]:
    earthquake(40, 30, 20)  # Compiles the kernels.
    monitor, spent = earthquake(1700, 317, 45)
    update, first, maps = np.median(spent, axis=0)
    what = "1,700 stations, 100,000 cells:"
    yield Figure(f"{what} a packet", update / 5100 * 1e6, "µs", at_most=30)
    yield Figure(f"{what} the first map of a second", first * 1e3, "ms")
    yield Figure(f"{what} all ten maps", maps * 1e3, "ms", at_most=250)
    yield Figure(
        f"{what} the slowest second, in all", max(spent[:, 0] + spent[:, 2]), "s", at_most=1
    )
    yield Figure(f"{what} a snapshot", cpu(lambda: pack(monitor.save())) * 1e3, "ms")
    yield Figure(f"{what} its size", len(pack(monitor.save())) / 1e6, "MB")
    yield Figure(f"{what} from all their reported peaks to a map", reported_peaks(1700), "s")

    def cost(stations: int, side: int) -> float:
        spent = earthquake(stations, side, 25)[1]
        return float(np.median(spent[:, 0] + spent[:, 2]))

    city = cost(170, 200)
    yield Figure("a city's second, with ten times the stations", cost(1700, 200) / city, "times")
    yield Figure("a city's second, with ten times the cells", cost(170, 632) / city, "times")
