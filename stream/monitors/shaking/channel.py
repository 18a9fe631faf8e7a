"""One channel of a station: its packets in order, its health, and its place in the clock."""

import math

from fieldcast.estimators.arrays import State
from fieldcast.stream.monitors.seismic.channel_qc import ChannelHealth
from fieldcast.stream.monitors.seismic.packet_order import ChannelSequence

_PATIENCE_BEATS = 10


class Channel:
    """`voter` is its number in the network's clock, and `code` is empty until it is heard."""

    def __init__(self, voter: int, late_s: float) -> None:
        self.voter, self.code = voter, ""
        self.sequence, self.health = ChannelSequence(late_s), ChannelHealth()
        self.silent = 0.0
        """Beats since its last packet."""
        self.packet_s = 0.0
        self.expected = True
        """Whether it is worth waiting for: long records come seldom."""
        self.spiked = self.overflowed = -math.inf
        """When it last had a lone spike, and an impossible acceleration."""

    def hear(self, code: str, packet_s: float) -> None:
        self.code, self.packet_s, self.silent, self.expected = code, packet_s, 0.0, True

    def wait(self, beats: float) -> None:
        self.silent += beats
        self.expected = self.silent < _PATIENCE_BEATS + 2 * self.packet_s

    def save(self) -> State:
        return {
            "code": self.code,
            "sequence": self.sequence.save(),
            "health": self.health.save(),
            "silent": self.silent,
            "packet_s": self.packet_s,
            "spiked": self.spiked,
            "overflowed": self.overflowed,
        }

    def restore(self, state: State) -> None:
        self.code, self.silent, self.packet_s = state["code"], state["silent"], state["packet_s"]
        self.spiked, self.overflowed = state["spiked"], state["overflowed"]
        self.wait(0)
        self.sequence.restore(state["sequence"])
        self.health.restore(state["health"])
