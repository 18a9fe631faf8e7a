"""Sort packets into channels, and read each block once the channels have delivered it."""

import math
from collections.abc import Iterator
from dataclasses import asdict

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain, axis
from fieldcast.stream.monitors.seismic.channels import AXES
from fieldcast.stream.monitors.waves.blocks import ResampledChannel, TimeBase
from fieldcast.stream.monitors.waves.clock import WavesClock
from fieldcast.stream.monitors.waves.spec import WavesSettings

_MOST_HELD = 64
"""Packets with a far stamp that a channel keeps, in case the network follows it. A judgement."""
_HELD_TO_FLAG = 3
"""So many of them in a row flag the channel's clock. A judgement: one wild stamp should not."""


class BlockReader:
    """One unbroken recording of the network, with one channel for each station and axis.

    `base` is None while the first packets are awaited. `time_jumped` is set when the whole
    network's time jumps, as after an outage. The recording must then be ended, and its channels'
    held packets given to a new reader.
    """

    def __init__(self, settings: WavesSettings) -> None:
        self.channels: dict[tuple[str, str], ResampledChannel] = {}
        self.base: TimeBase | None = None
        self.blocks = 0
        """How many blocks have been read."""
        self.time_jumped = False
        self._settings = settings
        self._clock = WavesClock(settings.late_s)
        self._numbers: dict[tuple[str, str], int] = {}

    @property
    def end(self) -> float:
        """When the sample after the newest is due."""
        return max(channel.sequence.end for channel in self.channels.values())

    def put(self, packet: Waveform, gain: Gain, stations: int) -> Outcome:
        """Add a packet. `stations` is how many are expected to send."""
        key = packet.station, gain.axis or axis(packet.channel)
        channel = self._channel(key, packet)
        if channel is None:
            return Outcome.ACCEPTED
        channel.gain = gain
        if any(held.time == packet.time and held.end >= packet.end for held in channel.held):
            return Outcome.DUPLICATE
        repeated = channel.first <= packet.time and packet.end <= channel.sequence.end
        if not repeated:
            self._clock.record_packet(self._numbers[key], packet.time, packet.end)
        if self.base is None:
            waited = sum(held.end - held.time for held in channel.held)
            channel.held.append(packet)
            if len(self.channels) >= len(AXES) * stations or waited >= self._clock.first_wait_s():
                self._start()
            return Outcome.ACCEPTED
        self._advance_clock(self.base)
        if self._clock.is_far(packet.time, packet.end):
            channel.held = [*channel.held[1 - _MOST_HELD :], packet]
            may_lead = packet.time > self._clock.now and len(channel.held) < _HELD_TO_FLAG
            accepted = Outcome.ACCEPTED if may_lead or self.time_jumped else Outcome.LATE
            return Outcome.DUPLICATE if repeated else accepted
        channel.held = []
        outcome = self._place(key, packet, self.base)
        too_late = packet.end < self.base.start(self.blocks) + 0.5 / packet.rate_hz
        return Outcome.LATE if too_late and outcome is Outcome.ACCEPTED else outcome

    def read(self, *, final: bool = False) -> Iterator[TimeBase]:
        """Read each block that is ready into the channels' histories, and yield after each.

        If `final`, nothing is waited for, and empty blocks follow until the last can be estimated.
        """
        if final and self.base is None and self.channels:
            self._start()
        if (base := self.base) is None:
            return
        until = self._clock.complete_until() + 0.5 / base.rate_hz
        if final:
            for channel in self.channels.values():
                channel.skip_gaps(math.inf)
            until = self.end + (1 + base.ahead) * base.block_s - 0.5 / base.rate_hz
        while base.start(self.blocks + 1) <= until:
            for channel in self.channels.values():
                channel.read(base, self.blocks)
            self.blocks += 1
            yield base

    def clock_fault(self, channel: ResampledChannel) -> str | None:
        """What is wrong with the channel's clock, if anything."""
        if len(channel.held) >= _HELD_TO_FLAG and channel.history.missing:
            error = channel.held[-1].time - self._clock.now
            side = "ahead of" if error > 0 else "behind"
            return f"is stamped {abs(error):,.0f} s {side} the other stations"
        if error := channel.sequence.rate_error:
            return f"is sampled {error:+.1%} off its stated rate"
        return None

    def save(self) -> State:
        return {
            "base": self.base and asdict(self.base),
            "blocks": self.blocks,
            "pace": self._clock.save(),
            "channels": [channel.save() for channel in self.channels.values()],
        }

    def restore(self, state: State) -> None:
        self.base, self.blocks = state["base"] and TimeBase(**state["base"]), state["blocks"]
        self._clock.restore(state["pace"])
        for number, saved in enumerate(state["channels"]):
            station, location, code, rate = saved["name"]
            channel = ResampledChannel(station, location, code, rate, self._settings.late_s)
            channel.restore(saved)
            key = station, channel.gain.axis or axis(code)
            self.channels[key], self._numbers[key] = channel, number

    def _channel(self, key: tuple[str, str], packet: Waveform) -> ResampledChannel | None:
        """The packet's channel, or None if a better sensor on its axis is still sending."""
        name = packet.location, packet.channel, packet.rate_hz
        if (present := self.channels.get(key)) is None:
            self._numbers[key] = self._clock.add_channel()
        elif (present.location, present.code) == name[:2]:
            return present
        else:
            sending = (
                present.held or present.sequence.end >= self._clock.now - self._clock.tolerance_s
            )
            if sending and _rank(present.location, present.code, present.rate_hz) < _rank(*name):
                return None
        self.channels[key] = ResampledChannel(packet.station, *name, self._settings.late_s)
        return self.channels[key]

    def _start(self) -> None:
        """Set the time base from the held packets that agree on the time, and place them."""
        self._clock.now = self._clock.median
        placed = {}
        for key, channel in self.channels.items():
            if packets := [p for p in channel.held if not self._clock.is_far(p.time, p.end)]:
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
        self._clock.set_complete(self._numbers[key], channel.sequence.end - channel.margin_s(base))
        return outcome

    def _advance_clock(self, base: TimeBase) -> None:
        """Time goes back only to before this recording, so that no instant is published twice."""
        clock = self._clock
        if clock.median > clock.now + clock.tolerance_s:
            self.time_jumped = True
        elif clock.median < base.origin - clock.tolerance_s:
            self.time_jumped = clock.most_follow_median()
        else:
            clock.now = max(clock.now, clock.median)


def _rank(location: str, code: str, rate_hz: float) -> tuple[bool, float, str, str]:
    """Accelerometers come first, as they clip last, and then the faster channel."""
    return code[1:2] not in ("N", "L", "G"), -rate_hz, code, location
