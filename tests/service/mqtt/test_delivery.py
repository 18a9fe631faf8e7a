"""Brokers that limit, refuse or keep too much, against the running service."""

import json
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import pytest

from tests.service.tally_area import ALL, gauge, status, tally_service, total
from tests.support.brokers import Client, Mosquitto, Nats

OUT = "fieldcast/city/out/"
RULES = {"flood": {"quantity": "rain_1h", "threshold": 5}}


def latest(client):
    """What a subscriber holds, by the topic after `out/`."""
    held = {it.topic.removeprefix(OUT): it.payload for it in list(client.received)}
    return {topic: payload for topic, payload in held.items() if payload}


def problem(client):
    return status(client).get("problem") or ""


def nats(folder, **settings):
    broker = Nats(folder)
    broker.config.write_text(json.dumps(json.loads(broker.config.read_text()) | settings))
    return broker


@contextmanager
def relay(broker, hangs_up_on=None, stalls_at=None):
    """The URL of a way to the broker. It may end at some bytes sent, or stall at some received."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            near = self.request
            with suppress(OSError), socket.create_connection(("127.0.0.1", broker.port)) as far:
                sources = [near, far]
                while True:
                    source = select.select(sources, [], [])[0][0]
                    data = source.recv(2**16)
                    if not data or (source is near and hangs_up_on and hangs_up_on in data):
                        return
                    if source is far and stalls_at and stalls_at in data:
                        data, sources = data.partition(stalls_at)[0], [near]
                    (far if source is near else near).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield f"mqtt://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("make_broker", "mqtt", "reason"),
    [
        (lambda at: Mosquitto(at, "message_size_limit 20000"), {}, "the broker drops out/field/"),
        (lambda at: nats(at, max_payload=20000), {}, "the broker hangs up on"),
        (Mosquitto, {"max_message_bytes": 20000}, "mqtt.max_message_bytes is 20,000"),
    ],
    ids=["drops", "hangs up", "setting"],
)
def test_a_field_past_the_limit_is_stated_and_leaves_no_calm_map(
    tmp_path, make_broker, mqtt, reason
):
    # The tally's maps are uniform, so it takes many layers to make one large.
    thresholds = {"rain_1h": list(range(1, 500))}
    area = {"alerts": RULES, "recorded_time": True, "thresholds": thresholds}
    with make_broker(tmp_path / "broker") as broker, Client(broker.url, *ALL) as client:
        client.publish(f"{OUT}field/rain_1h", b"calm", retain=True)
        with tally_service(tmp_path, broker.url, area=area, mqtt=mqtt) as service:
            client.publish(*gauge(0, rain_mm=9))
            service.wait_until(lambda: reason in problem(client))
            service.wait_until(lambda: "field/rain_1h" not in latest(client))
            service.wait_until(lambda: status(client).get("alerts") == {"flood": "active"})
            assert "out/field/rain_1h" in problem(client) and reason in service.log
            assert total(client, "rain_3h") == 9
            assert service.is_ready() and service.metric("fieldcast_oversized_topics") == 1


def test_what_an_unknown_earlier_run_left_is_cleared_unless_it_holds(tmp_path):
    rain = {"quantities": {"rain_1h": {}}}
    valid = {
        "field/rain_rate": b"no reading has replaced it yet",
        "site/Mill%20Lane": rain,
        "flag/rain/stuck/a": {"raised": False},
        "of/a/later/release": {},
    }
    outdated = {
        "field/rain_6h": b"a removed window",
        "field/rain_1h": b"left out of mqtt.fields",
        "field/pga": b"a removed monitor",
        "site/gone": rain,
        "site/school": {"quantities": {"pga": {}}},
        "forecast/weir": {},
        "event": {},
        "alert/gone": {"state": "clear"},
        "flag/rain/stuck/b": {"raised": True},
        "flag/rain/stuck/gone": {"raised": False},
        "flag/flow/spike/a": {"raised": False},
    }
    (tmp_path / "sites.csv").write_text("id,lat,lon\nMill Lane,57.7,12\nschool,57.71,12\n")
    area = {"alerts": RULES, "recorded_time": True, "sites": "sites.csv"}
    mqtt = {"fields": ["rain_rate", "rain_3h"]}
    with Nats(tmp_path / "broker") as broker, Client(broker.url, *ALL) as client:
        for topic, payload in (valid | outdated).items():
            client.publish(OUT + topic, payload, retain=True)
        client.publish("fieldcast/coast/out/alert/gone", {}, retain=True)
        with tally_service(tmp_path, broker.url, area=area, mqtt=mqtt) as service:
            client.publish(*gauge(0, rain_mm=9))
            service.wait_until(lambda: status(client).get("alerts") == {"flood": "active"})
            service.wait_until(lambda: not latest(client).keys() & outdated.keys())
            assert service.stop() == 0
        others = "fieldcast/coast/out/alert/gone", "fieldcast/city/status"
        assert latest(client).keys() == {*valid, *others, "alert/flood", "field/rain_3h"}


def test_a_refused_filter_is_stated_and_stops_nothing_else(tmp_path):
    denied = {"subscribe": {"deny": ["v3.>", "fieldcast.*.out", "fieldcast.*.out.>"]}}
    users = [{"user": "open"}, {"user": "service", "permissions": denied}]
    users = [user | {"password": "word"} for user in users]
    (tmp_path / "password").write_text("word")
    mqtt = {"username": "service", "password_file": "password"}
    depth = {"measure": "depth", "value": "rain", "unit": "mm", "interval_s": 900}
    devices = [{"topic": "v3/+/devices/+/up", "preset": "things_stack", **depth}]
    area = {"alerts": RULES, "recorded_time": True, "devices": devices}
    with (
        nats(tmp_path / "broker", authorization={"users": users}, no_auth_user="open") as broker,
        Client(broker.url, *ALL) as client,
        tally_service(tmp_path, broker.url, area=area, mqtt=mqtt) as service,
    ):
        client.publish(*gauge(0, rain_mm=9))
        service.wait_until(lambda: status(client).get("alerts") == {"flood": "active"})
        assert problem(client) == "the broker refuses a subscription to v3/+/devices/+/up"
        assert service.metric("fieldcast_refused_filters") == 1
        assert "does not let us read fieldcast/city/out/#" in service.log


def test_a_filter_that_the_broker_hangs_up_on_is_left_out(tmp_path):
    depth = {"measure": "depth", "value": "rain", "unit": "mm", "interval_s": 900}
    devices = [{"topic": "v3/+/devices/+/up", "preset": "things_stack", **depth}]
    area = {"alerts": RULES, "recorded_time": True, "devices": devices}
    with (
        Mosquitto(tmp_path / "broker") as broker,
        Client(broker.url, *ALL) as client,
        relay(broker, hangs_up_on=b"v3/+/devices/+/up\x01") as url,
        tally_service(tmp_path, url, area=area) as service,
    ):
        client.publish(*gauge(0, rain_mm=9))
        service.wait_until(lambda: status(client).get("alerts") == {"flood": "active"})
        assert problem(client) == "the broker refuses a subscription to v3/+/devices/+/up"


def test_with_every_filter_refused_subscribers_are_still_told(tmp_path):
    denied = {"subscribe": {"deny": "fieldcast.>"}}
    users = [{"user": "open"}, {"user": "service", "permissions": denied}]
    users = [user | {"password": "word"} for user in users]
    (tmp_path / "password").write_text("word")
    mqtt = {"username": "service", "password_file": "password"}
    with (
        nats(tmp_path / "broker", authorization={"users": users}, no_auth_user="open") as broker,
        Client(broker.url, *ALL) as client,
    ):
        service = tally_service(tmp_path, broker.url, area={"alerts": RULES}, mqtt=mqtt)
        try:
            service.start(ready=False)
            service.wait_until(lambda: "subscription to fieldcast/city/in/#" in problem(client))
            service.wait_until(lambda: "alert/flood" in latest(client))
            assert json.loads(latest(client)["alert/flood"])["state"] == "unknown"
            assert not service.is_ready()
            assert service.stop() == 0
        finally:
            service.kill()


def test_alerts_do_not_wait_for_retained_maps_to_be_read_back(tmp_path):
    with Mosquitto(tmp_path / "broker") as broker, Client(broker.url, *ALL) as client:
        client.publish(f"{OUT}field/rain_1h", b"a map on a slow link", retain=True)
        client.flush()
        with (
            relay(broker, stalls_at=b"a map on a slow link") as url,
            tally_service(tmp_path, url, area={"alerts": RULES}) as service,
        ):
            service.wait_until(lambda: "alert/flood" in latest(client))
            assert "trying again" not in service.log


def test_a_limit_is_learned_while_another_node_is_down(tmp_path):
    area = {"recorded_time": True, "thresholds": {"rain_1h": list(range(1, 500))}}
    with (
        nats(tmp_path / "broker", max_payload=20000) as broker,
        Client(broker.url, *ALL) as client,
        socket.socket() as down,
    ):
        down.bind(("127.0.0.1", 0))
        urls = [broker.url, f"mqtt://127.0.0.1:{down.getsockname()[1]}"]
        with tally_service(tmp_path, urls, area=area) as service:
            client.publish(*gauge(0, rain_mm=9))
            service.wait_until(lambda: "the broker hangs up on" in problem(client), timeout=20)
            assert service.metric("fieldcast_broker_connections_total") == 4
