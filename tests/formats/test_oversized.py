import json
import re

import msgpack
import numpy as np

from fieldcast.stream.formats.outputs import Encoder
from fieldcast.stream.formats.oversized import (
    event_bytes,
    packet_bytes,
    shortened_event,
    split_ensemble,
)
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import PeakReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Earthquake, Ensemble, Field
from tests.support.commands import fieldcast

GRID = Grid("EPSG:4326", 5, 52, 0.01, 0.01, 100, 100)


def size(publication):
    return packet_bytes(publication.topic, publication.payload)


def noise(count):
    return np.random.default_rng(0).random((count, 100, 100), np.float32)


def test_an_ensemble_is_split_without_losing_a_member():
    (whole,) = Encoder("a").encode(Ensemble("rain_rate", 0, 300, GRID, noise(10), 0))
    parts = split_ensemble(whole, 128 * 1024)
    bodies = [msgpack.unpackb(part.payload) for part in parts]
    assert max(map(size, parts)) <= 128 * 1024
    assert [(body["first"], body["count"]) for body in bodies] == [(n, 10) for n in (0, 3, 6, 9)]
    members = [member for body in bodies for member in body["members"]]
    assert members == msgpack.unpackb(whole.payload)["members"]
    assert split_ensemble(whole, 30_000) == []


def test_a_shortened_event_keeps_the_most_shaken_stations():
    peaks = [
        (Station(f"BO.S{n:04}", 35.1234, 139.1234), PeakReading("", 0, *[n / 701] * 5))
        for n in range(1700)
    ]
    (event,) = Encoder("a").encode(Earthquake("e", 0, 0, None, None, peaks))
    assert 0.8 < size(event) / event_bytes(1700) <= 1
    for most_bytes in (128 * 1024, 5000):
        event = shortened_event(event, most_bytes)
        body = json.loads(event.payload)
        assert most_bytes - 200 < size(event) <= most_bytes
        kept = [f"BO.S{n:04}" for n in reversed(range(body["stations_omitted"], 1700))]
        assert [station["id"] for station in body["stations"]] == kept


def test_check_gives_the_size_of_a_field_that_does_not_compress(tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,52,5\nb,52.1,5.1\n")
    config = tmp_path / "fieldcast.toml"
    text = """mqtt = { max_message_bytes = 131072, fields = ["rain_1h"] }
        areas.a = { stations = "stations.csv", grid = { nx = 100, ny = 100 } }"""
    config.write_text(text)
    pattern = r"([\d,]+)  (field/.*): may pass mqtt.max_message_bytes"
    ((stated, topics),) = re.findall(pattern, fieldcast("check", config).stdout)
    layers = dict(zip(("mean", "std", "p_gt_10", "p_gt_30"), noise(4), strict=True))
    (field,) = Encoder("a").encode(Field("rain_1h", 0, GRID, layers))
    assert topics == "field/rain_1h"
    assert 0.98 < size(field) / int(stated.replace(",", "")) <= 1

    config.write_text(text.replace("rain_1h", "rain_2h"))
    assert "no area has a field 'rain_2h'" in fieldcast("check", config, code=1).stderr
