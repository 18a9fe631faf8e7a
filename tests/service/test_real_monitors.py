"""The live service against replay, with the real monitors."""

import json
import subprocess
from functools import partial

import numpy as np
import pytest

from fieldcast.stream.config.load import load_config
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.formats.case import Case
from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.model.observations import GaugeReading, RadarFrame
from fieldcast.stream.model.products import Field
from fieldcast.stream.model.times import iso
from fieldcast.stream.monitors.area import Area
from tests.service.tally_area import fields, status
from tests.support import simulated
from tests.support.brokers import Client, wait_until
from tests.support.commands import fieldcast
from tests.support.needs import program
from tests.support.service import Service


def city(folder, broker, area, **tables):
    mqtt = {"url": broker.url, "republish_s": 2}
    return Service(folder, {"mqtt": mqtt, "areas": {"city": area}, **tables})


def setup_of(service):
    return load_area("city", load_config(service.path).areas["city"])


def last_fields(products):
    return {product.quantity: product for product in products if isinstance(product, Field)}


def undisturbed(setup, observations):
    """The final fields of an area that takes everything in one go."""
    area = Area(setup)
    for observation in observations:
        area.update(observation)
    return last_fields(area.products(fields=True))


def settled(service, client, count):
    """Wait until `count` messages are in, and stop, which publishes whatever is still to come."""
    service.wait_until(lambda: status(client).get("messages", {}).get("accepted", 0) >= count)
    assert status(client)["messages"]["accepted"] == count
    assert service.stop() == 0


def assert_retained(broker, expected, tolerance):
    with Client(broker.url, "fieldcast/city/out/field/#") as newcomer:
        for quantity, field in expected.items():
            (live,) = wait_until(partial(fields, newcomer, quantity), quantity)
            assert live.time.timestamp() == field.time
            assert live.layers.keys() == field.layers.keys()
            for name, values in field.layers.items():
                np.testing.assert_allclose(live.layers[name], values, tolerance, tolerance)


def publish(client, observations):
    for observation in observations:
        message = encode("city", observation)
        client.publish(message.topic, message.payload)


@pytest.fixture
def valley(tmp_path):
    """The settings of an area, and a storm over it."""
    simulated.demo_setup(tmp_path, "valley")
    storm = [each for each in simulated.storm() if isinstance(each, GaugeReading | RadarFrame)]
    return {"stations": "valley-stations.csv", "grid": {"nx": 40, "ny": 30}}, storm


def test_after_kills_in_mid_stream_the_fields_are_those_of_an_undisturbed_run(
    tmp_path, broker, client, valley
):
    settings, storm = valley
    quarter = len(storm) // 4
    with city(tmp_path, broker, settings, state={"snapshot_s": 0.3}) as service:
        for part in range(3):
            publish(client, storm[part * quarter : (part + 1) * quarter])
            service.wait_for_messages(1)
            service.kill()
            service.start()
        publish(client, storm[3 * quarter :])
        promtool = [program("promtool"), "check", "metrics"]
        subprocess.run(promtool, input=service.get("/metrics")[1], check=True)
        settled(service, client, len(storm))
    assert_retained(broker, undisturbed(setup_of(service), storm), 1e-6)


def test_the_journal_is_exported_as_a_case_that_replays_alike(tmp_path, broker, client, valley):
    settings, storm = valley
    first = next(each for each in storm if isinstance(each, GaugeReading))
    correction = GaugeReading(first.station, first.time, first.rain_mm + 1, first.interval_s)
    storm.insert(storm.index(first) + 1, correction)
    with city(tmp_path, broker, settings) as service:
        publish(client, [*storm, first])
        client.publish("fieldcast/city/in/gauge/G01", b"broken")
        service.wait_for_messages(len(storm) + 2)
        printed = fieldcast("export", service.path, "--out", tmp_path / "all").stdout
        assert f"{len(storm)} observations" in printed and "1 unreadable" in printed
        settled(service, client, len(storm))

    setup = setup_of(service)
    assert_retained(broker, undisturbed(setup, Case(tmp_path / "all").observations(setup)), 1e-3)

    times = sorted({each.time for each in storm})[3:6]
    between = "--since", iso(times[0]), "--until", times[-1]
    fieldcast("export", service.path, "--area", "city", "--out", tmp_path / "part", *between)
    part = [each.time for each in Case(tmp_path / "part").observations(setup)]
    assert part == [each.time for each in storm if each.time in times]


def test_an_earthquake_that_has_ended_is_kept_on_disk(tmp_path, broker, client):
    simulated.demo_setup(tmp_path, "bay")
    settings = {"monitors": ["shaking"], "stations": "bay-stations.csv", "grid": {"nx": 9, "ny": 9}}
    with city(tmp_path, broker, settings) as service:
        publish(client, simulated.earthquake(119))
        (path,) = service.wait_until(lambda: list(tmp_path.glob("state/*/*/earthquakes/*/*.json")))
    summary = json.loads(path.read_text())
    assert summary["hypocentre"]["magnitude"] == 6.4
    assert len(path.with_name("peaks.csv").read_text().splitlines()) == 1 + 30
    assert path.with_name("maps.nc").read_bytes().startswith(b"\x89HDF")
