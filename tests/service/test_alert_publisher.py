"""Alerts through restarts and silence."""

from itertools import groupby

from tests.service.tally_area import expect_total, gauge, send, status, tally_service, total
from tests.support.brokers import Client, wait_until

TOPIC = "fieldcast/city/out/alert/flood"


def alerting(folder, url, **rule):
    rules = {"flood": {"quantity": "rain_1h", "threshold": 5, **rule}}
    return tally_service(folder, url, area={"alerts": rules, "recorded_time": True})


def states(client):
    """Each change once. A repeat that differs from its original counts as a change."""
    alerts = [(it["sequence"], it["state"], it["stale"]) for it in client.json(TOPIC)]
    return [alert[1:] for alert, _ in groupby(alerts)]


def test_a_restart_neither_forgets_an_alert_nor_raises_it_anew(tmp_path, broker, client):
    with alerting(tmp_path, broker.url) as service:
        client.publish(*gauge(0, rain_mm=9))
        service.wait_until(lambda: status(client).get("alerts") == {"flood": "active"})
        assert states(client) == [("unknown", True), ("active", False)]

        service.kill()
        service.start()
        assert service.metric("fieldcast_alert_active", alert="flood", severity="warning") == 1
        client.publish(*gauge(1, rain_mm=8))
        service.wait_until(lambda: total(client) == 17)
        client.publish(*gauge(2, rain_mm=0))
        service.wait_until(lambda: len(states(client)) > 2)
        assert states(client)[2:] == [("clear", False)]
        assert {alert["sequence"] for alert in client.json(TOPIC)} == {0, 1, 2}

        assert service.stop() == 0
        del service.config["areas"]["city"]["alerts"]
        service.start()
        wait_until(lambda: client.payloads(TOPIC)[-1] == b"", "the rule's topic to be cleared")


def test_silence_that_falls_while_the_broker_is_away_is_published_later(tmp_path, broker, client):
    with alerting(tmp_path, broker.url, stale_s=3) as service:
        send(client, [0])
        expect_total(service, client, 1)
        broker.stop()
        service.wait_until(lambda: service.metric("fieldcast_alert_stale") == 1)
        service.kill()

        broker.start()
        service.start()
        with Client(broker.url, TOPIC) as newcomer:
            service.wait_until(lambda: [a for a in newcomer.json(TOPIC) if a["sequence"] == 2])
            assert states(newcomer)[-1] == ("unknown", True)


def test_a_broker_that_has_lost_an_alert_or_everything_is_told_again(tmp_path, broker, client):
    with alerting(tmp_path, broker.url) as service:
        client.publish(*gauge(0, rain_mm=9))
        service.wait_until(lambda: ("active", False) in states(client))
        client.publish(TOPIC, client.json(TOPIC)[0], retain=True)  # As if it were rolled back.
        service.wait_until(lambda: states(client)[2:] == [("unknown", True), ("active", False)])
        broker.kill()
        broker.start()
        with Client(broker.url, TOPIC) as newcomer:
            service.wait_until(lambda: states(newcomer))
            assert states(newcomer) == [("active", False)]
        assert "the broker has forgotten our session" in service.log
