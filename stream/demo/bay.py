"""A made-up bay with accelerometers, and an earthquake that repeats."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.demo.landscape import BAY, made_up_station, write_outlines
from fieldcast.stream.formats.stations import write_stations
from fieldcast.stream.model.observations import Hypocentre, Observation, Waveform
from fieldcast.stream.model.places import Gain
from fieldcast.stream.model.projection import LocalProjection

_PLANE = LocalProjection(34.4, 137.4)
_RATE_HZ = 100
_PERIOD_S = 120
_ORIGIN_S = 12
_LOCATED_S = 8
"""After the origin, when the agency's message comes."""
_DEPTH_M, _P_M_S, _S_M_S = 10_000.0, 6000.0, 3400.0
_COUNTS_PER_M_S2 = 200_000.0
_CHANNELS = {"HNE": 1.0, "HNN": 0.9, "HNZ": 0.5}
_SITES = {"hospital": (9_000, 6_000), "port": (-14_000, -9_000)}


class Bay:
    """Simulates accelerometers across the bay, with three more close around each site."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(2)
        lattice = np.stack(np.meshgrid(np.linspace(-4, 4, 6), np.linspace(-2.7, 2.7, 4)), axis=-1)
        wide = 1e4 * lattice.reshape(-1, 2) + self._random.uniform(-5e3, 5e3, (24, 2))
        around = np.array([*_SITES.values()])[:, None] + [(900, 200), (-600, 800), (-300, -900)]
        self._points = np.concatenate([wide, around.reshape(-1, 2)])
        self._names = [f"XX.S{n + 1:02}" for n in range(len(self._points))]
        east, north = self._points.T
        self._vs30 = 450 * np.exp(0.5 * np.sin(east / 17e3 + north / 9e3))

    def write_files(self, folder: Path) -> None:
        gains = {"*": (Gain(_COUNTS_PER_M_S2),)}
        stations = [
            replace(made_up_station(_PLANE, name, xy), vs30=round(vs30), gains=gains)
            for name, xy, vs30 in zip(self._names, self._points, self._vs30, strict=True)
        ]
        write_stations(folder / "bay-stations.csv", stations)
        sites = [made_up_station(_PLANE, name, xy) for name, xy in _SITES.items()]
        write_stations(folder / "bay-sites.csv", sites)
        write_outlines(folder / "bay-coast.json", _PLANE, BAY)

    def seconds(self, start: float) -> Iterator[list[Observation]]:
        """What is reported at the end of each second."""
        for period in count():
            begins = start + period * _PERIOD_S
            epicentre = self._random.uniform(-18e3, 18e3, 2)
            counts = np.rint(self._motion(epicentre) * _COUNTS_PER_M_S2)
            for second, packets in enumerate(np.split(counts, _PERIOD_S, axis=-1)):
                readings: list[Observation] = [
                    Waveform(name, channel, begins + second, _RATE_HZ, "counts", samples)
                    for name, channels in zip(self._names, packets, strict=True)
                    for channel, samples in zip(_CHANNELS, channels, strict=True)
                ]
                if second == _ORIGIN_S + _LOCATED_S:
                    at = made_up_station(_PLANE, "epicentre", epicentre)
                    readings.append(
                        Hypocentre(begins + _ORIGIN_S, at.lat, at.lon, _DEPTH_M / 1e3, 6.4)
                    )
                yield readings

    def _motion(self, epicentre: Floats) -> Floats:
        """(stations, channels, samples) in m/s²: long waves that travel, and short local ones."""
        epicentral = np.linalg.norm(self._points - epicentre, axis=1)
        distance = np.hypot(epicentral, _DEPTH_M)[:, None, None]
        time = np.arange(_PERIOD_S * _RATE_HZ) / _RATE_HZ - _ORIGIN_S
        shape = len(self._points), len(_CHANNELS), len(time)
        shared = self._noise((1, *shape[1:]), 0.8, distance / _S_M_S)
        motion = 0.9 * shared + 0.45 * self._noise(shape, 4.0, 0 * distance)
        envelope = 0.15 * _pulse(time - distance / _P_M_S) + _pulse(time - distance / _S_M_S)
        site = (450 / self._vs30[:, None, None]) ** 0.6
        amplitude = 1.6 * site * (_DEPTH_M / distance) ** 1.3 * np.array([[*_CHANNELS.values()]]).T
        return np.asarray(amplitude * envelope * motion + self._random.normal(0, 3e-4, shape))

    def _noise(self, shape: tuple[int, ...], centre_hz: float, delay_s: Floats) -> Floats:
        """Of unit variance, in a band around `centre_hz`."""
        hertz = np.fft.rfftfreq(shape[-1], 1 / _RATE_HZ)
        band = (hertz / centre_hz) ** 2 / (1 + (hertz / centre_hz) ** 4)
        spectrum = np.fft.rfft(self._random.normal(size=shape)) * band
        noise = np.fft.irfft(spectrum * np.exp(-2j * np.pi * hertz * delay_s))
        return np.asarray(noise / noise.std())


def _pulse(since_s: Floats) -> Floats:
    rise = np.maximum(since_s, 0) / 2.5
    return rise * np.exp(1 - rise)
