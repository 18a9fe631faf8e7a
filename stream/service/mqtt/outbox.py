"""Publications on their way to the broker. It lives on the event loop.

Each product (`field`, `site`, `wave`, ...) has a lane. The lanes take turns, so that a thousand
site messages do not hold up the next map, and alerts pass them all. Little is in flight at a
time, because what is still in a lane can give way to something newer.

A confirmation does not prove that the broker has kept a message, so every retained one is sent
again at each connection, and at intervals.
"""

import logging
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from fieldcast.stream.formats.oversized import packet_bytes, shortened_event, split_ensemble
from fieldcast.stream.formats.topics import Publication, product_of
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.mqtt.client import Connection
from fieldcast.stream.service.mqtt.size_limit import SizeLimit, in_words

_FLIGHT_MESSAGES = 64
_FLIGHT_BYTES = 2 * 2**20
"""With this much sent and not yet confirmed, only urgent products are sent."""
_LANE_MESSAGES = 10_000
_LANE_BYTES = 128 * 2**20
"""Past either limit a lane drops its oldest, unless it keeps only each topic's newest anyway."""
_MOST_FAILURES = 3
"""A publication is dropped once this many connections have ended while it was being sent."""
_NEWEST_WINS = {"field", "site", "forecast", "status"}
_URGENT = ("alert", "status")

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class _Item:
    """A publication, and how far it has got."""

    publication: Publication
    product: str
    since: float | None = None
    confirmed: Callable[[], object] | None = None
    sent: float | None = None
    """When the broker confirmed it, or it was given up, on the monotonic clock."""
    failures: int = 0
    """How often it was the next to be confirmed when a connection ended."""
    is_stand_in: bool = False
    """Whether it goes in place of a retained message that is too large."""

    @property
    def size(self) -> int:
        return packet_bytes(self.publication.topic, self.publication.payload)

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
    def first(self) -> _Item:
        return next(iter(self.items.values()))

    @property
    def overflows(self) -> bool:
        count = len(self.items)
        return count > _LANE_MESSAGES or (count > 1 and self._bytes > _LANE_BYTES)


class Outbox:
    """An area's publications that the broker has yet to confirm, and those that it retains."""

    def __init__(self, area: str, metrics: AreaMetrics, limit: SizeLimit) -> None:
        self.waiting = 0
        self.limit = limit
        self.withheld: dict[str, int] = {}
        """The topics whose latest message is too large to be sent whole, with its size."""
        self.on_confirmed: Callable[[Publication, float], None] = lambda *_: None
        """It is given each confirmed publication, and the time at which that was sent."""
        self._area = area
        self._metrics = metrics
        self._lanes: OrderedDict[str, _Lane] = OrderedDict()
        self._retained: dict[str, _Item] = {}
        self._cleared: set[str] = set()
        """The withheld topics that have been cleared on this connection."""
        self._connection: Connection | None = None
        self._flight: dict[_Item, float] = {}
        self._flight_bytes = 0
        self._on_trial: _Item | None = None
        """The one message in flight whose size is untried, and so to blame for a hang-up."""

    def put(
        self,
        publications: Iterable[Publication],
        since: float | None = None,
        confirmed: Callable[[], object] | None = None,
    ) -> None:
        """`since` is when the oldest message arrived that these are the first to reflect."""
        for publication in publications:
            self._add(_Item(publication, product_of(publication.topic), since, confirmed))
        self._send()

    def retains(self, topic: str) -> bool:
        """Whether this run has a retained message for the topic."""
        return topic in self._retained

    def attach(self, connection: Connection) -> None:
        self._connection = connection
        self._cleared.clear()
        self.limit.on_connection()
        self.repeat(list(self._retained))

    def detach(self) -> None:
        """What the broker has not confirmed goes back to the front of its lane."""
        flight = list(self._flight)
        if self._on_trial:
            self.limit.on_hang_up(self._on_trial.publication.topic, self._on_trial.size)
        elif flight and flight[0].product not in _URGENT:
            # A broker may hang up on a topic that it bars, and would do so for ever.
            flight[0].failures += 1
            if flight[0].failures >= _MOST_FAILURES:
                self._give_up(flight.pop(0))
        for item in reversed(flight):
            self._lanes[item.product].put_back(item)
        self._connection, self._on_trial, self._flight, self._flight_bytes = None, None, {}, 0
        self._count()

    def republish(self, older_than_s: float) -> None:
        """Send again the retained messages that have not been sent for this long."""
        before = time.monotonic() - older_than_s
        self.repeat([topic for topic, it in self._retained.items() if (it.sent or 0) < before])

    def repeat(self, topics: Iterable[str]) -> None:
        """Send these topics' retained messages again, unless they are on their way."""
        for topic in topics:
            if (item := self._retained.get(topic)) is None or item.sent is None:
                continue
            queued = len(self._lanes[item.product].items)
            if item.product in _NEWEST_WINS or queued < _LANE_MESSAGES // 2:
                self._add(replace(item, since=None, confirmed=None, sent=None, failures=0))
            else:  # It waits for the next round, or it might push news out of the lane.
                item.sent = -math.inf
        self._send()

    def on_dropped(self, topic: str, size: int, most_bytes: int, is_held: bool) -> None:
        """The broker has dropped a message of this size. `is_held` if it has an older one."""
        item = self._retained.get(topic)
        if item is None:
            self._metrics.dropped(product_of(topic))
        elif item.size >= size and self._is_last_sent(item):
            self._stand_in(item, most_bytes, clear=is_held)
            self._send()

    @property
    def problem(self) -> str | None:
        if not self.withheld:
            return None
        return f"too large to publish whole: {in_words(self.withheld)}; {self.limit.reason}"

    @property
    def unconfirmed_s(self) -> float:
        """How long the oldest publication has been in flight."""
        now = time.monotonic()
        return now - next(iter(self._flight.values()), now)

    @property
    def untried_bytes(self) -> int | None:
        """The size of a message in flight that is larger than any that the broker has confirmed."""
        return self._on_trial.size if self._on_trial else None

    def _add(self, item: _Item) -> None:
        if item.product not in self._lanes:
            self._lanes[item.product] = _Lane()
        lane = self._lanes[item.product]
        lane.add(item)
        if item.publication.retain:
            self._retained[item.publication.topic] = item
        while item.product not in _NEWEST_WINS and lane.overflows:
            self._give_up(lane.pop())

    def _is_last_sent(self, item: _Item) -> bool:
        """Whether what is sent next will follow it. That is not so while it waits in its lane."""
        return item.sent is not None or item in self._flight

    def _give_up(self, item: _Item) -> None:
        item.sent = time.monotonic()
        self._metrics.dropped(item.product)

    def _send(self) -> None:
        while self._connection and (item := self._next()):
            it = item.publication
            if item.product not in _URGENT:
                if not self.limit.admits(it.topic, item.size):
                    self._cut_down(item)
                    continue
                if self.limit.is_untried(item.size):
                    self._on_trial = item
            if not item.is_stand_in:
                self._cleared.discard(it.topic)
                self.withheld.pop(it.topic, None)
            self._flight[item] = time.monotonic()
            self._flight_bytes += item.size
            self._connection.send(it.topic, it.payload, it.retain, partial(self._confirm, item))
        self._count()

    def _next(self) -> _Item | None:
        for product in _URGENT:
            if (lane := self._lanes.get(product)) and lane.items:
                return lane.pop()
        if len(self._flight) < _FLIGHT_MESSAGES and self._flight_bytes < _FLIGHT_BYTES:
            for product, lane in self._lanes.items():
                if lane.items and not (self._on_trial and self.limit.is_untried(lane.first.size)):
                    self._lanes.move_to_end(product)
                    return lane.pop()
        return None

    def _cut_down(self, item: _Item) -> None:
        """Queue what can be sent of a message that is too large."""
        topic, most_bytes = item.publication.topic, self.limit.safe_bytes
        if parts := split_ensemble(item.publication, most_bytes):
            for part in reversed(parts):
                self._lanes[item.product].put_back(replace(item, publication=part))
            return
        is_news = topic not in self.withheld
        self.withheld[topic] = item.size
        if is_news:
            what = in_words({topic: item.size})
            log.warning("%s: %s is too large to publish: %s", self._area, what, self.limit.reason)
        if item.publication.retain:
            item.sent = time.monotonic()
            self._stand_in(item, most_bytes, clear=topic not in self._cleared)
        else:
            self._give_up(item)

    def _stand_in(self, item: _Item, most_bytes: int, clear: bool) -> None:
        """Shorten an event. Clear any other topic, or an older, calmer map would stay retained."""
        publication = item.publication
        if (shorter := shortened_event(publication, most_bytes)) is None and clear:
            shorter = replace(publication, payload=b"")
            self._cleared.add(publication.topic)
        if shorter:
            self._lanes[item.product].put_back(_Item(shorter, item.product, is_stand_in=True))

    def _confirm(self, item: _Item) -> None:
        if (sent_at := self._flight.pop(item, None)) is None:
            return
        publication = item.publication
        self._flight_bytes -= item.size
        item.sent = time.monotonic()
        self.limit.on_confirmed(item.size)
        if item is self._on_trial:
            self._on_trial = None
        if not item.is_stand_in:
            self.on_confirmed(publication, sent_at)
        if not publication.payload and self._retained.get(publication.topic) is item:
            del self._retained[publication.topic]
        self._metrics.published(item.product, item.since)
        if item.confirmed:
            item.confirmed()
        self._send()

    def _count(self) -> None:
        self.waiting = len(self._flight) + sum(len(lane.items) for lane in self._lanes.values())
