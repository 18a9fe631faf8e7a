"""Sort packets into channels, and read each block once the channels have delivered it."""

import math
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain, axis
from fieldcast.stream.monitors.seismic.channels import AXES
from fieldcast.stream.monitors.seismic.clock import SeismicClock
from fieldcast.stream.monitors.seismic.sensors import SensorChoice, prefix_of
from fieldcast.stream.monitors.waves.blocks import ResampledChannel, TimeBase
from fieldcast.stream.monitors.waves.rotation import is_aligned, rotated, share
from fieldcast.stream.monitors.waves.spec import WavesSettings
from fieldcast.stream.monitors.waves.wait import BlockWait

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

    def __init__(self, settings: WavesSettings, clock: SeismicClock, choice: SensorChoice) -> None:
        self.channels: dict[tuple[str, str], ResampledChannel] = {}
        self.base: TimeBase | None = None
        self.blocks = 0
        """How many blocks have been read."""
        self.time_jumped = False
        self._settings = settings
        self._clock, self._choice = clock, choice
        self._wait = BlockWait(clock, settings.late_s)

    @property
    def end(self) -> float:
        """When the sample after the newest is due."""
        return max(channel.sequence.end for channel in self.channels.values())

    def put(self, packet: Waveform, gain: Gain, stations: int, *, is_new: bool = True) -> Outcome:
        """Add a packet of its station's chosen sensor. `stations` is how many are expected to send.

        One that is not new was held by the last reader, and the clock has had it.
        """
        key = _key(packet.station, packet.channel, gain)
        channel = self._channel(key, packet)
        if channel is None:
            return Outcome.ACCEPTED
        channel.gain = gain
        if any(held.time == packet.time and held.end >= packet.end for held in channel.held):
            return Outcome.DUPLICATE
        repeated = channel.first <= packet.time and packet.end <= channel.sequence.end
        if is_new and (not repeated or self._clock.is_punctual(packet.end)):
            self._clock.record(self._clock.number(*key), packet.time, packet.end)
        if self.base is None:
            waited = sum(held.end - held.time for held in channel.held)
            channel.held.append(packet)
            if len(self.channels) >= len(AXES) * stations or waited >= self._wait.first_wait_s:
                self._start()
                if self.base is None:
                    del channel.held[:-_MOST_HELD]
                    return Outcome.LATE
            return Outcome.ACCEPTED
        self._advance_clock(self.base)
        if self._wait.is_far(packet.time, packet.end):
            channel.held = [*channel.held[1 - _MOST_HELD :], packet]
            may_lead = packet.time > self._wait.now and len(channel.held) < _HELD_TO_FLAG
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
        until = self._wait.complete_until() + 0.5 / base.rate_hz
        if final:
            for channel in self.channels.values():
                channel.skip_gaps(math.inf)
            until = self.end + (1 + base.ahead) * base.block_s - 0.5 / base.rate_hz
        while base.start(self.blocks + 1) <= until:
            blocks = {
                key: channel.read(base, self.blocks) for key, channel in self.channels.items()
            }
            for key, channel in self.channels.items():
                channel.history.extend(self._along_compass(key, blocks), base)
            self.blocks += 1
            yield base

    def clock_fault(self, channel: ResampledChannel) -> str | None:
        """What is wrong with the channel's clock, if anything."""
        held, is_unused = channel.held, channel.history.missing
        if len(held) >= _HELD_TO_FLAG and is_unused and self._is_set_aside(held[-1]):
            error = held[-1].time - self._wait.now
            side = "ahead of" if error > 0 else "behind"
            return f"is stamped {abs(error):,.0f} s {side} the other stations"
        if error := channel.sequence.rate_error:
            return f"is sampled {error:+.1%} off its stated rate"
        return None

    def lacks_partner(self, channel: ResampledChannel) -> bool:
        """Whether the channel is sending, and cannot be turned to east or north on its own."""
        azimuth, partner = channel.gain.azimuth_deg, channel.partner
        if not self.base or azimuth is None or is_aligned(azimuth, channel.gain.compass_axis):
            return False
        return self._is_sending(channel) and not (partner and self._is_sending(partner))

    def save(self) -> State:
        return {
            "base": self.base and asdict(self.base),
            "blocks": self.blocks,
            "wait": self._wait.save(),
            "channels": [channel.save() for channel in self.channels.values()],
        }

    def restore(self, state: State) -> None:
        self.base, self.blocks = state["base"] and TimeBase(**state["base"]), state["blocks"]
        self._wait.restore(state["wait"])
        for saved in state["channels"]:
            station, location, code, rate = saved["name"]
            channel = ResampledChannel(station, location, code, rate, self._settings.late_s)
            channel.restore(saved)
            self.channels[_key(station, code, channel.gain)] = channel

    def _channel(self, key: tuple[str, str], packet: Waveform) -> ResampledChannel | None:
        """The packet's channel, or None if its sensor is sending that axis under another code."""
        station, location, code = packet.station, packet.location, packet.channel
        present = self.channels.get(key)
        if present and (present.location, present.code) == (location, code):
            return present
        for name in AXES:
            if old := self.channels.get((station, name)):
                is_same_sensor = (old.location, prefix_of(old.code)) == (location, prefix_of(code))
                if not is_same_sensor or old.code == code:  # It has been replaced, or turned.
                    del self.channels[station, name]
                    self._wait.set_complete(self._clock.number(station, name), -math.inf)
        if (present := self.channels.get(key)) and self._is_sending(present):
            self._choice.say(station, f"passes over channel {code}, as {present.code} has its axis")
            return None
        late_s = self._settings.late_s
        self.channels[key] = ResampledChannel(station, location, code, packet.rate_hz, late_s)
        return self.channels[key]

    def _is_sending(self, channel: ResampledChannel) -> bool:
        return bool(channel.held) or channel.sequence.end >= self._wait.now - self._wait.tolerance_s

    def _is_set_aside(self, held: Waveform) -> bool:
        """Before the recording starts, packets of the right time are held too."""
        return self.base is not None or self._wait.is_far(held.time, held.end)

    def _along_compass(self, key: tuple[str, str], blocks: dict[tuple[str, str], Floats]) -> Floats:
        """A channel's block as motion to the east or north, if its azimuth is known."""
        (station, name), channel, own = key, self.channels[key], blocks[key]
        azimuth, channel.partner = channel.gain.azimuth_deg, None
        if azimuth is None:
            return own
        if is_aligned(azimuth, name):
            return own if share(azimuth, name) > 0 else -own
        other = station, "h2" if name == "h1" else "h1"
        if (partner := self.channels.get(other)) and partner.gain.azimuth_deg is not None:
            channel.partner = partner
            return rotated(name, own, azimuth, blocks[other], partner.gain.azimuth_deg)
        return np.full_like(own, np.nan)

    def _start(self) -> None:
        """Set the time base from the held packets that agree on the time, and place them."""
        self._clock.vote()
        self._wait.now = self._clock.median_start
        placed = {}
        for key, channel in self.channels.items():
            if packets := [p for p in channel.held if not self._wait.is_far(p.time, p.end)]:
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
        self._wait.set_complete(
            self._clock.number(*key), channel.sequence.end - channel.margin_s(base)
        )
        return outcome

    def _advance_clock(self, base: TimeBase) -> None:
        """Time goes back only to before this recording, so that no instant is published twice.

        Punctual stations are the exception: they show that those instants were wrongly dated.
        """
        clock, wait = self._clock, self._wait
        clock.vote_if_due()
        earliest = wait.now if clock.is_refereed else base.origin
        if (
            clock.median_start > wait.now + wait.tolerance_s
            or clock.median < earliest - wait.tolerance_s
        ):
            self.time_jumped = True
        else:
            wait.now = max(wait.now, clock.median_start)


def _key(station: str, code: str, gain: Gain) -> tuple[str, str]:
    return station, gain.compass_axis or gain.axis or axis(code)
