"""TLS, client certificates and passwords, against Mosquitto."""

import asyncio
import os
import subprocess

import pytest

from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.mqtt.client import connect
from tests.service.tally_area import ALL, expect_total, send, tally_service
from tests.support.brokers import Client, Mosquitto
from tests.support.needs import program

SECRET = 'tr0ub4dor "&" $3 ü'


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """An authority, with certificates for the broker and a client; and a stranger's."""
    folder = tmp_path_factory.mktemp("keys")

    def certify(name, *more):
        command = [program("openssl"), "req", "-x509", "-nodes", "-subj", f"/CN={name}", *more]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
        command += ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=critical,CA:FALSE"
    certify("ca", "-addext", "keyUsage=critical,keyCertSign")
    certify("stranger")
    certify("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certify("client", *signed)
    command = [program("mosquitto_passwd"), "-b", "-c", folder / "passwords", "desk", SECRET]
    subprocess.run(command, check=True)
    return folder


@pytest.fixture(scope="module")
def guarded(keys):
    settings = [
        f"cafile {keys}/ca.crt",
        f"certfile {keys}/broker.crt",
        f"keyfile {keys}/broker.key",
    ]
    settings += ["require_certificate true", f"password_file {keys}/passwords"]
    with Mosquitto(keys / "mosquitto", *settings, "allow_anonymous false") as broker:
        yield {
            "url": broker.url.replace("mqtt:", "mqtts:"),
            "username": "desk",
            "ca_file": f"{keys}/ca.crt",
            "cert_file": f"{keys}/client.crt",
            "key_file": f"{keys}/client.key",
        }


def round_trip(settings):
    async def talk():
        async with connect(MqttSettings(**settings)) as connection:
            await connection.subscribe(["echo"])
            await connection.publish("echo", bytes(range(256)) * 4000)
            return (await anext(connection.messages())).payload

    return asyncio.run(talk())


def test_the_service_runs_with_tls_a_certificate_and_a_password(tmp_path, guarded):
    def prepare(paho):
        paho.tls_set(guarded["ca_file"], guarded["cert_file"], guarded["key_file"])
        paho.username_pw_set("desk", SECRET)

    (tmp_path / "password").write_text("a wrong guess\n")
    service = tally_service(tmp_path, mqtt=guarded | {"password_file": "password"})
    try:
        service.start(ready=False)
        service.wait_until(lambda: b"ot authorized" in service.get("/readyz")[1])
        (tmp_path / "password").write_text(SECRET + "\n", encoding="utf-8")
        service.wait_until(service.is_ready)
        with Client(guarded["url"], *ALL, prepare=prepare) as client:
            send(client, range(200))
            expect_total(service, client, 200)
        shown = service.log + service.get("/metrics")[1].decode()
        assert "tr0ub4dor" not in shown and "wrong guess" not in shown
    finally:
        service.kill()


def test_the_password_may_come_from_the_environment(guarded, monkeypatch):
    monkeypatch.setenv("DESK_PASSWORD", SECRET)
    assert round_trip(guarded | {"password_env": "DESK_PASSWORD"}) == bytes(range(256)) * 4000


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ca_file": "{keys}/stranger.crt"}, "certificate verify failed"),
        ({"url": "mqtts://localhost:{port}"}, "Hostname mismatch"),
        ({"cert_file": None, "key_file": None}, "certificate"),
        ({"cert_file": "{keys}/stranger.crt", "key_file": "{keys}/stranger.key"}, "connect"),
        ({"key_file": "{keys}/stranger.key"}, "mqtt.cert_file: .* another certificate's"),
        ({"ca_file": "{keys}/absent"}, "mqtt.ca_file: .*absent: No such file"),
        ({"username": "intruder"}, "ot authorized"),
        ({"password_env": "NO_SUCH_VARIABLE"}, "mqtt.password_env"),
    ],
)
def test_a_refusal_names_its_cause(guarded, keys, monkeypatch, change, cause):
    monkeypatch.setenv("FIELDCAST_MQTT_PASSWORD", SECRET)
    port = guarded["url"].rpartition(":")[2]
    change = {key: value and value.format(keys=keys, port=port) for key, value in change.items()}
    with pytest.raises(BadInput, match=cause) as refusal:
        round_trip(guarded | change)
    assert "tr0ub4dor" not in str(refusal.value)


def test_the_embedded_broker_asks_for_the_configured_password(tmp_path):
    service = tally_service(tmp_path, mqtt={"username": "desk"})
    service.options["env"] = os.environ | {"FIELDCAST_MQTT_PASSWORD": SECRET}
    with service:
        with pytest.raises(BadInput, match="ot authorized"):
            round_trip({"url": service.url})
        with Client(
            service.url, *ALL, prepare=lambda p: p.username_pw_set("desk", SECRET)
        ) as client:
            send(client, [0])
            expect_total(service, client, 1)
        assert (tmp_path / "state/broker/nats.conf").stat().st_mode & 0o077 == 0
