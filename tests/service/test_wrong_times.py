"""Wrong clocks and old data, as the service meets them."""

import json
import time

import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import GaugeReading, Message
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.service.storage.export import JournalExport
from fieldcast.stream.service.storage.journal import Journal
from tests.service.tally_area import status
from tests.support.broken_network import Desk
from tests.support.service import Service

HOUR, NOW = 3600, 1_800_000_000
RULE = {"quantity": "rain_1h", "threshold": 20, "site": "a"}
SETUP = AreaSetup(
    "city",
    AreaSettings.model_validate({"alerts": {"flood": RULE}}),
    [Station(name, 52 + n / 40, 5) for n, name in enumerate("abc")],
    [Site("a", 52, 5)],
)


def message(name, stamp, mm, received):
    body = {"rain_mm": mm, "interval_s": 300} | ({} if stamp is None else {"time": stamp})
    return Message(f"fieldcast/city/in/gauge/{name}", json.dumps(body).encode(), received)


def rain(mm, start, end, host_error=0, fast=()):
    """The senders in `fast` are an hour ahead."""
    return [
        message(name, time + HOUR * (name in fast), mm, time + host_error)
        for time in range(start + 300, end + 1, 300)
        for name in "abc"
    ]


def show(desk, messages):
    """(mm in the hour, the alert's state) after these."""
    for each in messages:
        desk.area.apply(each)
    desk.restart()
    desk.publish(messages[-1].received)
    total = pytest.approx(desk.totals["rain_1h"].mean[0], abs=1)
    return total, desk.alerts.current()[0].state


@pytest.mark.parametrize("host_error", [-900, -HOUR, -24 * HOUR, 600 - NOW + HOUR])
def test_readings_that_a_slow_host_refused_count_once_its_clock_is_set(host_error):
    desk = Desk(SETUP)
    assert show(desk, rain(0, NOW - 3 * HOUR, NOW - HOUR)) == (0, "clear")
    assert show(desk, rain(5, NOW - HOUR, NOW - 300, host_error)) == (0, "unknown")
    assert show(desk, rain(5, NOW - 300, NOW)) == (60, "active")


def test_a_fast_sender_s_readings_never_count_and_are_not_kept_for_long():
    desk = Desk(SETUP)
    wet = [each for each in rain(5, NOW - 4 * HOUR, NOW - HOUR, fast="a") if "/a" in each.topic]
    dry = [each for each in rain(0, NOW - 4 * HOUR, NOW - HOUR) if "/a" not in each.topic]
    assert show(desk, sorted(wet + dry, key=lambda each: each.received)) == (0, "clear")
    assert len(desk.area.future.save()["waiting"]) <= 3
    assert show(desk, rain(0, NOW - HOUR, NOW - 1800)) == (0, "clear")


def test_export_dates_readings_as_the_service_did(tmp_path):
    queued = [message("a", None, mm, NOW + 600 + n / 1000) for n, mm in enumerate((1, 2))]
    journal = Journal(tmp_path, 2**20)
    journal.append([*rain(5, NOW - 600, NOW - 300, -HOUR), *rain(0, NOW - 300, NOW), *queued])
    journal.close()
    export = JournalExport(SETUP, tmp_path, 0, 2e9)
    found = sorted((each for each in export if each.station == "a"), key=lambda it: it.time)
    expected = {NOW - 300: 5, NOW: 0, NOW + 300: 1, NOW + 600: 2}
    assert found == [GaugeReading("a", time, mm, 300) for time, mm in expected.items()]
    assert export.unreadable == 0


@pytest.mark.parametrize(("recorded_time", "state"), [(False, "unknown"), (True, "clear")])
def test_the_status_and_the_page_say_how_old_the_data_are(
    tmp_path, broker, client, recorded_time, state
):
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,52,5\n")
    area = {"stations": "stations.csv", "sites": "stations.csv", "alerts": {"flood": RULE}}
    config = {"mqtt": {"url": broker.url, "republish_s": 0.5}}
    config["areas"] = {"city": area | {"recorded_time": recorded_time}}
    end = int(time.time()) - 24 * HOUR
    with Service(tmp_path, config) as service:
        for stamp in range(end - HOUR, end + 1, 300):
            client.publish("fieldcast/city/in/gauge/a", message("a", stamp, 0, 0).payload)

        def age_s():
            return status(client).get("data", {}).get("rain", {}).get("age_s", 1e9)

        service.wait_until(lambda: age_s() < 24 * HOUR + 200)
        service.wait_until(lambda: status(client)["alerts"] == {"flood": state})
        assert age_s() >= 24 * HOUR and status(client)["recorded_time"] is recorded_time
        (page,) = json.loads(service.get("/page/overview")[1])["areas"]
    assert page["monitors"]["rain"]["stale"] is not recorded_time
    assert page["monitors"]["rain"]["old_s"] == (
        None if recorded_time else pytest.approx(24 * HOUR, abs=200)
    )


def test_repeats_that_come_an_hour_late_do_not_vouch_for_a_slow_host():
    desk, storm = Desk(SETUP), rain(5, NOW - 2 * HOUR, NOW, -HOUR)
    show(desk, rain(0, NOW - 4 * HOUR, NOW - 2 * HOUR))
    repeats = [message(name, NOW - HOUR, 0, NOW - HOUR) for name in "abc"]
    for each in [*storm, *repeats]:
        desk.area.apply(each)
    assert desk.area.future.blames_host


def test_a_sender_that_is_as_slow_as_the_host_does_not_wipe_the_totals():
    desk = Desk(SETUP)
    show(desk, rain(1, NOW - 6 * HOUR, NOW - 2 * HOUR))
    for each in rain(0, NOW - 2 * HOUR, NOW - 300, -24 * HOUR):
        is_slow = each.topic.endswith("/c")
        desk.area.apply(message("c", each.received, 0, each.received) if is_slow else each)
    show(desk, rain(0, NOW - 300, NOW))
    assert desk.totals["rain_24h"].mean[0] == pytest.approx(48, abs=1)


def test_slow_senders_do_not_vouch_for_a_slow_host():
    desk = Desk(SETUP)
    show(desk, rain(0, NOW - 3 * HOUR, NOW - HOUR))
    slow = [message(name, 600, 0, NOW - HOUR) for name in "bc"]
    assert show(desk, [*slow, message("a", NOW, 30, NOW - HOUR)]) == (0, "unknown")
