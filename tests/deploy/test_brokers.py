"""The shipped broker and service configs, run for real with loopback addresses."""

import getpass
import os
import signal
import subprocess
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.deploy.shipped import DEPLOY, adapted
from tests.support.brokers import SCRIPTS, Broker, Client, free_port, wait_until
from tests.support.needs import program
from tests.support.service import Service

# It starts like a number, as a generated password may.
PASSWORD = "12e4ab"
SERVICE_ENV = os.environ | {"FIELDCAST_MQTT_PASSWORD": PASSWORD}


def signed_in(url, user, *filters, client_id=b""):
    def prepare(client):
        client.username_pw_set(user, PASSWORD)
        client._client_id = client_id

    return Client(url, *filters, prepare=prepare)


def reading(minutes_ago=0):
    return {"time": (time.time() // 60 - minutes_ago) * 60, "rain_mm": 0.2, "interval_s": 60}


@pytest.fixture
def mosquitto(tmp_path):
    """Started by its start.sh, with users added as the manual says. `inner` is the service's."""
    broker, inner = Broker(tmp_path / "broker"), free_port()
    broker.inner = f"mqtt://127.0.0.1:{inner}"
    passwords = broker.folder / "passwords"
    data = {"/mosquitto/data": broker.folder}
    changes = {
        "listener 1883": f"user {getpass.getuser()}\nlistener {broker.port} 127.0.0.1",
        "listener 1884": f"listener {inner} 127.0.0.1",
        "/mosquitto/config": DEPLOY / "compose/mosquitto",
    }
    broker.config.write_text(adapted("compose/mosquitto/mosquitto.conf", data | changes))
    config = {"/mosquitto/config/mosquitto.conf": broker.config}
    path = f"PATH={Path(program('mosquitto')).parent}:{os.environ['PATH']}"
    script = adapted("compose/mosquitto/start.sh", data | config)
    broker.command = ["env", path, f"FIELDCAST_MQTT_PASSWORD={PASSWORD}", "sh", "-c", script]
    with broker:
        for user in ("harbour", "radar", "desk"):
            subprocess.run(
                [program("mosquitto_passwd"), "-b", passwords, user, PASSWORD], check=True
            )
        broker.process.send_signal(signal.SIGHUP)
        yield broker


def compose_service(folder, mosquitto):
    changes = {
        "mqtt://mosquitto:1884": mosquitto.inner,
        "/var/lib/fieldcast": folder,
        "stations.csv": DEPLOY / "compose/fieldcast/stations.csv",
    }
    config = tomllib.loads(adapted("compose/fieldcast/fieldcast.toml", changes))
    return Service(folder, config, env=SERVICE_ENV)


def test_a_sensor_is_held_to_its_own_topic(mosquitto):
    own = [f"fieldcast/city/in/{kind}/harbour" for kind in ("gauge", "waveform", "peaks", "flow")]
    others = ["in/gauge/park", "in/radar/harbour", "in/event", "in/station/harbour", "out/alert/a"]
    with (
        signed_in(mosquitto.inner, "fieldcast", "#") as service,
        signed_in(mosquitto.url, "desk", "#") as desk,
        signed_in(mosquitto.url, "harbour", "#") as sensor,
    ):
        for topic in [f"fieldcast/city/{rest}" for rest in [*others, "status"]] + own:
            sensor.publish(topic, {})
        sensor.flush()
        desk.publish("fieldcast/city/out/alert/a", {})
        desk.flush()
        service.publish("fieldcast/city/status", {})
        wait_until(lambda: desk.received and service.payloads("fieldcast/city/status"))
        assert [message.topic for message in service.received] == [*own, "fieldcast/city/status"]
        assert [message.topic for message in desk.received] == ["fieldcast/city/status"]
        assert sensor.received == []


def test_the_service_gets_its_own_probe_back(mosquitto):
    with signed_in(mosquitto.inner, "fieldcast", "#") as service:
        topics = ["fieldcast/city/in/probe", "fieldcast/city/status"]
        for topic in topics:
            service.publish(topic, {})
        wait_until(lambda: service.payloads("fieldcast/city/status"))
        assert [message.topic for message in service.received] == topics


def test_a_stranger_cannot_connect(mosquitto):
    answers = []
    stranger = Client(mosquitto.url).paho
    stranger.on_connect = lambda _c, _d, _f, reason, _p: answers.append(str(reason))
    stranger.connect("127.0.0.1", mosquitto.port)
    wait_until(lambda: (stranger.loop(0.1), answers)[1])
    assert answers[0] == "Not authorized"


def test_queued_readings_outlast_a_broker_restart_and_a_clashing_client_id(tmp_path, mosquitto):
    with compose_service(tmp_path, mosquitto) as service:
        assert service.stop() == 0
        with signed_in(mosquitto.url, "harbour", client_id=b"fieldcast-city") as sensor:
            for i in range(2500):
                sensor.publish("fieldcast/city/in/gauge/harbour", reading(2 - i % 3))
            sensor.flush()
        mosquitto.stop()
        mosquitto.start()
        service.start()
        service.wait_for_messages(2500)
        assert service.metric("fieldcast_messages_total", outcome="rejected") == 0
        with signed_in(mosquitto.url, "desk", "fieldcast/city/out/field/rain_1h") as desk:
            wait_until(lambda: desk.received, "a field")


def test_a_pod_takes_readings_through_the_nats_cluster(tmp_path):
    nodes = [Broker(tmp_path / f"nats-{i}") for i in range(3)]
    routes = [f"127.0.0.1:{free_port()}" for _ in nodes]
    with ExitStack() as stack:
        for node, route in zip(nodes, routes, strict=True):
            changes = {f"nats-{i}.nats:6222": other for i, other in enumerate(routes)} | {
                "127.0.0.1:4222": "127.0.0.1:-1",
                "0.0.0.0:8222": f"127.0.0.1:{free_port()}",
                "0.0.0.0:6222": route,
                "0.0.0.0:1883": f"127.0.0.1:{node.port}",
                "/var/lib/fieldcast": node.folder,
            }
            node.config.write_text(adapted("kubernetes/config/nats.conf", changes))
            secrets = [f"{user}_PASSWORD='{PASSWORD}'" for user in ("SERVICE", "SENSORS")]
            name = f"POD_NAME={node.folder.name}"
            node.command = ["env", name, *secrets, SCRIPTS / "nats-server", "-c", node.config]
            stack.enter_context(node)
        changes = {f"mqtt://nats-{i}.nats:1883": node.url for i, node in enumerate(nodes)} | {
            "/var/lib/fieldcast": tmp_path,
            "city.csv": DEPLOY / "kubernetes/config/city.csv",
        }
        config = tomllib.loads(adapted("kubernetes/config/fieldcast-0.toml", changes))
        del config["dask"]
        service = stack.enter_context(Service(tmp_path, config, env=SERVICE_ENV))
        reader = stack.enter_context(signed_in(nodes[1].url, "fieldcast", "fieldcast/city/out/#"))
        sensor = stack.enter_context(signed_in(nodes[2].url, "sensors"))
        sensor.publish("fieldcast/city/out/alert/a", {})
        sensor.publish("fieldcast/city/in/gauge/park", reading())
        wait_until(lambda: reader.payloads("fieldcast/city/out/field/rain_1h"), "a field")
        service.wait_for_messages(1, outcome="accepted")
        assert reader.payloads("fieldcast/city/out/alert/a") == []
