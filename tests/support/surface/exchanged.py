"""The part of the surface that shows only in a run: messages, files, metrics and routes."""

import asyncio
import copy
import csv
import json
import re
import urllib.request
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import getitem
from unittest import mock

import msgpack
import numpy as np
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from fieldcast.stream.cli.serve import serve
from fieldcast.stream.config.load import load_config
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.formats.outputs import Encoder
from fieldcast.stream.model import observations, products
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Gain, Station
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.offline.replay import replay
from fieldcast.stream.offline.results import ResultsWriter
from tests.support.brokers import Client, wait_until
from tests.support.simulated import START, demo_setup, earthquake, storm

_NAMED_BY_USERS = {"channels": "<channel>", "levels": "<level>", "alerts": "<rule>"}
"""Objects in payloads whose keys come from the user's config or instruments."""
_FIXED_VALUES = ("v", "unit", "dtype")
_PAGES_OWN_ROUTES = ("/page/", "/static/")

_LIVE_CONFIG = """
mqtt.listen = "127.0.0.1:0"
http.listen = "127.0.0.1:0"
[areas.valley]
stations = "valley-stations.csv"
grid = { nx = 8, ny = 8 }
alerts.wet = { quantity = "rain_1h", threshold = 10 }
"""


def inputs():
    """A key counts as read if spoiling its value changes what is decoded."""
    decoder = Decoder(AreaSetup("area"))
    for name, observation in _one_of_each_input().items():
        message = encode("area", observation)
        topic = message.topic.replace("/area/", "/<area>/").replace("/S1", "/<id>")
        subject = f"input {topic} ({name})"

        def decoded(payload, topic=message.topic):
            try:
                return repr(decoder.decode(observations.Message(topic, payload, START + 60)))
            except BadInput:
                return None

        form, body = _parsed(message.payload)
        if (whole := decoded(message.payload)) is None:
            continue
        yield f"{subject}: is read as {form}"
        for path, _ in _values(body):
            if decoded(_edited(body, path, spoil=True)) != whole:
                yield f"{subject}: reads {_dotted(path)}"
            if decoded(_edited(body, path, spoil=False)) is None:
                yield f"{subject}: requires {_dotted(path)}"
            elif path[0] != "channels":
                yield f"{subject}: may leave out {_dotted(path)}"


def _one_of_each_input():
    def station(unit):
        gains = dict.fromkeys(("*", "h1", "h2", "z"), (Gain(1000.0, unit),))
        return Station("S1", 57.7, 12.0, "seismic", 400.0, gains)

    grid, rate = Grid("EPSG:4326", 11.9, 57.6, 0.05, 0.05, 3, 2), np.ones((2, 3), np.float32)
    return {
        "depth": observations.GaugeReading("S1", START, 1.5, 300),
        "counter": observations.CounterReading("S1", START, 12.5, 100.0),
        "array": observations.RadarFrame("S1", START, 300, grid, rate),
        "discharge": observations.FlowReading("S1", START, discharge_m3_s=20.0),
        "stage": observations.FlowReading("S1", START, stage_m=1.2),
        "counts": observations.Waveform("S1", "HNZ", START, 100, "counts", np.arange(8.0)),
        "motion": observations.Waveform("S1", "HNZ", START, 100, "m/s2", np.arange(8.0)),
        "peaks": observations.PeakReading("S1", START, 1.0, 0.1, 0.01, 0.2, 4.0),
        "origin": observations.Hypocentre(START, 57.7, 12.0, 10.0, 6.0),
        "accelerometer": station("m/s2"),
        "seismometer": station("m/s"),
    }


def _edited(body, path, *, spoil):
    """The payload with one key's value spoilt, or else with that key left out."""
    body = copy.deepcopy(body)
    parent = reduce(getitem, path[:-1], body)
    if spoil:
        parent[path[-1]] = "?"
    else:
        del parent[path[-1]]
    return msgpack.packb(body)


def replay_outputs(folder):
    """What the demo's two areas publish, and the files that a replay of them writes."""
    impossible_rain = observations.GaugeReading("G01", START + 8100, 900.0, 300)
    for name, readings in ("valley", [*storm(24, 27), impossible_rain]), ("bay", earthquake(24)):
        setup = demo_setup(folder / "files", name)
        grid = type(setup.settings.grid)(nx=8, ny=8)
        settings = setup.settings.model_copy(update={"grid": grid, "alerts": {}})
        setup, encoder = replace(setup, settings=settings), Encoder(name)
        stamped = [(int(getattr(each, "end", each.time)), each) for each in readings]
        with ResultsWriter(folder / name, setup) as results:
            for product in replay(Area(setup), stamped, fields=True):
                for message in encoder.encode(product):
                    yield from _published(message.topic, message.payload, message.retain)
                if isinstance(product, products.Field):
                    for threshold in setup.thresholds(product.quantity):
                        yield f"config default thresholds: {product.quantity} at {threshold:g}"
                    if product.quantity != "rain_1h":
                        continue  # A picture takes a second to draw, and one stands for them all.
                results.add(product)
        yield from _files(folder / name)


def _files(folder):
    for path in (path for path in folder.rglob("*") if path.is_file()):
        name = path.with_stem("<site>") if path.suffix == ".mseed" else path
        subject = f"file {name.relative_to(folder).as_posix()}"
        yield f"{subject}: is written"
        if path.suffix == ".csv":
            header = next(csv.reader(path.read_text(encoding="utf-8").splitlines()))
            yield from (f"{subject}: column {n} is {column}" for n, column in enumerate(header))


def live_service(folder):
    """Runs the service on its own broker, and gives it a little rain and one bad message."""
    demo_setup(folder, "valley")
    (folder / "fieldcast.toml").write_text(_LIVE_CONFIG, encoding="utf-8")
    with mock.patch.object(web, "AppRunner", wraps=web.AppRunner) as runner:
        yield from asyncio.run(_serve_and_listen(load_config(folder)))
    yield from _routes(runner.call_args.args[0].router)


async def _serve_and_listen(config):
    stop, ready = asyncio.Event(), asyncio.get_running_loop().create_future()
    service = asyncio.create_task(
        serve(config, stop=stop, on_ready=lambda *urls: ready.set_result(urls))
    )
    try:
        await asyncio.wait([service, ready], return_when=asyncio.FIRST_COMPLETED)
        return await asyncio.to_thread(lambda: list(_listen(*ready.result())))
    finally:
        stop.set()
        await service


def _listen(broker, page):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def families():
        with direct.open(page + "metrics", timeout=60) as response:
            found = text_string_to_metric_families(response.read().decode())
        return [family for family in found if family.name.startswith("fieldcast_")]

    def heard_all():
        """The scores, and the times of publications, have no labels until they have a value."""
        topics = " ".join(message.topic for message in list(client.received))
        heard = all(word in topics for word in ("/status", "/rejected", "/alert/", "/field/"))
        return heard and all(family.samples for family in families())

    topics = "fieldcast/+/out/#", "fieldcast/+/status"
    messages = [encode("valley", each) for each in storm(24, 36) if hasattr(each, "rain_mm")]
    with Client(broker, *topics) as client:
        client.publish(messages[0].topic, b"not a reading")
        for message in messages:
            client.publish(message.topic, message.payload)
        # Whatever has not come by then is reported by name, as a line that no longer holds.
        with suppress(TimeoutError):
            wait_until(heard_all, timeout=60)
        for family in families():
            yield from _metric(family)

    def retained():
        """The broker marks a message so only for a client that subscribes after it was sent."""
        return {message.topic for message in list(late.received) if message.retain}

    kept = "/status", "/alert/"
    with Client(broker, *topics) as late, suppress(TimeoutError):
        wait_until(lambda: all(word in " ".join(retained()) for word in kept), timeout=10)
    for message in client.received:
        if re.search("/status$|/out/(alert/|rejected)", message.topic):
            yield from _published(message.topic, message.payload, message.topic in retained())


def _routes(router):
    for route in router.routes():
        path, pattern = route.resource.canonical, route.resource.get_info().get("pattern")
        choice = pattern and re.search(r"\(\?P<(\w+)>([\w|]+)\)", pattern.pattern)
        if not path.startswith(_PAGES_OWN_ROUTES):
            for word in choice[2].split("|") if choice else [None]:
                spelt = path.replace(f"{{{choice[1]}}}", word) if choice else path
                yield f"route {re.sub(r'{[^}]*}', '<name>', spelt)}: answers {route.method}"


def _metric(family):
    yield f"metric {family.name}: is a {family.type}"
    for sample in family.samples:
        yield from (f"metric {family.name}: has the label {label}" for label in sample.labels)


def _published(topic, payload, retained):
    form, body = _parsed(payload)
    names = {body.get(key): f"<{key}>" for key in ("site", "station", "name", "monitor", "check")}
    root, _, *levels = topic.split("/")
    subject = "output " + "/".join([root, "<area>", *(names.get(each, each) for each in levels)])
    yield f"{subject}: is {form}, {'retained' if retained else 'not retained'}"
    for path, value in _values(body):
        yield f"{subject}: has {_dotted(path)}"
        if path[-1] in _FIXED_VALUES:
            yield f"{subject}: {_dotted(path)} is {value!r}"


def _parsed(payload):
    if payload.startswith(b"MS"):
        return "miniSEED", {}
    if payload.startswith(b"{"):
        return "JSON", json.loads(payload)
    return "msgpack", msgpack.unpackb(payload)


def _values(value, path=()):
    """(path, value) of each key at any depth. A list is looked into by its first item."""
    if isinstance(value, list) and value:
        yield from _values(value[0], (*path, 0))
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield (*path, key), inner
            yield from _values(inner, (*path, key))


def _dotted(path):
    steps = (
        _NAMED_BY_USERS.get(up, str(key)) for up, key in zip((None, *path), path, strict=False)
    )
    return re.sub(r"p_gt_[\d.]*\d", "p_gt_<threshold>", ".".join(steps).replace(".0", "[]"))
