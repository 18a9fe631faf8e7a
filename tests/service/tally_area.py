"""A small area run by the tally monitor, and messages for it."""

import json

import numpy as np

from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.formats.subscriber import decode_field
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import RadarFrame
from tests.support import tally
from tests.support.service import Service

START = 1_700_000_100
STATIONS = ("a", "b", "c", "raises", "crashes")
ALL = "fieldcast/+/out/#", "fieldcast/+/status"


def tally_service(folder, url=None, *arguments, areas=("city",), area=None, **tables):
    """A service, not yet started. `area` and `tables` add to its config."""
    folder.mkdir(exist_ok=True)
    rows = [f"{name},{57.7 + i / 100},{12 + i % 2 / 100}\n" for i, name in enumerate(STATIONS)]
    (folder / "stations.csv").write_text("id,lat,lon\n" + "".join(rows))
    settings = {"stations": "stations.csv", "grid": {"nx": 4, "ny": 3}, **(area or {})}
    mqtt = {"republish_s": 0.5, **({"url": url} if url else {}), **tables.pop("mqtt", {})}
    config = {"mqtt": mqtt, "areas": {name: dict(settings) for name in areas}, **tables}
    return Service(folder, config, *arguments, command=tally.COMMAND, cwd=folder)


def gauge(step, station="a", rain_mm=1, area="city", **more):
    """(topic, payload) of the reading for one second."""
    body = {"time": START + step, "rain_mm": rain_mm, "interval_s": 1, **more}
    return f"fieldcast/{area}/in/gauge/{station}", json.dumps(body).encode()


def radar(step):
    grid = Grid("EPSG:4326", 11.9, 57.6, 0.05, 0.05, 6, 6)
    frame = RadarFrame("r", START + 300 * step, 300, grid, np.ones((6, 6), np.float32))
    message = encode("city", frame)
    return message.topic, message.payload


def send(client, steps, **options):
    for step in steps:
        client.publish(*gauge(step, **options))
    client.flush()


def fields(client, quantity="rain_1h", area="city"):
    return [decode_field(p) for p in client.payloads(f"fieldcast/{area}/out/field/{quantity}")]


def total(client, quantity="rain_1h", area="city"):
    """What the tally stands at, by the field with the highest `seq`."""
    latest = max(fields(client, quantity, area), key=lambda field: field.seq, default=None)
    return latest and float(latest.layers["mean"][0, 0])


def status(client, area="city"):
    return (client.json(f"fieldcast/{area}/status") or [{}])[-1]


def expect_total(service, client, expected, area="city"):
    """Wait until `expected` readings of 1 mm are in, and check that each was counted once."""

    def accepted():
        return status(client, area).get("messages", {}).get("accepted", 0)

    def field_is_current():
        return (total(client, area=area) or 0) >= expected

    service.wait_until(lambda: accepted() >= expected and field_is_current(), f"{expected} mm")
    assert (accepted(), total(client, area=area)) == (expected, expected)


def snapshots(service, area="city"):
    return sorted((service.folder / "state/areas" / area / "snapshots").glob("*.snapshot"))
