from dataclasses import replace

import msgpack
import numpy as np

from fieldcast.stream.formats import inputs
from fieldcast.stream.formats.stations import write_stations
from fieldcast.stream.formats.subscriber import decode_field
from fieldcast.stream.model.observations import GaugeReading
from tests.monitors.rain.showers import rain, setup, stream
from tests.support.brokers import Client
from tests.support.dask_cluster import unused_address
from tests.support.service import Service

MEMBERS, FIELD = "fieldcast/town/out/ensemble/rain_rate", "fieldcast/town/out/field/rain_rate"


def test_an_unreachable_scheduler_costs_the_wet_members_and_nothing_else(tmp_path):
    write_stations(tmp_path / "stations.csv", setup().stations)
    address = unused_address()
    town = {"stations": "stations.csv", "ensemble": {"members": 3}}
    dry = [
        replace(o, rain_mm=0.0) if isinstance(o, GaugeReading) else replace(o, rate=0 * o.rate)
        for o in stream(1)
    ]
    with (
        Service(tmp_path, {"dask": {"scheduler": address}, "areas": {"town": town}}) as service,
        Client(service.url, MEMBERS, FIELD) as client,
    ):
        for observation in [*dry, *stream(2, first=2)]:
            message = inputs.encode("town", observation)
            client.publish(message.topic, message.payload)
        client.flush()
        service.wait_until(lambda: f"scheduler at {address} cannot be reached" in service.log)
        service.wait_until(lambda: client.payloads(MEMBERS))
        assert [len(msgpack.unpackb(m)["members"]) for m in client.payloads(MEMBERS)] == [3]
        live = decode_field(client.payloads(FIELD)[-1]).layers["mean"]
        assert rain(2)[1].mean() < np.mean(live) < 1.3 * rain(2)[0].mean()
        assert service.stop() == 0
        assert "Traceback" not in service.log
