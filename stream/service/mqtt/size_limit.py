"""How large a message may be: by the config, and by what the broker has hung up on.

MQTT 3.1.1 gives a broker no way to state its limit. One that hangs up does so again at each
attempt, so we stop sending what it cannot take, and try again only now and then.
"""

import math
import time
from collections.abc import Mapping

from fieldcast.stream.config.mqtt import SMALL_MESSAGE_BYTES

_PROTOCOL_BYTES = 2**28 - 1
"""The largest packet that MQTT can describe."""
_COMMON_BYTES = 128 * 1024
"""The lowest limit in common use, which is that of AWS IoT Core."""
_HANG_UPS = 3
"""So many connections in a row must end on a large message before its size is blamed."""
_FIRST_RETRY_S, _LONGEST_RETRY_S = 300.0, 3600.0
"""The wait before a refused size is tried again. It doubles, since each try costs a connection."""


class SizeLimit:
    """What is known of the broker's limit. Sizes are those of whole packets."""

    def __init__(self, configured: int | None = None) -> None:
        self._configured = configured or _PROTOCOL_BYTES
        self._setting = "mqtt.max_message_bytes" if configured else "MQTT's own limit"
        self._passed = self._passed_now = SMALL_MESSAGE_BYTES
        """The largest that the broker has confirmed: ever, and on this connection."""
        self._suspect, self._hang_ups = 0, 0
        self._refused: int | None = None
        """The smallest that the broker is known to hang up on."""
        self._refused_topics: set[str] = set()
        self._retry_at, self._retry_s = -math.inf, _FIRST_RETRY_S

    @property
    def safe_bytes(self) -> int:
        """The size to which a message is cut down, once it has been found too large."""
        if self._refused is None:
            return self._configured
        return min(self._configured, likely_to_pass(self._passed, self._refused))

    @property
    def reason(self) -> str:
        if self._refused is None:
            return f"{self._setting} is {self._configured:,}"
        return f"the broker hangs up on {self._refused:,} bytes"

    def admits(self, topic: str, size: int) -> bool:
        """A topic that was once too large is held to a safe size, so it costs one connection."""
        if size <= self.safe_bytes:
            return True
        if self._refused is None or size > self._configured:
            return False
        if size >= self._refused:
            self._refused_topics.add(topic)
        return topic not in self._refused_topics or time.monotonic() >= self._retry_at

    def is_untried(self, size: int) -> bool:
        """Whether it is larger than any that the broker has confirmed on this connection."""
        return size > self._passed_now

    def on_confirmed(self, size: int) -> None:
        self._passed, self._passed_now = max(self._passed, size), max(self._passed_now, size)
        if size >= self._suspect:
            self._hang_ups = 0
        if self._refused is not None and size >= self._refused:
            self._refused, self._retry_s = None, _FIRST_RETRY_S
            self._refused_topics.clear()

    def on_hang_up(self, topic: str, size: int) -> None:
        """The connection ended while a message of an untried size was in flight."""
        self._suspect, self._hang_ups = size, self._hang_ups + 1
        is_expected = self._refused is not None and size > self.safe_bytes
        if self._hang_ups < _HANG_UPS and not is_expected:
            return
        self._hang_ups = 0
        if self._passed >= size:  # The limit has been lowered.
            self._passed = self._passed_now
        self._refused = min(size, self._refused or size)
        self._refused_topics.add(topic)
        if (now := time.monotonic()) >= self._retry_at:
            self._retry_at = now + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    def on_connection(self) -> None:
        self._passed_now = SMALL_MESSAGE_BYTES

    def on_broker_away(self) -> None:
        """That explains the last hang-up, and the broker may come back with another limit."""
        self._hang_ups, self._retry_at = 0, -math.inf


def likely_to_pass(passed: int, refused: int) -> int:
    """A size that a broker should take, given the largest that it took and one that it did not."""
    return max(passed, min(_COMMON_BYTES, refused // 2))


def in_words(sizes: Mapping[str, int]) -> str:
    """Name the largest of these topics, and count the others."""
    topic = max(sizes, key=sizes.__getitem__)
    others = f" and {len(sizes) - 1} more" if len(sizes) > 1 else ""
    return f"{topic.split('/', 2)[2]} ({sizes[topic]:,} bytes){others}"
