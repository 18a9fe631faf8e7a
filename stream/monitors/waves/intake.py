"""The channels of one unbroken stretch of recording, and when each block of it can be read."""

import math
from collections.abc import Iterator
from dataclasses import asdict

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain, axis
from fieldcast.stream.monitors.waves.blocks import Channel, TimeBase
from fieldcast.stream.monitors.waves.pace import Pace
from fieldcast.stream.monitors.waves.spec import WavesSettings

_STRAYS_KEPT = 64
"""Should the rest of the network follow them, these open the next stretch."""
_STRAYS_TO_FLAG = 3


class Intake:
    """Has one channel for each station and axis. `base` is None while first packets are awaited.

    `broken` is set when the whole network's time leaps, as after an outage. The stretch must then
    be ended, and its channels' held packets given to a new one.
    """

    def __init__(self, settings: WavesSettings) -> None:
        self.channels: dict[tuple[str, str], Channel] = {}
        self.base: TimeBase | None = None
        self.blocks = 0
        """How many have been read."""
        self.broken = False
        self._settings = settings
        self._pace = Pace(settings.late_s)
        self._numbers: dict[tuple[str, str], int] = {}

    @property
    def end(self) -> float:
        """When the sample after the newest is due."""
        return max(channel.sequence.end for channel in self.channels.values())

    def put(self, packet: Waveform, gain: Gain, stations: int) -> Outcome:
        """`stations` is the number that are expected to send."""
        key = packet.station, gain.axis or axis(packet.channel)
        channel = self._channel(key, packet)
        if channel is None:
            return Outcome.ACCEPTED
        channel.gain = gain
        if any(held.time == packet.time and held.end >= packet.end for held in channel.held):
            return Outcome.DUPLICATE
        repeated = channel.first <= packet.time and packet.end <= channel.sequence.end
        if not repeated:
            self._pace.see(self._numbers[key], packet.time, packet.end)
        if self.base is None:
            waited = sum(held.end - held.time for held in channel.held)
            channel.held.append(packet)
            if len(self.channels) >= 3 * stations or waited >= self._pace.first_wait_s():
                self._start()
            return Outcome.ACCEPTED
        self._follow(self.base)
        if self._is_stray(packet):
            channel.held = [*channel.held[1 - _STRAYS_KEPT :], packet]
            hopeful = packet.time > self._pace.now and len(channel.held) < _STRAYS_TO_FLAG
            accepted = Outcome.ACCEPTED if hopeful or self.broken else Outcome.LATE
            return Outcome.DUPLICATE if repeated else accepted
        channel.held = []
        outcome = self._place(key, packet, self.base)
        too_late = packet.end < self.base.start(self.blocks) + 0.5 / packet.rate_hz
        return Outcome.LATE if too_late and outcome is Outcome.ACCEPTED else outcome

    def read(self, *, final: bool = False) -> Iterator[TimeBase]:
        """Read each block that is ready into the channels' records, and stop after each.

        If `final`, nothing is waited for, and empty blocks follow until the last can be estimated.
        """
        if final and self.base is None and self.channels:
            self._start()
        if (base := self.base) is None:
            return
        until = self._pace.complete_until() + 0.5 / base.rate_hz
        if final:
            for channel in self.channels.values():
                channel.give_up(math.inf)
            until = self.end + (1 + base.ahead) * base.block_s - 0.5 / base.rate_hz
        while base.start(self.blocks + 1) <= until:
            for channel in self.channels.values():
                channel.read(base, self.blocks)
            self.blocks += 1
            yield base

    def clock_fault(self, channel: Channel) -> str | None:
        if len(channel.held) >= _STRAYS_TO_FLAG and channel.record.silent:
            error = channel.held[-1].time - self._pace.now
            side = "ahead of" if error > 0 else "behind"
            return f"is stamped {abs(error):,.0f} s {side} the other stations"
        if error := channel.sequence.rate_error:
            return f"is sampled {error:+.1%} off its stated rate"
        return None

    def save(self) -> State:
        return {
            "base": self.base and asdict(self.base),
            "blocks": self.blocks,
            "pace": self._pace.save(),
            "channels": [channel.save() for channel in self.channels.values()],
        }

    def restore(self, state: State) -> None:
        self.base, self.blocks = state["base"] and TimeBase(**state["base"]), state["blocks"]
        self._pace.restore(state["pace"])
        for number, saved in enumerate(state["channels"]):
            station, location, code, rate = saved["name"]
            channel = Channel(station, location, code, rate, self._settings.late_s)
            channel.restore(saved)
            key = station, channel.gain.axis or axis(code)
            self.channels[key], self._numbers[key] = channel, number

    def _channel(self, key: tuple[str, str], packet: Waveform) -> Channel | None:
        """None if the station has a better sensor on this axis that is still sending."""
        name = packet.location, packet.channel, packet.rate_hz
        if (present := self.channels.get(key)) is None:
            self._numbers[key] = self._pace.add()
        elif (present.location, present.code) == name[:2]:
            return present
        else:
            sending = (
                present.held or present.sequence.end >= self._pace.now - self._pace.tolerance_s
            )
            if sending and _rank(present.location, present.code, present.rate_hz) < _rank(*name):
                return None
        self.channels[key] = Channel(packet.station, *name, self._settings.late_s)
        return self.channels[key]

    def _start(self) -> None:
        self._pace.now = self._pace.median
        placed = {}
        for key, channel in self.channels.items():
            if packets := [packet for packet in channel.held if not self._is_stray(packet)]:
                placed[key] = sorted(packets, key=lambda packet: packet.time)
        if not placed:
            return
        self.base = TimeBase.of([packets[0] for packets in placed.values()], self._settings)
        for key, packets in placed.items():
            self.channels[key].held = []
            for packet in packets:
                self._place(key, packet, self.base)

    def _place(self, key: tuple[str, str], packet: Waveform, base: TimeBase) -> Outcome:
        channel = self.channels[key]
        outcome = channel.put(packet)
        self._pace.deliver(self._numbers[key], channel.sequence.end - channel.margin_s(base))
        return outcome

    def _follow(self, base: TimeBase) -> None:
        """Time goes back only to before this stretch, so that no instant is published twice."""
        pace = self._pace
        if pace.median > pace.now + pace.tolerance_s:
            self.broken = True
        elif pace.median < base.origin - pace.tolerance_s:
            self.broken = pace.outvoted()
        else:
            pace.now = max(pace.now, pace.median)

    def _is_stray(self, packet: Waveform) -> bool:
        now, tolerance = self._pace.now, self._pace.tolerance_s
        return packet.time > now + tolerance or packet.end < now - tolerance


def _rank(location: str, code: str, rate_hz: float) -> tuple[bool, float, str, str]:
    """Accelerometers come first, as they do not clip, and then the faster channel."""
    return code[1:2] not in ("N", "L", "G"), -rate_hz, code, location
