import asyncio

from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.service.mqtt import embedded
from tests.support.brokers import Client, wait_until


def test_on_a_full_disk_the_broker_moves_its_queue_and_goes_on(tmp_path, monkeypatch, caplog):
    has_room = embedded._has_room

    def passes_a_message(url):
        with Client(url, "alert") as client:
            client.publish("alert", b"active")
            return wait_until(lambda: client.payloads("alert"), "the message")

    async def run():
        async with embedded.embedded_broker(MqttSettings(listen="127.0.0.1:0"), tmp_path) as broker:
            monkeypatch.setattr(embedded, "_has_room", lambda at: at != tmp_path and has_room(at))
            await asyncio.to_thread(wait_until, lambda: "its queue is in" in caplog.text, "a move")
            (store,) = caplog.records[-1].args
            await asyncio.to_thread(wait_until, lambda: _is_ready(store), "the broker")
            assert await asyncio.to_thread(passes_a_message, str(broker.address)) == [b"active"]
            assert list(store.glob("jetstream/*"))
        assert not store.exists()

    asyncio.run(run())


def _is_ready(store):
    log = store / "nats.log"
    return log.exists() and "Server is ready" in log.read_text()
