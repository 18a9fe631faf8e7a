"""A real service that meets the limits of its disk and its memory."""

import resource
from functools import partial

import psutil
import pytest

from tests.service.tally_area import ALL, expect_total, gauge, send, status, tally_service, total
from tests.support.brokers import Client, Mosquitto
from tests.support.needs import missing

RULE = {"alerts": {"storm": {"quantity": "rain_1h", "threshold": 5}}, "recorded_time": True}
NO_ROOM = 20_000
"""A limit on the size of files that is past the end of the log, and short of the journal's."""


@pytest.fixture(autouse=True)
def _limits_can_be_set():
    if not hasattr(resource, "prlimit"):
        missing("limiting another process needs Linux")


def limit_files(service, size):
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def send_unstamped(client, station):
    """A depth that nothing but the delivery keeps from counting twice."""
    client.publish(f"fieldcast/city/in/gauge/{station}", {"rain_mm": 1, "interval_s": 60})
    client.flush()


def wait_for_alert(service, client):
    def is_active():
        return [it["state"] for it in client.json("fieldcast/city/out/alert/storm")][-1:] == [
            "active"
        ]

    service.wait_until(is_active, "the alert", 30)


def test_on_a_full_disk_a_storm_raises_its_alert_and_the_broker_keeps_it(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url, area=RULE) as service:
        send(client, range(5))
        expect_total(service, client, 5)
        limit_files(service, NO_ROOM)
        send(client, [5], rain_mm=10)
        wait_for_alert(service, client)
        service.wait_until(lambda: "journal cannot be written" in (status(client)["problem"] or ""))
        assert not service.is_ready()
        assert service.metric("fieldcast_storage_errors_total", store="journal") > 0
        service.kill()

        # It starts on the full disk, and the broker gives it the storm again.
        limit = NO_ROOM, resource.RLIM_INFINITY
        service.options["preexec_fn"] = partial(resource.setrlimit, resource.RLIMIT_FSIZE, limit)
        service.start(ready=False)
        send(client, [6])
        service.wait_until(lambda: total(client) == 16)
        limit_files(service, resource.RLIM_INFINITY)
        service.wait_until(service.is_ready)
        assert "a restart would lose it" not in service.log
        assert service.stop() == 0
        del service.options["preexec_fn"]
        service.start()
        send(client, [7])
        service.wait_until(lambda: total(client) >= 17)
        assert total(client) == 17


def test_a_reconnection_on_a_full_disk_repeats_nothing(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        limit_files(service, NO_ROOM)
        send_unstamped(client, "a")
        service.wait_for_messages(1)
        broker.stop()
        broker.start()
        service.wait_until(lambda: service.metric("fieldcast_broker_connections_total") == 2)
        send_unstamped(client, "b")
        service.wait_until(lambda: (total(client) or 0) >= 2, timeout=30)
        assert service.metric("fieldcast_messages_total") == 2


def test_when_the_brokers_window_is_full_the_alert_wins(tmp_path):
    with (
        Mosquitto(tmp_path / "mosquitto", "max_inflight_messages 20") as broker,
        Client(broker.url, *ALL) as client,
        tally_service(tmp_path, broker.url, area=RULE) as service,
    ):
        limit_files(service, NO_ROOM)
        send(client, range(100))
        send(client, [100], rain_mm=10)
        wait_for_alert(service, client)
        service.wait_until(lambda: "a restart would lose it" in (status(client)["problem"] or ""))
        assert "a restart would lose it" in service.log

        limit_files(service, resource.RLIM_INFINITY)
        service.wait_until(service.is_ready)
        service.kill()
        service.start()
        send(client, [101])
        service.wait_until(lambda: total(client) >= 111)
        assert total(client) == 111


def test_an_oversized_message_is_rejected_under_a_memory_cap(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        send(client, [0])
        expect_total(service, client, 1)
        cap = psutil.Process(service.process.pid).memory_info().data + 40 * 2**20
        resource.prlimit(service.process.pid, resource.RLIMIT_DATA, (cap, cap))
        client.publish("fieldcast/city/in/radar/national", b"x" * (64 * 2**20 + 1))
        send(client, [1])
        expect_total(service, client, 2)
        (report,) = service.wait_until(lambda: client.json("fieldcast/city/out/rejected"))
        assert (report["bytes"], report["start"]) == (64 * 2**20 + 1, "x" * 200)
        assert report["reason"] == "67,108,865 bytes is past the limit of 67,108,864"
        assert service.metric("fieldcast_messages_total", kind="radar", outcome="rejected") == 1
        assert service.metric("fieldcast_journal_bytes") < 2**20

        # One byte less is allowed, and does not fit. It comes again to a run with more memory.
        client.publish("fieldcast/city/in/radar/national", b"x" * 64 * 2**20)
        assert service.process.wait(60) == 1
        assert "out of memory" in service.log.splitlines()[-1]
        service.start()
        send(client, [2])
        expect_total(service, client, 3)
        assert status(client)["messages"]["rejected"] == 2


@pytest.mark.parametrize("thread", ["worker", "disk"])
def test_a_lack_of_memory_ends_the_process_and_blames_no_message(tmp_path, broker, client, thread):
    with tally_service(tmp_path, broker.url, state={"snapshot_s": 0.1}) as service:
        (tmp_path / f"exhaust-{thread}").touch()
        client.publish(*gauge(0, "c"))
        assert service.process.wait(60) == 1
        assert "out of memory" in service.log.splitlines()[-1]
        (tmp_path / f"exhaust-{thread}").unlink()
        service.start()
        expect_total(service, client, 1)
        assert not client.json("fieldcast/city/out/rejected")


def test_a_restart_does_not_clear_an_alert_that_a_full_disk_kept_from_being_stored(
    tmp_path, broker, client
):
    def states():
        return [it["state"] for it in client.json("fieldcast/city/out/alert/storm")]

    with tally_service(tmp_path, broker.url, area=RULE | {"recorded_time": True}) as service:
        send(client, range(5))
        service.wait_until(lambda: status(client).get("alerts") == {"storm": "clear"})
        limit_files(service, NO_ROOM)
        send(client, [5], rain_mm=10)
        wait_for_alert(service, client)
        service.kill()
        service.config["mqtt"]["client_id"] = "another"  # So that the storm does not come again.
        service.start()
        service.wait_until(lambda: total(client) == 5 and states()[-1] != "active", timeout=30)
        assert "clear" not in states()[states().index("active") :]
        send(client, [6])
        service.wait_until(lambda: states()[-1] == "clear", timeout=30)
