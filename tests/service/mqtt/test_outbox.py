import pytest
from prometheus_client import CollectorRegistry

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.service.metrics import AreaMetrics, Metrics
from fieldcast.stream.service.mqtt import size_limit
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.mqtt.size_limit import SizeLimit


class Wire:
    """Stands in for a connection, and confirms only when told to."""

    def __init__(self):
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
    return Outbox("a", AreaMetrics(Metrics(registry), AreaStatus(AreaSetup("a"))), SizeLimit())


def put(outbox, topic, *numbers):
    retain = not topic.startswith(("wave", "rejected"))
    outbox.put(Publication(f"fieldcast/a/out/{topic}", b"%d" % n, retain) for n in numbers)


def attached(outbox):
    outbox.detach()
    outbox.attach(wire := Wire())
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


@pytest.mark.parametrize("topic", ["field/pga", "alert/x", "flag/rain/stuck/7", "event"])
def test_the_latest_retained_message_is_sent_again_at_intervals_and_connections(outbox, topic):
    put(outbox, topic, 1, 2)
    put(outbox, "wave/port", 1)
    wire = attached(outbox)
    wire.confirm_all().clear()
    outbox.republish(older_than_s=3600)
    assert wire.confirm_all() == []
    outbox.republish(older_than_s=-1)
    assert wire.confirm_all() == [(topic, 2)]
    assert attached(outbox).confirm_all() == [(topic, 2)]


class LimitedBroker:
    """It hangs up on a payload past its limit, and loses the confirmations that it owed."""

    def __init__(self, outbox, limit):
        self.limit, self.retained, self.hang_ups = limit, {}, 0
        self._outbox, self._arrived = outbox, []
        outbox.attach(self)

    def send(self, topic, payload, _retain, confirmed):
        self._arrived.append((topic.rpartition("/")[2], len(payload), confirmed))

    def publish(self, **sizes):
        """Put fields of these sizes, and give the sizes that are retained once all is sent."""
        topic = "fieldcast/a/out/field/{}".format
        self._outbox.put(Publication(topic(name), bytes(n), True) for name, n in sizes.items())
        while self._arrived:
            arrived, self._arrived = self._arrived, []
            if any(size > self.limit for _, size, _ in arrived):
                self.hang_ups += 1
                self._outbox.detach()
                self._outbox.attach(self)
                continue
            for name, size, confirmed in arrived:
                self.retained[name] = size
                confirmed()
        return {name: size for name, size in self.retained.items() if size}


@pytest.mark.parametrize("limit", [20_000, 128 * 1024, 10**6])
def test_a_limit_is_learned_from_hang_ups_and_what_fits_still_goes(outbox, limit):
    broker, fits = LimitedBroker(outbox, limit), limit // 2
    assert broker.publish(rate=5000, hour=5000) == {"rate": 5000, "hour": 5000}
    assert broker.publish(rate=3 * limit, hour=2 * limit, day=fits) == {"day": fits}
    assert "field/rate" in outbox.problem and "and 1 more; the broker hangs up" in outbox.problem

    broker.hang_ups = 0
    assert broker.publish(rate=limit + 9, hour=4 * limit, day=limit) == {"day": limit}
    assert broker.publish(rate=fits, hour=fits) == {"rate": fits, "hour": fits, "day": limit}
    assert (broker.hang_ups, outbox.problem) == (0, None)


def test_a_limit_that_is_raised_or_lowered_is_followed(outbox, monkeypatch):
    broker = LimitedBroker(outbox, 200_000)
    assert broker.publish(rate=300_000) == {}
    broker.limit = 400_000
    assert broker.publish(rate=300_000) == {}
    later = size_limit.time.monotonic() + 301
    monkeypatch.setattr(size_limit.time, "monotonic", lambda: later)
    assert (broker.publish(rate=300_000), outbox.problem) == ({"rate": 300_000}, None)
    broker.limit = 200_000
    assert broker.publish(rate=250_000, hour=9000) == {"hour": 9000}


def test_connections_lost_for_other_reasons_withhold_nothing(outbox):
    field = Publication("fieldcast/a/out/field/pga", b" " * 500_000 + b"1", True)
    for _ in range(5):
        outbox.put([field])
        attached(outbox)
        assert attached(outbox).confirm_all() == [("field/pga", 1)]
        outbox.detach()
    assert outbox.problem is None


def test_a_broker_that_keeps_restarting_is_not_taken_to_have_a_limit(outbox):
    outbox.put([Publication("fieldcast/a/out/field/pga", b" " * 500_000 + b"1", True)])
    for _ in range(5):
        attached(outbox)
        outbox.detach()
        outbox.limit.on_broker_away()
        assert outbox.limit.safe_bytes > 500_000
    assert (attached(outbox).confirm_all(), outbox.problem) == ([("field/pga", 1)], None)
