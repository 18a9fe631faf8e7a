"""The service from outside, when nothing goes wrong but its input."""

import os
import signal

import psutil

from tests.service.tally_area import (
    ALL,
    expect_total,
    fields,
    gauge,
    radar,
    send,
    snapshots,
    status,
    tally_service,
    total,
)
from tests.support.brokers import Client, free_port, is_listening, wait_until


def test_areas_share_nothing_and_each_has_a_status_with_a_last_will(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url, areas=("city", "hills")) as service:
        send(client, range(3))
        send(client, range(5), area="hills")
        expect_total(service, client, 3)
        expect_total(service, client, 5, area="hills")
        assert service.metric("fieldcast_messages_total", area="hills", kind="gauge") == 5
        assert service.metric("fieldcast_stations_alive", area="city") == 1
        assert service.metric("fieldcast_stations", area="city") == 5
        assert service.metric("fieldcast_broker_connected") == 2
        assert service.metric("fieldcast_publish_latency_seconds_count", product="field") >= 4
        assert (status(client)["state"], status(client)["problem"]) == ("online", None)
    offline = {"v": 1, "state": "offline"}
    wait_until(lambda: status(client) == status(client, "hills") == offline, "the last wills")
    with Client(broker.url, *ALL) as newcomer:
        wait_until(lambda: status(newcomer) and total(newcomer), "retained messages")
        assert (status(newcomer), total(newcomer)) == (offline, 3)


def test_sigterm_stops_cleanly_and_the_next_run_needs_no_journal(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        send(client, range(4))
        expect_total(service, client, 4)
        assert service.stop() == 0
        assert "WARNING" not in service.log and "ERROR" not in service.log
        wait_until(lambda: status(client)["state"] == "offline", "the status")
        assert len(snapshots(service)) == 1
        before = max(field.seq for field in fields(client))

        send(client, range(4, 6))  # The broker keeps these for us.
        client.received.clear()
        service.start()
        expect_total(service, client, 6)
        assert "from the journal" not in service.log
        assert min(field.seq for field in fields(client)) > before


def test_bad_messages_are_counted_and_reported_once(tmp_path, broker, client):
    bad = {
        "fieldcast/city/in/gauge/a": b"\xff\x00 not JSON",
        "fieldcast/city/in/gauge/nobody": gauge(0)[1],
        "fieldcast/city/in/sender's own words": b"{}",
        "fieldcast/city/in/gauge/b": gauge(10**9)[1],
        "fieldcast/city/in/radar/r": b"\x89HDF\r\n\x1a\n" + bytes(500),
    }
    with tally_service(tmp_path, broker.url) as service:
        for message in (gauge(0), *bad.items(), gauge(0), gauge(1)):
            client.publish(*message)
        expect_total(service, client, 2)
        wait_until(lambda: len(client.json("fieldcast/city/out/rejected")) == 5, "rejections")
        reports = client.json("fieldcast/city/out/rejected")
        assert [report["topic"] for report in reports] == list(bad)
        causes = "JSON", "unknown station", "unknown topic", "future", "damaged"
        assert all(cause in each["reason"] for cause, each in zip(causes, reports, strict=True))
        assert service.metric("fieldcast_messages_total", outcome="rejected") == 5
        assert service.metric("fieldcast_messages_total", outcome="duplicate") == 1
        assert service.metric("fieldcast_messages_total", kind="unknown") == 1
        assert b"own words" not in service.get("/metrics")[1]

        children = psutil.Process(service.process.pid).children()
        service.kill()
        wait_until(lambda: not any(map(is_alive, children)), "its children to end")
        service.start()
        send(client, [2])
        expect_total(service, client, 3)
        assert status(client)["messages"]["rejected"] == 5
        assert len(client.json("fieldcast/city/out/rejected")) == 5


def test_a_slow_ensemble_does_not_hold_up_the_field(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        (tmp_path / "hold-deferred").touch()
        client.publish(*radar(1))
        service.wait_until(lambda: total(client) == 1000)
        send(client, [1])
        service.wait_until(lambda: total(client) == 1001)
        assert client.payloads("fieldcast/city/out/ensemble/#") == []

        (tmp_path / "hold-deferred").unlink()
        service.wait_until(lambda: fields(client)[-1].layers["std"][0, 0] == 1, "it to be heard")
        wait_until(lambda: client.payloads("fieldcast/city/out/ensemble/rain_rate"), "the ensemble")


def test_a_watched_folder_gives_each_whole_file_once(tmp_path, broker, client):
    folder = tmp_path / "radar"
    folder.mkdir()
    (folder / "1").write_bytes(radar(1)[1])
    (folder / "2.part").write_bytes(radar(2)[1])
    (folder / "3").write_bytes(radar(3)[1][:50])
    with tally_service(tmp_path, broker.url, area={"radar": {"folder": "radar"}}) as service:
        service.wait_for_messages(2, kind="radar")
        (folder / "3").write_bytes(radar(3)[1])
        service.wait_until(lambda: total(client) == 2000)
        assert service.stop() == 0

        (folder / "2.part").rename(folder / "2")
        service.start()
        service.wait_until(lambda: status(client).get("messages", {}).get("accepted") == 3)
        assert status(client)["messages"] == {
            "accepted": 3,
            "duplicate": 0,
            "late": 0,
            "rejected": 1,
        }


def test_the_embedded_broker_keeps_its_address_and_dies_with_the_service(tmp_path):
    with tally_service(tmp_path) as service:
        url = service.url
        assert (tmp_path / "state/broker/url").read_text() == url + "\n"
        family = psutil.Process(service.process.pid).children(recursive=True)
        sockets = [
            s for p in (psutil.Process(service.process.pid), *family) for s in p.net_connections()
        ]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}

        with Client(url, *ALL) as client:
            send(client, range(3))
            client.publish(*gauge(3, padding="x" * 3_000_000))  # NATS's own limit is 1 MB.
            expect_total(service, client, 4)
            service.kill()
            wait_until(lambda: not any(map(is_alive, family)), "the broker to end")

            assert service.start().url == url
            send(client, [4])
            expect_total(service, client, 5)

            children = psutil.Process(service.process.pid).children(recursive=True)
            (nats,) = [child for child in children if child.name() == "nats-server"]
            os.kill(nats.pid, signal.SIGKILL)
            service.wait_until(lambda: service.metric("fieldcast_broker_connections_total") == 2)
            send(client, [5])
            expect_total(service, client, 6)
        assert service.stop() == 0
        assert not is_listening(int(url.rpartition(":")[2]))


def test_areas_are_divided_among_processes_and_handed_over(tmp_path, broker, client):
    both = {"areas": ("city", "hills")}
    with tally_service(tmp_path / "one", broker.url, "--area", "city", **both) as giver:
        port = free_port()
        beside = tally_service(
            giver.folder, broker.url, "--area", "hills", "--listen", f"127.0.0.1:{port}", **both
        )
        beside.page = f"http://127.0.0.1:{port}"
        with beside:
            send(client, range(10))
            send(client, range(2), area="hills")
            expect_total(giver, client, 10)
            expect_total(beside, client, 2, area="hills")
            assert giver.metric("fieldcast_ready") == beside.metric("fieldcast_ready") == 1
        assert giver.stop() == 0

    send(client, range(5, 20))
    (tmp_path / "two/state/areas").mkdir(parents=True)
    (tmp_path / "one/state/areas/city").rename(tmp_path / "two/state/areas/city")
    with tally_service(tmp_path / "two", broker.url) as taker:
        expect_total(taker, client, 20)
        assert "rebuilding" not in taker.log


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
