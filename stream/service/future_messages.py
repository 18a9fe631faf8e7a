"""Keeps messages that were refused as stamped in the future, in case the host's clock was at fault.

A host that boots after a power cut may be hours behind until it reaches a time server. When its
clock is set, the arrival times leap forward by as much as the senders seemed to be ahead, and their
next readings are on time. A sender with a fast clock shows neither, and its messages are given up.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import astuple, replace
from itertools import islice
from typing import NamedTuple

from fieldcast.estimators.arrays import State
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.model.errors import FutureStamp
from fieldcast.stream.model.limits import FUTURE_S, STATIONS
from fieldcast.stream.model.observations import Message, Observation, sender_of
from fieldcast.stream.model.places import Station

_MOST_BYTES = 32 * 2**20
"""The kept messages are part of each snapshot. Past this size, the oldest are given up."""
_OVERHEAD_BYTES = 200
_DISORDER_S = 60.0
"""Stamps that go back by less than this, or arrivals that pause for less, show no clock change."""
_HOST_RIGHT_S = 600.0
"""A message is given up if most are on time this long after it, since the host is then right.
A queue of old readings also passes through the host's wrong time, but does so in seconds."""
_RECENT_S = 3600.0
"""Only the senders that have reported within this time have a say on the host's clock."""
_UNCONFIRMED_S = 7200.0
"""After a leap in arrival times, an hourly sender has this long to show that it is now on time."""


class _Refused(NamedTuple):
    """A kept message, with its sender and its stamp."""

    message: Message
    sender: str
    stamp: float

    @property
    def size(self) -> int:
        return len(self.message.payload) + _OVERHEAD_BYTES


class FutureMessages:
    """The refused messages. They depend on the journal alone, so recovery gives the same."""

    def __init__(self) -> None:
        self._waiting: deque[_Refused] = deque()
        self._bytes = 0
        self._explained: dict[str, list[_Refused]] = {}
        """By sender: those that a leap in arrival times would make timely, with that arrival."""
        self._last_arrival = math.inf
        self._ahead: dict[str, float] = {}
        self._not_ahead: dict[str, float] = {}
        """When each sender last reported, by whether that message was from the future."""

    @property
    def blames_host(self) -> bool:
        """Whether most of the senders of the last hour are ahead of this host's clock."""
        if not self._ahead:
            return False

        def recent(arrivals: dict[str, float]) -> Iterator[str]:
            for sender, at in reversed(arrivals.items()):
                if abs(self._last_arrival - at) < _RECENT_S or sender in self._explained:
                    yield sender

        # This is asked at every reading, so the others are counted only until they are as many.
        ahead = len([*recent(self._ahead)])
        return ahead > len([*islice(recent(self._not_ahead), ahead)])

    def decode(
        self, decoder: Decoder, message: Message, losses: list[str] | None = None
    ) -> tuple[list[Message], list[Observation]]:
        """The kept messages that this one shows to have been right, and its own observations."""
        try:
            observations = decoder.decode(message, losses)
        except FutureStamp as error:
            self._refuse(message, error.sender, error.stamp)
            raise
        if not observations or isinstance(first := observations[0], Station):
            return [], observations
        return self._released_by(message.received, sender_of(first), first.time), observations

    def save(self) -> State:
        explained = [each for kept in self._explained.values() for each in kept]
        return {
            "waiting": [[astuple(message), *rest] for message, *rest in self._waiting],
            "explained": [[astuple(message), *rest] for message, *rest in explained],
            "last_arrival": self._last_arrival,
            "ahead": dict(self._ahead),
            "not_ahead": dict(self._not_ahead),
        }

    def restore(self, state: State) -> None:
        for fields, sender, stamp in state["waiting"]:
            self._keep(_Refused(Message(*fields), sender, stamp))
        for fields, sender, stamp in state["explained"]:
            self._explained.setdefault(sender, []).append(_Refused(Message(*fields), sender, stamp))
        self._last_arrival = state["last_arrival"]
        self._ahead, self._not_ahead = dict(state["ahead"]), dict(state["not_ahead"])

    def _refuse(self, message: Message, sender: str, stamp: float) -> None:
        """Keep a message whose stamp is in the future."""
        self._note_arrival(message.received)
        _move(sender, message.received, self._not_ahead, self._ahead)
        for each in self._explained.pop(sender, ()):  # The leap did not set the clock after all.
            self._keep(each)
        self._keep(_Refused(message, sender, stamp))

    def _released_by(self, received: float, sender: str, stamp: float) -> list[Message]:
        """The kept messages that turn out to be right, given a reading that was not refused."""
        self._note_arrival(received)
        own = self._explained.get(sender)
        if own and stamp < max(self._kept_stamps(sender)) - _DISORDER_S:
            return []  # A repeat or a backlog says nothing of the clocks.
        # A repeat of a refused reading can look timely, by coming as late as the host is behind.
        is_on_time = received - stamp <= FUTURE_S
        if (
            own
            or sender not in self._ahead
            or (is_on_time and stamp not in self._kept_stamps(sender))
        ):
            _move(sender, received, self._ahead, self._not_ahead)
            if received - stamp > _RECENT_S:  # A slow clock or a backlog cannot vouch for the host.
                del self._not_ahead[sender]
        if own:
            kept = [each for others in self._explained.values() for each in others]
            self._ahead = {s: at for s, at in self._ahead.items() if s not in self._explained}
            self._explained = {}
            return [each.message for each in sorted(kept, key=lambda it: it.message.received)]
        if (self._waiting or self._explained) and is_on_time:
            self._give_up_before(received)
        return []

    def _kept_stamps(self, sender: str) -> list[float]:
        kept = *self._explained.get(sender, ()), *self._waiting
        return [each.stamp for each in kept if each.sender == sender]

    def _keep(self, refused: _Refused) -> None:
        self._waiting.append(refused)
        self._bytes += refused.size
        while self._bytes > _MOST_BYTES:
            self._bytes -= self._waiting.popleft().size

    def _note_arrival(self, received: float) -> None:
        leap_s, self._last_arrival = received - self._last_arrival, received
        if leap_s < _DISORDER_S or not self._waiting:
            return
        waiting, self._waiting, self._bytes = self._waiting, deque(), 0
        for each in waiting:
            arrival = min(each.message.received + leap_s, received)
            if each.stamp > arrival + FUTURE_S:
                self._keep(each)
            else:
                timely = each._replace(message=replace(each.message, received=arrival))
                self._explained.setdefault(each.sender, []).append(timely)

    def _give_up_before(self, received: float) -> None:
        while self._waiting and self._waiting[0].message.received < received - _HOST_RIGHT_S:
            if self.blames_host:
                return
            self._bytes -= self._waiting.popleft().size
        for sender, kept in list(self._explained.items()):
            if kept[-1].message.received < received - _UNCONFIRMED_S:
                del self._explained[sender]


def _move(sender: str, received: float, source: dict[str, float], target: dict[str, float]) -> None:
    source.pop(sender, None)
    target.pop(sender, None)
    target[sender] = received
    if len(target) > STATIONS:  # Anyone can make up senders.
        del target[next(iter(target))]
