"""Publications on their way to the broker. It lives on the event loop.

Each product (`field`, `site`, `wave`, ...) has a lane. The lanes take turns, so that a thousand
site messages do not hold up the next map, and alerts pass them all. Little is in flight at a
time, because what is still in a lane can give way to something newer.
"""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.mqtt.client import Connection

_FLIGHT_MESSAGES = 64
_FLIGHT_BYTES = 2 * 2**20
"""With this much sent and not yet confirmed, only urgent products are sent."""
_LANE_MESSAGES = 10_000
_LANE_BYTES = 128 * 2**20
"""Past either limit a lane drops its oldest, unless it keeps only each topic's newest anyway."""
_MOST_FAILURES = 3
"""A publication is dropped once this many connections have ended while it was being sent."""
_NEWEST_WINS = {"field", "site", "forecast", "status"}
_URGENT = {"alert", "status"}


@dataclass(slots=True, eq=False)
class _Item:
    """A publication, and how far it has got."""

    publication: Publication
    product: str
    since: float | None = None
    confirmed: Callable[[], object] | None = None
    sent: float | None = None
    """When the broker confirmed it, on the monotonic clock."""
    failures: int = 0
    """How often it was the next to be confirmed when a connection ended."""

    @property
    def size(self) -> int:
        return len(self.publication.payload)

    @property
    def key(self) -> object:
        return self.publication.topic if self.product in _NEWEST_WINS else self


class _Lane:
    """The queue of one kind of product."""

    def __init__(self) -> None:
        self.items: OrderedDict[object, _Item] = OrderedDict()
        self._bytes = 0

    def add(self, item: _Item) -> None:
        """An item that replaces another takes over its place, and its wait so far."""
        if older := self.items.get(item.key):
            item.since = older.since or item.since
            self._bytes -= older.size
        self.items[item.key] = item
        self._bytes += item.size

    def put_back(self, item: _Item) -> None:
        if item.key not in self.items:
            self.add(item)
            self.items.move_to_end(item.key, last=False)

    def pop(self) -> _Item:
        _, item = self.items.popitem(last=False)
        self._bytes -= item.size
        return item

    @property
    def overflows(self) -> bool:
        count = len(self.items)
        return count > _LANE_MESSAGES or (count > 1 and self._bytes > _LANE_BYTES)


class Outbox:
    """An area's publications that the broker has yet to confirm, and those that it retains."""

    def __init__(self, metrics: AreaMetrics) -> None:
        self.waiting = 0
        self._metrics = metrics
        self._lanes: OrderedDict[str, _Lane] = OrderedDict()
        self._retained: dict[str, _Item] = {}
        self._connection: Connection | None = None
        self._flight: dict[_Item, float] = {}
        self._flight_bytes = 0

    def put(
        self,
        publications: Iterable[Publication],
        since: float | None = None,
        confirmed: Callable[[], object] | None = None,
    ) -> None:
        """`since` is when the oldest message arrived that these are the first to reflect."""
        for publication in publications:
            self._add(_Item(publication, _product(publication.topic), since, confirmed))
        self._send()

    def remember(self, publication: Publication) -> None:
        """Note what an earlier run left retained, to send it only to a broker that has lost it."""
        item = _Item(publication, _product(publication.topic), sent=time.monotonic())
        self._retained.setdefault(publication.topic, item)

    def attach(self, connection: Connection) -> None:
        self._connection = connection
        for item in list(self._retained.values()):
            if item.sent is not None and (item.product in _NEWEST_WINS or not connection.resumed):
                self._repeat(item)
        self._send()

    def detach(self) -> None:
        """What the broker has not confirmed goes back to the front of its lane."""
        flight = list(self._flight)
        if flight and flight[0].product not in _URGENT:
            # A broker hangs up on what is too large for it, and would do so for ever.
            flight[0].failures += 1
            if flight[0].failures >= _MOST_FAILURES:
                self._metrics.dropped(flight.pop(0).product)
        for item in reversed(flight):
            self._lanes[item.product].put_back(item)
        self._connection, self._flight, self._flight_bytes = None, {}, 0
        self._count()

    def republish(self, older_than_s: float) -> None:
        """Send retained products again: a cluster with a node down may not give them out."""
        before = time.monotonic() - older_than_s
        for item in list(self._retained.values()):
            if item.product in _NEWEST_WINS and item.sent is not None and item.sent < before:
                self._repeat(item)
        self._send()

    @property
    def unconfirmed_s(self) -> float:
        """How long the oldest publication has been in flight."""
        now = time.monotonic()
        return now - next(iter(self._flight.values()), now)

    @property
    def largest_in_flight(self) -> int:
        return max((item.size for item in self._flight), default=0)

    def _repeat(self, item: _Item) -> None:
        self._add(replace(item, since=None, confirmed=None, sent=None, failures=0))

    def _add(self, item: _Item) -> None:
        if item.product not in self._lanes:
            self._lanes[item.product] = _Lane()
        lane = self._lanes[item.product]
        lane.add(item)
        if item.publication.retain:
            self._retained[item.publication.topic] = item
        while item.product not in _NEWEST_WINS and lane.overflows:
            lane.pop()
            self._metrics.dropped(item.product)

    def _send(self) -> None:
        while self._connection and (item := self._next()):
            self._flight[item] = time.monotonic()
            self._flight_bytes += item.size
            it = item.publication
            self._connection.send(it.topic, it.payload, it.retain, partial(self._confirm, item))
        self._count()

    def _next(self) -> _Item | None:
        for product in _URGENT:
            if (lane := self._lanes.get(product)) and lane.items:
                return lane.pop()
        if len(self._flight) < _FLIGHT_MESSAGES and self._flight_bytes < _FLIGHT_BYTES:
            for product, lane in self._lanes.items():
                if lane.items:
                    self._lanes.move_to_end(product)
                    return lane.pop()
        return None

    def _confirm(self, item: _Item) -> None:
        if self._flight.pop(item, None) is None:
            return
        self._flight_bytes -= item.size
        item.sent = time.monotonic()
        self._metrics.published(item.product, item.since)
        if item.confirmed:
            item.confirmed()
        self._send()

    def _count(self) -> None:
        self.waiting = len(self._flight) + sum(len(lane.items) for lane in self._lanes.values())


def _product(topic: str) -> str:
    """The level after `fieldcast/<area>/out/`, or `status`."""
    return topic.split("/", 4)[:4][-1]
