"""How soon a killed service is back, with a day of a city's gauges and radar in its journal."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from fieldcast.stream.demo.landscape import made_up_station
from fieldcast.stream.demo.storm import rain_rate
from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.formats.stations import write_stations
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import GaugeReading, Observation, RadarFrame
from fieldcast.stream.model.projection import LocalProjection
from tests.support.brokers import Client
from tests.support.service import Service

GAUGES = 200
STEP_S = 300.0
START = 1_700_006_400.0
PLANE = LocalProjection(46.5, 2.5)
RADAR = Grid(PLANE.crs, -39_500, -39_500, 1000, 1000, 80, 80)


def day(points: np.ndarray) -> Iterator[Observation]:
    cells = np.stack(np.meshgrid(RADAR.x, RADAR.y), axis=-1)
    random = np.random.default_rng(1)
    for elapsed in np.arange(STEP_S, 86_401, STEP_S).tolist():
        rate = 0.7 * rain_rate(cells, elapsed) * random.lognormal(0, 0.2, RADAR.shape)
        yield RadarFrame("radar", START + elapsed, STEP_S, RADAR, rate.astype(np.float32))
        for n, depth in enumerate(rain_rate(points, elapsed) * STEP_S / 3600):
            yield GaugeReading(str(n), START + elapsed, round(float(depth), 1), STEP_S)


def seconds_to_return(service: Service) -> tuple[float, float]:
    """From the start of the process until it is ready, and until the broker has a field."""
    start = time.perf_counter()
    service.start()
    ready = time.perf_counter() - start
    service.wait_until(lambda: service.metric("fieldcast_publications_total", product="field"))
    return ready, time.perf_counter() - start


def run() -> Iterator[Figure]:
    points = np.random.default_rng(0).uniform(-30e3, 30e3, (GAUGES, 2))
    area = {"stations": "stations.csv", "grid": {"nx": 200, "ny": 200}}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        stations = [made_up_station(PLANE, str(n), xy) for n, xy in enumerate(points)]
        write_stations(folder / "stations.csv", stations)
        with Service(folder, {"areas": {"city": area}}) as service:
            messages = [encode("city", observation) for observation in day(points)]
            with Client(service.url) as client:
                for message in messages:
                    client.publish(message.topic, message.payload)
                client.flush()
            service.wait_for_messages(len(messages))
            yield Figure(f"A day of {GAUGES} gauges and radar", len(messages), "messages")

            service.kill()
            ready, field = seconds_to_return(service)
            yield Figure("After SIGKILL, until ready", ready, "s", at_most=10)
            yield Figure("After SIGKILL, until a 200 x 200 field is published", field, "s")

            service.stop()
            shutil.rmtree(folder / "state/areas/city/snapshots")
            ready, field = seconds_to_return(service)
            yield Figure("With no snapshot, from the journal alone, until ready", ready, "s")
            yield Figure("With no snapshot, until a field is published", field, "s")
