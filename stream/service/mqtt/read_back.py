"""Reads an area's own outputs back from the broker, to learn what subscribers really get.

That shows two things which no confirmation does: the retained topics that earlier runs left, and
the messages that the broker confirms and then drops for their size.

It listens at the start of each connection, and again when a message is larger than any that has
come back. It uses the area's one connection, because a broker that names clients after their
user would end our session to admit a second.
"""

import logging
import math
import time
from typing import NamedTuple

from fieldcast.stream.config.mqtt import SMALL_MESSAGE_BYTES
from fieldcast.stream.formats.oversized import packet_bytes
from fieldcast.stream.formats.topics import Publication, output_topic, product_of, status_topic
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.mqtt.client import Connection
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.mqtt.size_limit import in_words, likely_to_pass
from fieldcast.stream.service.mqtt.subscriptions import Subscriptions
from fieldcast.stream.service.outdated import Outdated

_RETURN_S = 2.0
"""How long a confirmed message may take to come back, beside one more round trip."""

log = logging.getLogger(__name__)


class _Awaited(NamedTuple):
    """A confirmed message that is larger than any that has come back."""

    size: int
    retain: bool
    due: float
    """When it should be back. Never, if it was sent while we were not listening."""


class ReadBack:
    """Clears outdated retained topics, and finds dropped messages. It lives on the event loop."""

    def __init__(
        self,
        area: str,
        outbox: Outbox,
        subscriptions: Subscriptions,
        outdated: Outdated,
        pause_s: float,
    ) -> None:
        self.dropped: dict[str, int] = {}
        """The topics whose messages the broker drops, with their sizes."""
        self.has_caught_up = False
        """Whether the outbox has been given all that the recovered area has to publish."""
        self._area = area
        self._outputs, self._status = output_topic(area, "#"), status_topic(area)
        self._outbox = outbox
        self._subscriptions = subscriptions
        self._outdated = outdated
        self._pause_s = pause_s
        self._has_warned = False
        self._reset()
        outbox.on_confirmed = self._on_confirmed

    def _reset(self) -> None:
        """Forget what was learned on the last connection, except what was dropped."""
        self._may_read, self._has_heard = True, False
        self._listening_since = self._first_confirmed = math.inf
        self._stopped_at = -math.inf
        self._returned = SMALL_MESSAGE_BYTES
        """The size of the largest message that has come back."""
        self._awaited: dict[str, _Awaited] = {}
        self._held: set[str] = set()
        """The topics on which subscribers have been given a message that was not cleared since."""
        self._left: dict[str, bytes] = {}
        """The retained topics that this run had not published, until they are judged."""

    @property
    def problem(self) -> str | None:
        if not self.dropped:
            return None
        return (
            f"the broker drops {in_words(self.dropped)}: "
            "too large for its size limit, or barred by its access list"
        )

    def is_ours(self, topic: str) -> bool:
        return topic.startswith(self._outputs[:-1]) or topic == self._status

    async def start(self, connection: Connection) -> None:
        """Begin to listen on a new connection, before anything is published on it."""
        self._reset()
        await self._listen(connection)

    def on_message(self, message: Message) -> None:
        self._has_heard = True
        topic, payload = message.topic, message.payload
        if not payload:
            self._held.discard(topic)
            self._left.pop(topic, None)
            return
        self._held.add(topic)
        if message.retained:  # It may be older than the broker's limit, so its size says nothing.
            if not self._outbox.retains(topic):
                self._left[topic] = b"" if product_of(topic) == "field" else payload
        elif (size := packet_bytes(topic, payload) + message.size - len(payload)) > self._returned:
            self._returned = size
            for each, awaited in list(self._awaited.items()):
                if awaited.size <= size:
                    self._on_passed(each, awaited.retain)
            self.dropped = {each: bytes_ for each, bytes_ in self.dropped.items() if bytes_ > size}

    async def check(self, connection: Connection) -> None:
        """Act on what has come back, and listen only for as long as there is something to learn."""
        if self.has_caught_up and self._left:
            self._clear_outdated()
        now = time.monotonic()
        if not self._may_read:
            return
        if self._listening_since == math.inf:
            largest = max((each.size for each in self._awaited.values()), default=0)
            # Listening brings every retained output again, so slow growth is checked less often.
            if largest > 2 * self._returned or (largest and now > self._stopped_at + self._pause_s):
                await self._listen(connection)
        elif now > max(self._listening_since, self._first_confirmed) + _RETURN_S:
            is_overdue = any(each.due < now for each in self._awaited.values())
            if is_overdue or not self._has_heard:
                await self._judge(connection, now)
            elif not (self._awaited or self.dropped):
                await self._stop_listening(connection)

    async def _listen(self, connection: Connection) -> None:
        # With QoS 0 the broker keeps no queue of these for us. The outputs are asked for last,
        # since any later answer, and the alerts with it, would wait behind every retained map.
        has_status = await self._subscriptions.subscribe(connection, self._status, qos=0)
        if not await self._subscriptions.subscribe(connection, self._outputs, qos=0):
            self._give_up()
            if has_status:
                await connection.unsubscribe([self._status])
            return
        self._listening_since = time.monotonic()
        self._outbox.repeat([topic for topic, each in self._awaited.items() if each.retain])

    async def _stop_listening(self, connection: Connection) -> None:
        self._listening_since, self._stopped_at = math.inf, time.monotonic()
        await connection.unsubscribe([self._outputs, self._status])

    def _give_up(self) -> None:
        self._may_read = False
        self.dropped.clear()
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s: the broker does not let us read %s, so outdated retained topics stay, "
                "and messages that it drops for their size go unnoticed",
                self._area,
                self._outputs,
            )

    def _on_confirmed(self, publication: Publication, sent_at: float) -> None:
        topic, now = publication.topic, time.monotonic()
        self._first_confirmed = min(self._first_confirmed, now)
        if (size := packet_bytes(topic, publication.payload)) <= self._returned:
            if publication.retain:
                self._on_passed(topic, retain=True)
        elif topic not in self._awaited or self._awaited[topic].due == math.inf:
            due = now + _RETURN_S if sent_at >= self._listening_since else math.inf
            self._awaited[topic] = _Awaited(size, publication.retain, due)

    def _on_passed(self, topic: str, retain: bool) -> None:
        self._awaited.pop(topic, None)
        if retain:
            self.dropped.pop(topic, None)

    async def _judge(self, connection: Connection, now: float) -> None:
        """Take what was due back by `now`, and has still not come, as dropped."""
        # The answer queues behind whatever is on its way to us, however slow the network.
        await self._subscriptions.subscribe(connection, self._status, qos=0)
        if not self._has_heard:
            self._give_up()
            await self._stop_listening(connection)
            return
        overdue = {topic: each.size for topic, each in self._awaited.items() if each.due < now}
        is_news = not overdue.keys() <= self.dropped.keys()
        self.dropped |= overdue
        for topic, size in overdue.items():
            del self._awaited[topic]
            most_bytes = likely_to_pass(self._returned, size)
            self._outbox.on_dropped(topic, size, most_bytes, is_held=topic in self._held)
        if is_news:
            log.warning("%s: %s", self._area, self.problem)

    def _clear_outdated(self) -> None:
        left = {
            topic: data for topic, data in self._left.items() if not self._outbox.retains(topic)
        }
        self._left = {}
        if topics := self._outdated.among(left):
            log.info("%s: clearing %d outdated retained topics", self._area, len(topics))
            self._outbox.put(Publication(topic, b"", retain=True) for topic in topics)
