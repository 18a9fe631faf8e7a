"""A small array under a travelling wave, and ways to put it through the waves monitor."""

from dataclasses import replace
from functools import cache

import numpy as np

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Flag, Wave
from fieldcast.stream.monitors.refit import InlineExecutor
from fieldcast.stream.monitors.waves.monitor import WavesMonitor
from tests.support.wavefields import travelling

START, RATE = 1_700_000_000.0, 50
PLACES = {
    "a": (0, 0), "b": (70, 10), "c": (130, -10), "d": (30, 60), "e": (100, 70), "f": (60, -50),
    "x": (45, 10), "y": (90, 25),
}  # fmt: skip
GIVEN = {"method": "lagged", "coherence_m": 8000, "velocity_m_s": 400, "azimuth_deg": 270}


def degrees(name):
    east, north = PLACES[name]
    return north / 110_574.3, east / 111_319.5


def monitor(stations="abcdef", sites="x", gains=None, executor=None, beside=(), **settings):
    setup = AreaSetup(
        "array",
        AreaSettings(monitors=["waves", *beside], waves=settings),
        [Station(name, *degrees(name), gains=(gains or {}).get(name, {})) for name in stations],
        [Site(name, *degrees(name)) for name in sites],
    )
    return WavesMonitor(setup, executor or InlineExecutor())


@cache
def ground(seconds=16, seed=0):
    """The true motion at every place."""
    truth = travelling(list(PLACES.values()), seconds * RATE, RATE, 8000, seed=seed)
    truth.flags.writeable = False
    return dict(zip(PLACES, truth, strict=True))


def records(seconds=16, stations="abcdef"):
    return {n: Waveform(n, "HNZ", START, RATE, "counts", ground(seconds)[n]) for n in stations}


def cut(waveforms, seconds=lambda: 1.0):
    """Packets in the order in which they would be complete."""
    packets = []
    for whole in waveforms:
        first = 0
        while first < len(whole.samples):
            last = first + max(round(seconds() * whole.rate_hz), 1)
            time = whole.time + first / whole.rate_hz
            packets.append(replace(whole, time=time, samples=whole.samples[first:last]))
            first = last
    return sorted(packets, key=lambda packet: packet.end)


def run(waves, packets):
    for packet in packets:
        waves.update(packet)
    waves.finish()
    return list(waves.products(fields=False))


def joined(products, layer="mean", site="x", channel="HNZ"):
    """One site's series from START, which must have no gap or overlap."""
    waves = [p for p in products if isinstance(p, Wave) and p.site == site]
    parts = [getattr(wave, layer)[channel] for wave in waves]
    counts = np.cumsum([0] + [part.shape[-1] for part in parts[:-1]])
    np.testing.assert_allclose([w.time - START for w in waves], counts / RATE, atol=1e-5)
    return np.concatenate(parts, axis=-1)


def unexplained(products, seconds=16, during=slice(6 * RATE, None)):
    return np.mean((joined(products) - ground(seconds)["x"])[during] ** 2)


def flags(products):
    return [(p.station, p.check, p.raised) for p in products if isinstance(p, Flag)]
