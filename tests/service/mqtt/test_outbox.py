import pytest
from prometheus_client import CollectorRegistry

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.service.metrics import AreaMetrics, Metrics
from fieldcast.stream.service.mqtt.outbox import Outbox


class Wire:
    """Stands in for a connection, and confirms only when told to."""

    def __init__(self, resumed=True):
        self.resumed = resumed
        self.sent, self._confirmations = [], []

    def send(self, topic, payload, _retain, confirmed):
        self.sent.append((topic.removeprefix("fieldcast/a/out/"), int(payload)))
        self._confirmations.append(confirmed)

    def confirm_all(self):
        while self._confirmations:
            self._confirmations.pop(0)()
        return self.sent


@pytest.fixture
def registry():
    return CollectorRegistry()


@pytest.fixture
def outbox(registry):
    return Outbox(AreaMetrics(Metrics(registry), AreaStatus(AreaSetup("a"))))


def put(outbox, topic, *numbers):
    retain = not topic.startswith(("wave", "rejected"))
    outbox.put(Publication(f"fieldcast/a/out/{topic}", b"%d" % n, retain) for n in numbers)


def attached(outbox, resumed=True):
    outbox.detach()
    outbox.attach(wire := Wire(resumed))
    return wire


@pytest.mark.parametrize("topic", ["field/pga", "site/school", "forecast/weir"])
def test_a_newer_estimate_replaces_one_that_is_unsent(outbox, topic):
    put(outbox, topic, 1, 2, 3)
    assert attached(outbox).confirm_all() == [(topic, 3)]


@pytest.mark.parametrize(
    "topic", ["wave/port", "flag/rain/stuck/7", "alert/x", "event", "rejected"]
)
def test_a_sequence_keeps_its_order_over_a_lost_connection(outbox, topic):
    attached(outbox)
    put(outbox, topic, *range(100))
    assert attached(outbox).confirm_all() == [(topic, n) for n in range(100)]
    assert outbox.waiting == 0


def test_an_unconfirmed_field_does_not_come_back_over_a_newer_one(outbox):
    attached(outbox)
    put(outbox, "field/pga", 1, 2)
    assert attached(outbox).confirm_all() == [("field/pga", 2)]


def test_a_publication_that_the_broker_keeps_hanging_up_on_is_given_up(outbox):
    put(outbox, "ensemble/rain_rate", 1, 2)
    for _ in range(3):
        assert attached(outbox).sent[0] == ("ensemble/rain_rate", 1)
    assert attached(outbox).confirm_all() == [("ensemble/rain_rate", 2)]


def test_alerts_and_fields_do_not_wait_behind_many_sites(outbox):
    wire = attached(outbox)
    for site in range(500):
        put(outbox, f"site/{site}", 0)
    put(outbox, "field/pga", 1)
    put(outbox, "alert/x", 1)
    assert wire.sent[64:] == [("alert/x", 1)]
    assert ("field/pga", 1) in wire.confirm_all()[65:67]


def test_a_flood_of_rejections_loses_only_its_own_oldest(outbox, registry):
    put(outbox, "event", 1)
    put(outbox, "rejected", *range(10_005))
    assert attached(outbox).confirm_all()[:2] == [("event", 1), ("rejected", 5)]
    labels = {"area": "a", "product": "rejected"}
    assert registry.get_sample_value("fieldcast_dropped_products_total", labels) == 5


def test_fields_are_republished_but_alerts_only_to_a_broker_that_forgot(outbox):
    for topic in ("field/pga", "alert/x", "wave/port"):
        put(outbox, topic, 1)
    wire = attached(outbox)
    wire.confirm_all().clear()
    outbox.republish(older_than_s=3600)
    assert wire.confirm_all() == []
    outbox.republish(older_than_s=-1)
    assert wire.confirm_all() == [("field/pga", 1)]
    assert attached(outbox).confirm_all() == [("field/pga", 1)]
    assert attached(outbox, resumed=False).confirm_all() == [("alert/x", 1), ("field/pga", 1)]
