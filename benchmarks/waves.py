"""The waves monitor on three channels at 100 Hz, with its refits done in line."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.monitors.refit import InlineExecutor
from fieldcast.stream.monitors.waves.monitor import WavesMonitor
from fieldcast.stream.monitors.waves.spec import WavesSettings

RATE, SPEED_M_S, SPACING_M, METRES_A_DEGREE = 100, 1000.0, 50.0, 111_195.0


def speed(stations: int, sites: int, settings: WavesSettings, seconds: int = 60) -> float:
    """Seconds of data for one of CPU, on a wave from the west with noise at each station."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, SPACING_M * stations**0.5, (stations + sites, 2))
    hertz = np.fft.rfftfreq(seconds * RATE, 1 / RATE)
    source = np.fft.rfft(rng.normal(size=(1 + stations, 3, seconds * RATE)))
    passage = np.exp(-2j * np.pi * hertz * places[:stations, 1, None, None] / SPEED_M_S)
    records = np.fft.irfft((source[0] * passage + 0.3 * source[1:]) * np.exp(-((hertz / 8) ** 2)))
    setup = AreaSetup(
        "array",
        AreaSettings(monitors=("waves",), waves=settings),
        [Station(str(i), *at / METRES_A_DEGREE) for i, at in enumerate(places[:stations])],
        [Site(f"site{i}", *at / METRES_A_DEGREE) for i, at in enumerate(places[stations:])],
    )
    monitor, start = WavesMonitor(setup, InlineExecutor()), time.process_time()
    for second in range(seconds):
        for station, channels in enumerate(records[..., second * RATE : (second + 1) * RATE]):
            for code, samples in zip(("HNE", "HNN", "HNZ"), channels, strict=True):
                monitor.update(Waveform(str(station), code, second, RATE, "m/s2", samples))
        list(monitor.products(fields=False))
    return seconds / (time.process_time() - start)


def run() -> Iterator[Figure]:
    auto, unit = WavesSettings(), "times real time"
    speed(4, 1, auto, 10)  # Loads the compiled loops.
    yield Figure("9 stations, 1 site, 3 samples", speed(9, 1, auto), unit, at_least=1)
    yield Figure("  the hybrid alone", speed(9, 1, WavesSettings(method="hybrid")), unit)
    yield Figure("16 stations, 16 sites", speed(16, 16, auto), unit, at_least=1)
    yield Figure("  100 samples", speed(16, 16, WavesSettings(realisations=100), 30), unit)
    yield Figure("1,000 stations, 4 sites far apart", speed(1000, 4, auto, 30), unit, at_least=1)
