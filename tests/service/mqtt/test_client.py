"""The client, against both brokers."""

import asyncio

import pytest

from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.service.mqtt.client import BrokerError, Connection, Session, connect
from tests.support.brokers import Client, Mosquitto, Nats, free_port


@pytest.fixture(params=[Mosquitto, Nats])
def settings(request, tmp_path):
    with request.param(tmp_path / "broker") as broker:
        yield MqttSettings(url=broker.url)


def test_a_burst_arrives_whole_whatever_the_sizes_of_its_packets(settings):
    # A packet's length takes one byte more from 128 on, and again from 16,384.
    sizes = [*range(100, 140), 0, *range(16_360, 16_390), 1, 700_000, *range(200)]
    payloads = [bytes([size % 251]) * size for size in sizes]

    async def talk(qos):
        async with connect(settings) as connection:
            await connection.subscribe([f"{qos}/#"])
            with Client(settings.url) as sender:  # It blocks the loop, so they pile up unread.
                for payload in payloads:
                    sent = sender.paho.publish(f"{qos}/é", payload, qos)
                sent.wait_for_publish()
            messages = connection.messages()
            return [await anext(messages) for _ in payloads]

    for qos in (0, 1):
        received = [(m.topic, m.payload, m.retained) for m in asyncio.run(talk(qos))]
        assert received == [(f"{qos}/é", payload, False) for payload in payloads]


def test_only_what_was_not_acknowledged_comes_again(settings):
    async def talk():
        arrivals = asyncio.Queue()
        session = Session("desk", ("will", b"gone"), lambda *each: arrivals.put_nowait(each))
        first, second = (Connection(settings, settings.addresses[0], session) for _ in range(2))
        await first.open()
        await first.subscribe(["in"])
        for payload in (b"1", b"2", b"3"):
            await first.publish("in", payload)
        packets = [(await arrivals.get())[2] for _ in range(3)]
        first.acknowledge(packets[:1])
        await first.publish("elsewhere", b"")
        await first.drain()
        first.abandon()

        await second.open()
        first.acknowledge(packets[1:])  # Too late: these ids were the lost connection's.
        again = {(await arrivals.get())[1].payload for _ in range(2)}
        second.abandon()
        return second.resumed, again

    assert asyncio.run(talk()) == (True, {b"2", b"3"})


def test_the_next_address_is_tried_and_the_last_failure_is_named(settings):
    async def reached(*urls):
        async with connect(MqttSettings(url=urls)) as connection:
            return str(connection.address)

    nobody = f"mqtt://127.0.0.1:{free_port()}"
    assert asyncio.run(reached(nobody, settings.url)) == settings.url
    with pytest.raises(BrokerError, match=f"cannot connect to {nobody}: .*refused"):
        asyncio.run(reached(nobody))
