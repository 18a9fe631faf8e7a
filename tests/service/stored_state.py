"""Makes the fixture of the present state format: `python -m tests.service.stored_state`.

It is a whole small deployment of all four monitors, on simulated data, killed in the middle of a
storm and an earthquake: a snapshot, a journal that runs on past it, and active alerts. Beside
it go the products that it gives.
A fixture whose format has been released is never made again.
"""

import json
import tarfile
import tempfile
import tomllib
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from fieldcast.stream.demo.sensors import DemoNetworks
from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.model.observations import RadarFrame, Waveform
from fieldcast.stream.model.places import Station
from fieldcast.stream.service.storage import journal
from fieldcast.stream.service.storage.migrate import snapshot_format
from tests.service.stored_products import AREAS, FOLDER, RECOVERIES, recovered_products
from tests.service.tally_area import ALL, fields, snapshots, status
from tests.support import simulated
from tests.support.brokers import Client, Mosquitto
from tests.support.service import Service

FORMAT = max(journal.FORMAT, snapshot_format())
QUANTITIES = {"valley": "rain_1h", "bay": "pga"}
_ALERTS = {"valley": "any-rain", "bay": "any-shaking"}
_SEISMOMETERS = {f"XX.S{n}" for n in range(25, 31)}


def outputs(service, client):
    """What a run shows of its state, once it has published every kind of product."""

    def published():
        return client.json("fieldcast/valley/out/forecast/+") and all(
            fields(client, quantity, area)
            and status(client, area).get("problem", "none yet") is None
            for area, quantity in QUANTITIES.items()
        )

    service.wait_until(published, "the products")
    shown = {}
    for area, quantity in QUANTITIES.items():
        field = fields(client, quantity, area)[-1]
        shown[area] = {
            "messages": status(client, area)["messages"],
            "alert": status(client, area)["alerts"][_ALERTS[area]],
            "time": field.time.timestamp(),
            "peak": float(field.layers["mean"].max()),
        }
    return shown


def _observations():
    storm = [
        _coarse(each) if isinstance(each, RadarFrame) else each for each in simulated.storm(0, 44)
    ]
    quake = [
        each
        for each in simulated.earthquake(26)
        if not isinstance(each, Waveform) or each.station in _SEISMOMETERS
    ]
    return {"valley": [Station("added", 46.5, 2.5, "rain"), *storm], "bay": quake}


def _coarse(frame):
    grid, rate = frame.grid, frame.rate[::8, ::8]
    grid = replace(grid, dx=8 * grid.dx, dy=8 * grid.dy, nx=rate.shape[1], ny=rate.shape[0])
    return replace(frame, grid=grid, rate=rate.copy())


def _run(service, client, start, end):
    """Start, and send this share of each area's observations."""
    service.start()
    count = 0
    for area, observations in _observations().items():
        for each in observations[round(start * len(observations)) : round(end * len(observations))]:
            message = encode(area, each)
            client.publish(message.topic, message.payload)
            count += 1
    service.wait_for_messages(count)


def _make(folder, broker):
    config = DemoNetworks().write_config(folder)
    areas = tomllib.loads(config.read_text(encoding="utf-8"))["areas"]
    config.unlink()
    areas["valley"] |= {"grid": {"nx": 12, "ny": 9}, "ensemble": {"members": 2}}
    areas["valley"]["alerts"] = {"any-rain": {"quantity": "rain_3h", "threshold": 1}}
    areas["bay"]["alerts"] = {"any-shaking": {"quantity": "pga", "threshold": 0.1}}
    sites = folder / areas["bay"]["sites"]  # Each costs a megabyte, so there is only one.
    sites.write_text("".join(sites.read_text().splitlines(keepends=True)[:2]))
    areas["bay"] |= {"grid": {"nx": 12, "ny": 9}}
    service = Service(folder, {"mqtt": {"url": broker.url}, "areas": areas})
    try:
        with Client(broker.url) as client:
            _run(service, client, 0, 0.97)
            service.stop()
            newest = {area: snapshots(service, area)[-1] for area in areas}
            kept = {path: path.read_bytes() for path in newest.values()}
            _run(service, client, 0.97, 1)
        service.kill()
        kept |= {path: path.read_bytes() for path in folder.glob("state/*/*/*") if path.is_file()}
        broker.kill()  # It forgets what was retained, as the test's broker will not know it.
        broker.start()
        with Client(broker.url, *ALL) as client:
            service.start()
            expected = outputs(service, client)
    finally:
        service.kill()
    return kept, {"areas": areas, "expected": expected}


def main():
    target = FOLDER / f"format-{FORMAT}.tar.xz"
    if target.exists():
        raise SystemExit(f"{target} exists: remove it only if its format is not yet released")
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name, "broker")) as broker:
        folder = Path(name, "service")
        folder.mkdir()
        kept, manifest = _make(folder, broker)
        (folder / "manifest.json").write_text(json.dumps(manifest, indent=1))
        FOLDER.mkdir(exist_ok=True)
        with tarfile.open(target, "w:xz") as archive:
            for path, data in kept.items():
                path.write_bytes(data)
            for path in sorted([*kept, *folder.glob("*.csv"), *folder.glob("*.json")]):
                if not path.name.endswith("-shm"):  # SQLite makes this again.
                    archive.add(path, path.relative_to(folder))
        products = {}
        for area, recovery in product(AREAS, RECOVERIES):
            products |= recovered_products(FORMAT, Path(name, area, recovery), area, recovery)
        np.savez_compressed(FOLDER / f"format-{FORMAT}-products.npz", **products)
    print(json.dumps(manifest["expected"], indent=1))


if __name__ == "__main__":
    main()
