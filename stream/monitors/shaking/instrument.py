"""Turns one station's ordered packets into its measures and its faults."""

import math

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.measures import MOST, PGA
from fieldcast.estimators.shaking.meter import AXES, Meter
from fieldcast.stream.model.places import Gain
from fieldcast.stream.model.products import Check
from fieldcast.stream.monitors.seismic.channel_qc import ChannelHealth
from fieldcast.stream.monitors.seismic.channels import acceleration, resolution_m_s2
from fieldcast.stream.monitors.seismic.packet_order import ChannelSequence, Run
from fieldcast.stream.monitors.seismic.sensors import Sensor
from fieldcast.stream.monitors.seismic.short_period import PoleCorrection
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.trigger import StationTrigger

_STRETCH_S = 2.0
"""Long packets are fed in stretches, so that a trigger is still in the meter's recent past."""
_BRIDGED_S = 0.3
"""The filters run on across a gap up to this long, unless the offset has jumped."""
_HEAD_START_S = 20.0
"""How much earlier than a station's first channel its others may begin."""
_LAG_S = 60.0
"""A channel this far ahead of the station's others is out of step, as when a file is sent."""
_FLAG_S = 30.0
"""How long a spike or an impossible acceleration stays flagged."""
_IMBALANCE = 30.0
"""A ratio of two channels' noise above this shows a wrong gain."""
_PATIENCE_TICKS = 10
"""A silent channel is waited for this many ticks, plus the length of two of its packets."""
_MOST_PGA = float(MOST[PGA])


class InstrumentChannel:
    """One channel's packet order, health and silence. `code` is empty until it sends."""

    def __init__(self, clock_number: int, late_s: float) -> None:
        self.clock_number, self.code = clock_number, ""
        self.sequence, self.health = ChannelSequence(late_s), ChannelHealth()
        self.correction = PoleCorrection()
        self.silent = 0.0
        """Ticks since its last packet."""
        self.packet_s = 0.0
        self.expected = True
        """Whether it is worth waiting for: long records come seldom."""
        self.spiked = self.overflowed = -math.inf
        """When it last had a lone spike, and an impossible acceleration."""

    def note_packet(self, code: str, packet_s: float) -> None:
        self.code, self.packet_s, self.silent, self.expected = code, packet_s, 0.0, True

    def wait(self, ticks: float) -> None:
        self.silent += ticks
        self.expected = self.silent < _PATIENCE_TICKS + 2 * self.packet_s

    def save(self) -> State:
        return {
            "code": self.code,
            "sequence": self.sequence.save(),
            "health": self.health.save(),
            "correction": self.correction.save(),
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
        self.correction.restore(state["correction"])


class Seismograph:
    """The sensor in use at a station, with its channels, meter, trigger and faults."""

    def __init__(self, sensor: Sensor, clock_numbers: list[int], settings: ShakingSettings) -> None:
        self.sensor, self.meter = sensor, Meter(sensor.rate_hz)
        self.channels = [InstrumentChannel(number, settings.late_s) for number in clock_numbers]
        self.trigger = StationTrigger(settings)
        self.clock_error = 0.0
        self.miscalibrated = ""
        # The newest (time, sample number), which places a channel after a gap.
        self._anchor: tuple[float, int] | None = None

    @property
    def end(self) -> float:
        return self._anchor[0] if self._anchor else -math.inf

    @property
    def complete(self) -> float:
        """The time up to which it has delivered all that it will."""
        return min((c.sequence.end for c in self.channels if c.expected), default=math.inf)

    @property
    def working(self) -> list[int]:
        """The axes that are delivering live samples."""
        return [
            i for i, c in enumerate(self.channels) if c.code and c.expected and not c.health.dead
        ]

    def update(self, axis: int, run: Run, gain: Gain) -> None:
        channel, (waveform, gap_s), rate = self.channels[axis], run, self.meter.rate_hz
        differenced = gain.unit == "m/s" and not gap_s
        previous = channel.health.last if differenced else None
        wraps = channel.health.update(waveform)
        x = acceleration(waveform, gain, previous, channel.correction, wraps)
        resolution = resolution_m_s2(channel.health.resolution, gain, rate)
        if gap_s and (gap_s > _BRIDGED_S or abs(x.mean() - self.meter.offset(axis)) > x.std()):
            time, number = self._anchor or (waveform.time, round(_HEAD_START_S * rate))
            self.meter.restart(axis, number + round((waveform.time - time) * rate))
        stretch = round(_STRETCH_S * rate)
        for first in range(0, len(x), stretch):
            part = x[first : first + stretch] if len(x) > stretch else x
            peak, spikes = self.meter.add(axis, part, resolution)
            start = waveform.time + first / rate
            end = start + len(part) / rate
            if spikes:
                channel.spiked = end
            if peak > _MOST_PGA:
                channel.overflowed = end
            is_live = peak and resolution and not channel.health.dead
            if is_live and self.trigger.moves(axis, end - start, peak, resolution):
                in_step = start < self.complete + _LAG_S
                if self.trigger.extend(start, end, peak, in_step=in_step):
                    self.meter.start_event()
        if end > self.end:
            self._anchor = end, self.meter.number(axis)

    def join(self) -> None:
        self.meter.join([axis for axis in AXES if self.channels[axis].expected])

    def inherit(self, other: "Seismograph") -> None:
        """Take over from the station's last sensor, or from this one before its clock was set."""
        other.meter.finish()
        self.meter.inherit(other.meter)
        self.trigger.event, self.trigger.until = other.trigger.event, other.trigger.until
        if not other.clock_error:
            self.trigger.burst = other.trigger.burst

    def faults(self) -> dict[Check, str]:
        found: dict[Check, str] = {}
        recently = self.end - _FLAG_S
        for channel in self.channels:
            name = f"channel {channel.code}"
            if channel.health.dead and channel.health.is_stuck(
                [each.health for each in self.channels], self.meter.rate_hz
            ):
                found["stuck"] = f"{name} is dead: it repeats one value"
            if channel.health.clipped:
                found["range"] = f"{name} is clipped: its peaks are lower bounds"
            if channel.overflowed > recently:
                found["range"] = f"{name} reads over 10 g: check its gain and unit"
            if channel.spiked > recently:
                found["spike"] = f"{name} has lone spikes, which are taken out"
            if error := channel.sequence.rate_error:
                found["clock"] = f"{name} samples {error:+.1%} off its labelled rate"
        if self.clock_error:
            side = "ahead of" if self.clock_error > 0 else "behind"
            found["clock"] = f"its stamps are {abs(self.clock_error):.0f} s {side} the network's"
        if self.miscalibrated:
            found["gain"] = self.miscalibrated
        return found

    def compare_channels(self) -> None:
        """Look for a wrong gain: at rest, a sensor's three channels show much the same noise."""
        if self.trigger.event is not None:
            return
        low, middle, high = sorted(self.trigger.noise)
        self.miscalibrated = ""
        is_uneven = high > _IMBALANCE * low > 0
        if is_uneven and len(self.working) == 3 and self.complete > self.end - _LAG_S:
            odd = high if high / middle > middle / low else low
            code = self.channels[self.trigger.noise.index(odd)].code
            if self.trigger.burst is None or self.trigger.burst.last < self.end - _FLAG_S:
                self.miscalibrated = (
                    f"channel {code} has {odd / middle:.2g} times the others' noise"
                )

    def recent(self) -> Floats | None:
        """The measures of the last few seconds, unless they cannot be trusted."""
        axes = self.working
        if self.clock_error or self.miscalibrated or not axes:
            return None
        return self.meter.recent(axes)

    def save(self) -> State:
        return {
            "sensor": list(self.sensor),
            "voters": [channel.clock_number for channel in self.channels],
            "channels": [channel.save() for channel in self.channels],
            "meter": self.meter.save(),
            "motion": self.trigger.save(),
            "clock_error": self.clock_error,
            "miscalibrated": self.miscalibrated,
            "anchor": self._anchor,
        }

    @classmethod
    def restored(cls, state: State, settings: ShakingSettings) -> "Seismograph":
        instrument = cls(Sensor(*state["sensor"]), state["voters"], settings)
        for channel, saved in zip(instrument.channels, state["channels"], strict=True):
            channel.restore(saved)
        instrument.meter.restore(state["meter"])
        instrument.trigger.restore(state["motion"])
        instrument.clock_error = state["clock_error"]
        instrument.miscalibrated = state["miscalibrated"]
        instrument._anchor = tuple(state["anchor"]) if state["anchor"] else None
        return instrument
