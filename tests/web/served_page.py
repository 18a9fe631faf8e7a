"""A page with a flood in one area and an earthquake in another, served on a free port."""

import asyncio
import threading
import urllib.error
import urllib.request
from concurrent.futures import Future

import numpy as np
from prometheus_client import CollectorRegistry

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.http import HttpSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.observations import GaugeReading, Hypocentre, PeakReading, Waveform
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Alert, Earthquake, Estimates, Flag, Forecast, Wave
from fieldcast.stream.web.page_data import PageData
from fieldcast.stream.web.server import serving
from tests.web.maps import GRIDS, PEAK, TIME, storm

MARKUP = "<img src=x onerror=alert(1)>"
NOW = TIME + 10
"""The wall clock, years after the data's stamps, as with a recording."""


def place(grid, row, column):
    return tuple(map(float, grid.position(row, column)))


def alert(name, state, stale=False):
    return Alert(name, state, stale, 1, NOW, TIME, "rain_1h", 30, 0.87, "school", "warning")


def valley(grid):
    ring = [place(grid, *cell) for cell in [(2, 4), (24, 8), (26, 30), (3, 36)]]
    line = {"type": "LineString", "coordinates": [corner[::-1] for corner in ring[::2]]}
    rules = {name: {"quantity": "rain_1h", "threshold": 30} for name in ("flood", "drains", "new")}
    return AreaSetup(
        "valley",
        AreaSettings(monitors=("rain", "flow"), alerts=rules),
        [
            Station("good", *place(grid, 15, 10), "rain"),
            Station(MARKUP, *place(grid, 20, 20), "rain"),
            Station("mute", *place(grid, 10, 16), "rain"),
            Station("bridge", *place(grid, 3, 36), "flow"),
        ],
        [Site("school", *place(grid, 22, 28))],
        Basin("bridge", 500, tuple(ring)),
        [{"type": "Feature", "properties": {"name": MARKUP}, "geometry": line}],
    )


class ServedPage:
    """The page's server, with no service. A test may set the wall clock `now`, and `not_ready`."""

    def __init__(self, grid=GRIDS["local"], **http):
        self.grid, self.now, self.not_ready = grid, NOW, None
        self.settings = HttpSettings(**{"listen": "127.0.0.1:0", **http})
        self.registry = CollectorRegistry()
        seismometer = Station("pier", *place(grid, 12, 24), "seismic")
        bay = AreaSetup("bay", AreaSettings(monitors=("shaking", "waves")), [seismometer])
        self.areas = {
            setup.name: PageData(AreaStatus(setup), lambda: self.now)
            for setup in (valley(grid), bay)
        }
        self._flood()
        self._earthquake(seismometer)

    def __enter__(self):
        started = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve(started)))
        self._thread.start()
        self.url, self._stop = started.result(30)
        return self

    def __exit__(self, *_):
        if self._thread.is_alive():
            self._stop()
            self._thread.join()

    def publish(self, area, product):
        self.areas[area].status.on_product(product)
        self.areas[area].on_product(product)

    def receive(self, area, observation, received):
        self.areas[area].status.on_observation(observation, received)
        self.areas[area].on_observation(observation)

    def get(self, path, method="GET"):
        request = urllib.request.Request(self.url + path, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return direct.open(request, timeout=60)
        except urllib.error.HTTPError as refusal:
            return refusal

    async def _serve(self, started):
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        try:
            async with serving(
                self.settings, self.areas, self.registry, lambda: self.not_ready
            ) as url:
                started.set_result((url, lambda: loop.call_soon_threadsafe(stop.set)))
                await stop.wait()
        except Exception as error:
            started.set_exception(error)

    def _flood(self):
        for id, ago in ("mute", 7200), (MARKUP, 5), ("good", 5):
            self.receive("valley", GaugeReading(id, TIME - ago, 1, 60), NOW - ago)
        lead = 3600.0 * np.arange(7)
        flow = np.array([80, 110, 150, 170, 160, 130, 100.0])
        low, high = flow - lead / 500, flow + lead / 300
        levels, chances = {"watch": 120, "flood": 200}, {120: 0.95, 200: 0.3}
        rivers = [
            Forecast("bridge", t, lead, flow, flow, flow, low, high, levels, chances, (t, q))
            for t, q in [(TIME - 7200, 20), (TIME - 3600, 45), (TIME, 80)]
        ]
        site = [np.array([value]) for value in (12.0, 11, 3, 7.5, 18)]
        for product in [
            *(storm(self.grid, time=TIME - 600 * i, top=60 / 5**i) for i in (2, 1, 0)),
            storm(self.grid, "rain_rate", top=90),
            *rivers,
            Estimates("rain_1h", TIME, ["school"], *site),
            Flag(MARKUP, "rain", "stuck", TIME, True, MARKUP),
            alert("flood", "active"),
            alert("drains", "clear"),
        ]:
            self.publish("valley", product)

    def _earthquake(self, station):
        self.receive("bay", Waveform("pier", "HNZ", TIME, 100, "m/s2", np.zeros(100)), NOW)
        origin = Hypocentre(TIME, *place(self.grid, PEAK[0] + 4, PEAK[1] - 9), 10, 6.1)
        peaks = [(station, PeakReading("pier", TIME, pga=2.4, intensity=5.2, lower_bound=True))]
        self.publish("bay", Earthquake("e1", TIME - 20, TIME, None, origin, peaks))
        self.publish("bay", storm(self.grid, "intensity", top=5.9, event="e1"))
        self.publish("bay", storm(self.grid, "pga_now", top=3))
        t = np.arange(6000) / 100
        motion = 1.5 * np.cos(2 * np.pi * 3 * t) * np.exp(-(((t - 40) / 6) ** 2))
        for start in range(0, 6000, 100):
            mean = dict.fromkeys(("HNE", "HNZ"), motion[start : start + 100])
            std = dict.fromkeys(mean, np.full(100, 0.2))
            wave = Wave("school", TIME - 60 + t[start], 100, "m/s2", 2, "lagged", mean, std, {})
            self.publish("bay", wave)
