"""Faults, each with real processes."""

import io
import resource
import signal
import sqlite3
import threading
from contextlib import closing

import h5py
import psutil
import pytest

from fieldcast.stream.service.storage.snapshots import Snapshots
from tests.service.tally_area import (
    ALL,
    expect_total,
    gauge,
    send,
    snapshots,
    tally_service,
    total,
)
from tests.support.brokers import Client, nats_cluster
from tests.support.needs import missing


def test_kills_in_mid_stream_lose_and_repeat_nothing(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url, state={"snapshot_s": 0.2}) as service:
        for start in range(0, 6000, 2000):
            sender = threading.Thread(target=send, args=(client, range(start, start + 2000)))
            sender.start()
            service.wait_until(lambda start=start: (total(client) or 0) > start)
            service.kill()
            sender.join()
            service.start()
        expect_total(service, client, 6000)


def test_it_outlasts_a_broker_that_is_away(tmp_path, broker, client):
    broker.stop()
    service = tally_service(tmp_path, broker.url, mqtt={"keepalive_s": 1})
    try:
        service.start(ready=False)
        service.wait_until(lambda: b"cannot connect" in service.get("/readyz")[1])
        assert (service.get("/readyz")[0], service.get("/healthz")[0]) == (503, 200)
        broker.start()
        service.wait_until(service.is_ready)
        send(client, range(5))
        expect_total(service, client, 5)

        broker.stop()
        service.wait_until(lambda: not service.is_ready())
        assert service.metric("fieldcast_broker_connected") == 0
        broker.start()
        send(client, range(5, 10))
        expect_total(service, client, 10)

        broker.process.send_signal(signal.SIGSTOP)  # As a cut cable: no answer, and no error.
        service.wait_until(lambda: not service.is_ready())
        broker.process.send_signal(signal.SIGCONT)
        send(client, range(10, 15))
        expect_total(service, client, 15)
        assert "Traceback" not in service.log
    finally:
        service.kill()


def test_it_fails_over_when_a_node_of_a_cluster_is_killed(tmp_path):
    with nats_cluster(tmp_path) as nodes:
        urls = [node.url for node in nodes]
        with tally_service(tmp_path, urls) as service:
            used = service.log.rpartition("connected to ")[2].split()[0]
            victim = nodes[urls.index(used)]
            survivor = next(url for url in urls if url != used)
            with Client(survivor) as client:
                send(client, range(300))
                sender = threading.Thread(target=send, args=(client, range(300, 1500)))
                sender.start()
                victim.kill()
                sender.join()
            service.wait_for_messages(1500, outcome="accepted")

            # NATS may put a passing subscriber's queue on the dead node, so we ask the service.
            def tally():
                data = service.get("/areas/city/rain_1h.nc")[1]
                with h5py.File(io.BytesIO(data)) as file:
                    return file["mean"][0, 0, 0]

            def confirmed_fields():
                return service.metric("fieldcast_publications_total", product="field")

            before = confirmed_fields()
            service.wait_until(lambda: confirmed_fields() > before and tally() >= 1500)
            accepted = service.metric("fieldcast_messages_total", outcome="accepted")
            assert (accepted, tally()) == (1500, 1500)
            assert service.log.rpartition("connected to ")[2].split()[0] != used


def test_a_kill_during_a_snapshot_leaves_the_one_before(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url, state={"snapshot_s": 0.1}) as service:
        send(client, [0])
        service.wait_until(lambda: snapshots(service))
        folder = snapshots(service)[0].parent
        (tmp_path / "hold-snapshot").touch()
        send(client, [1])
        (partial,) = service.wait_until(lambda: list(folder.glob("*.partial")))
        send(client, [2])
        expect_total(service, client, 3)  # The work goes on beside a snapshot.
        service.kill()
        partial.write_bytes(partial.read_bytes()[:-20])
        (tmp_path / "hold-snapshot").unlink()

        service.start()
        send(client, [3])
        expect_total(service, client, 4)
        assert "applying 2 messages" in service.log


def test_damaged_snapshots_and_journals_are_set_aside(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url, state={"retain_h": 1e-9}) as service:
        service.expects_failed_restore = True
        for start in (0, 3):
            send(client, range(start, start + 3))
            expect_total(service, client, start + 3)
            assert service.stop() == 0
            if start:
                data = bytearray(snapshots(service)[-1].read_bytes())
                data[-10] ^= 1
                snapshots(service)[-1].write_bytes(data)
            service.start()
        send(client, [6])
        expect_total(service, client, 7)
        assert "is damaged (its checksum is wrong)" in service.log
        assert "applying 3 messages" in service.log
        assert service.metric("fieldcast_faults_total", part="snapshot") == 1
        assert service.stop() == 0

        journal = tmp_path / "state/areas/city/journal.sqlite"
        journal.write_bytes(b"not a database" * 1000)
        service.start()
        send(client, [7])
        expect_total(service, client, 8)
        assert journal.with_suffix(".damaged").exists()


def test_a_failed_restore_is_a_fault_and_fails_a_test_that_does_not_expect_it(
    tmp_path, broker, client
):
    with tally_service(tmp_path, broker.url) as service:
        send(client, range(3))
        expect_total(service, client, 3)
        assert service.stop() == 0
        store = Snapshots(tmp_path / "state/areas/city")
        state, _ = store.read(snapshots(service)[-1])
        del state["area"]["monitors"]["steady"]
        store.write(state)
        for earlier in snapshots(service)[:-1]:
            earlier.unlink()

        service.start()
        send(client, [3])
        expect_total(service, client, 4)
        assert service.metric("fieldcast_faults_total", part="snapshot") == 1
        with pytest.raises(AssertionError, match="a restore failed"):
            service.stop()
        service.expects_failed_restore = True


def test_the_embedded_broker_is_restarted_after_its_disk_was_full(tmp_path):
    if not hasattr(resource, "prlimit"):
        missing("limiting another process's files needs Linux")
    with (
        tally_service(tmp_path, mqtt={"keepalive_s": 3}) as service,
        Client(service.url, *ALL) as client,
    ):
        send(client, range(5))
        expect_total(service, client, 5)
        children = psutil.Process(service.process.pid).children(recursive=True)
        (nats,) = [child for child in children if child.name() == "nats-server"]
        resource.prlimit(nats.pid, resource.RLIMIT_FSIZE, (0, 0))
        send(client, range(5, 10))
        expect_total(service, client, 10)
        assert "the embedded broker keeps failing" in service.log


def test_a_second_process_is_refused_the_state(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as first:
        second = tally_service(tmp_path, broker.url).start(ready=False)
        assert second.process.wait() == 1
        (line,) = second.log.splitlines()
        assert "areas/city is in use by another process" in line
        send(client, [0])
        expect_total(first, client, 1)
        assert first.metric("fieldcast_broker_connections_total") == 1


def test_a_monitor_that_raises_does_not_stop_the_others(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        for step, station in enumerate(("a", "raises", "raises", "b")):
            client.publish(*gauge(step, station))
        service.wait_until(lambda: (total(client), total(client, "rain_3h")) == (2, 4))
        assert service.metric("fieldcast_faults_total", part="rain") == 2
        assert service.log.count("ZeroDivisionError: a bug") == 1
        assert service.is_ready()


def test_a_message_that_crashes_the_process_is_found_and_left_out(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        (tmp_path / "hold-worker").touch()
        send(client, [0])
        service.wait_until(lambda: service.metric("fieldcast_backlog_age_seconds"))
        for step, station in enumerate(("b", "crashes", "c"), 1):
            client.publish(*gauge(step, station))
        service.wait_until(lambda: service.metric("fieldcast_backlog_messages") == 4)
        service.kill()  # From outside, so the message in hand is not to blame.
        (tmp_path / "hold-worker").unlink()

        for _ in range(2):
            assert service.start(ready=False).process.wait() == -signal.SIGABRT
        service.start()
        expect_total(service, client, 3)
        assert "the last run crashed" in service.log
        client.publish(*gauge(2, "crashes"))  # As the broker does, if it was never acknowledged.
        service.wait_until(lambda: client.json("fieldcast/city/out/rejected")[1:])
        reports = client.json("fieldcast/city/out/rejected")
        assert {report["topic"] for report in reports} == {"fieldcast/city/in/gauge/crashes"}


def test_a_changed_config_restores_where_it_can_and_else_rebuilds(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        send(client, range(3))
        client.publish(*gauge(0, "new"))
        service.wait_for_messages(4)
        assert service.stop() == 0

        (tmp_path / "sites.csv").write_text("id,lat,lon\nschool,57.71,12.0\n")
        area = service.config["areas"]["city"]
        area |= {"sites": "sites.csv", "thresholds": {"rain_1h": [7]}}
        service.start()
        assert "from the journal" not in service.log
        assert service.stop() == 0

        with (tmp_path / "stations.csv").open("a") as stations:
            stations.write("new,57.72,12.02\n")
        area["grid"] = {"nx": 5, "ny": 5}
        service.start()
        assert "grid, stations changed: rebuilding from the journal" in service.log
        expect_total(service, client, 4)  # With the reading that was refused before.


def test_input_that_outruns_the_work_waits_in_the_journal(tmp_path, broker, client):
    with tally_service(tmp_path, broker.url) as service:
        (tmp_path / "hold-worker").touch()
        send(client, range(3000))
        service.wait_until(lambda: service.metric("fieldcast_backlog_messages") == 3000)
        assert service.metric("fieldcast_backlog_age_seconds") > 0
        assert service.is_ready()
        (tmp_path / "hold-worker").unlink()
        expect_total(service, client, 3000)
        assert service.metric("fieldcast_products_duration_seconds_count") < 300
        assert service.metric("fieldcast_backlog_messages") == 0


@pytest.mark.parametrize("held", [False, True], ids=["keeping up", "behind"])
def test_the_journal_stays_within_its_limit_and_drops_nothing(tmp_path, broker, client, held):
    with tally_service(tmp_path, broker.url, state={"journal_mb": 1}) as service:
        client.publish("fieldcast/city/in/station/added", {"lat": 57.71, "lon": 12.0})
        service.wait_for_messages(1)
        if held:
            (tmp_path / "hold-worker").touch()
        send(client, range(400), padding="x" * 20_000)
        if held:
            service.wait_until(lambda: b"state.journal_mb" in service.get("/readyz")[1])
            (tmp_path / "hold-worker").unlink()
        service.wait_until(lambda: total(client) == 400)
        assert service.stop() == 0
        journal = tmp_path / "state/areas/city/journal.sqlite"
        assert journal.stat().st_size < 2.5 * 2**20
        with closing(sqlite3.connect(journal)) as database:
            assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)

        if not held:  # A rebuild still knows the station, whose message has been pruned.
            service.config["areas"]["city"]["grid"] = {"nx": 5, "ny": 5}
            service.start()
            assert service.metric("fieldcast_stations") == 6
