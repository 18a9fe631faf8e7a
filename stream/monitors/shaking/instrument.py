"""A station that sends waveforms: from ordered packets to its measures and its faults."""

import math
from typing import NamedTuple

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.meter import AXES, Meter
from fieldcast.stream.model.places import Gain
from fieldcast.stream.model.products import Check
from fieldcast.stream.monitors.seismic.channels import acceleration
from fieldcast.stream.monitors.seismic.packet_order import Run
from fieldcast.stream.monitors.shaking.channel import Channel
from fieldcast.stream.monitors.shaking.screening import MOST_PGA
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.trigger import Motion

_STRETCH_S = 2.0
"""Long packets are judged in stretches, so that a trigger is still in the meter's recent past."""
_BRIDGED_S = 0.3
_HEAD_START_S = 20.0
"""How much earlier than a station's first channel its others may begin."""
_LAG_S = 60.0
_FLAG_S = 30.0
_IMBALANCE = 30.0


class Sensor(NamedTuple):
    """Three channels that belong together. A station may have several, and one is used."""

    location: str
    prefix: str
    rate_hz: float
    accelerometer: bool

    @property
    def merit(self) -> tuple[bool, float]:
        """Seismometers clip in strong shaking, and a low rate misses its peaks."""
        return self.accelerometer, round(min(self.rate_hz, 100), -1)


class Instrument:
    def __init__(self, sensor: Sensor, voters: list[int], settings: ShakingSettings) -> None:
        self.sensor, self.meter = sensor, Meter(sensor.rate_hz)
        self.channels = [Channel(voter, settings.late_s) for voter in voters]
        self.motion = Motion(settings)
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

    def apply(self, axis: int, run: Run, gain: Gain) -> None:
        channel, (waveform, gap_s), rate = self.channels[axis], run, self.meter.rate_hz
        differenced = gain.unit == "m/s" and not gap_s
        x = acceleration(waveform, gain, channel.health.last if differenced else None)
        channel.health.update(waveform)
        if gap_s and (gap_s > _BRIDGED_S or abs(x.mean() - self.meter.offset(axis)) > x.std()):
            time, number = self._anchor or (waveform.time, round(_HEAD_START_S * rate))
            self.meter.restart(axis, number + round((waveform.time - time) * rate))
        stretch = round(_STRETCH_S * rate)
        for first in range(0, len(x), stretch):
            part = x[first : first + stretch] if len(x) > stretch else x
            peak, spikes = self.meter.add(axis, part)
            start = waveform.time + first / rate
            end = start + len(part) / rate
            if spikes:
                channel.spiked = end
            if peak > MOST_PGA:
                channel.overflowed = end
            moves = peak and not channel.health.dead and self.motion.moves(axis, end - start, peak)
            if moves and self.motion.extend(
                start, end, peak, in_step=start < self.complete + _LAG_S
            ):
                self.meter.mark()
        if end > self.end:
            self._anchor = end, self.meter.number(axis)

    def join(self) -> None:
        self.meter.join([axis for axis in AXES if self.channels[axis].expected])

    def inherit(self, other: "Instrument") -> None:
        """Take over from the station's last sensor, or from this one before its clock was set."""
        other.meter.finish()
        self.meter.inherit(other.meter)
        self.motion.event, self.motion.until = other.motion.event, other.motion.until
        if not other.clock_error:
            self.motion.burst = other.motion.burst

    def faults(self) -> dict[Check, str]:
        found: dict[Check, str] = {}
        recently = self.end - _FLAG_S
        for channel in self.channels:
            if channel.health.dead:
                found["stuck"] = f"channel {channel.code} is dead: it repeats one value"
            elif channel.health.clipped:
                found["range"] = f"channel {channel.code} is clipped: its peaks are lower bounds"
            if channel.overflowed > recently:
                found["range"] = f"channel {channel.code} reads over 10 g: check its gain and unit"
            if channel.spiked > recently:
                found["spike"] = f"channel {channel.code} has lone spikes, which are taken out"
            if error := channel.sequence.rate_error:
                found["clock"] = (
                    f"channel {channel.code} samples {error:+.1%} off its labelled rate"
                )
        if self.clock_error:
            side = "ahead of" if self.clock_error > 0 else "behind"
            found["clock"] = f"its stamps are {abs(self.clock_error):.0f} s {side} the network's"
        if self.miscalibrated:
            found["gain"] = self.miscalibrated
        return found

    def compare_channels(self) -> None:
        """At rest, a sensor's three channels show much the same noise."""
        if self.motion.event is not None:
            return
        low, middle, high = sorted(self.motion.noise)
        self.miscalibrated = ""
        if (
            high > _IMBALANCE * low > 0
            and len(self.working) == 3
            and self.complete > self.end - _LAG_S
        ):
            odd = high if high / middle > middle / low else low
            code = self.channels[self.motion.noise.index(odd)].code
            if self.motion.burst is None or self.motion.burst.last < self.end - _FLAG_S:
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
            "voters": [channel.voter for channel in self.channels],
            "channels": [channel.save() for channel in self.channels],
            "meter": self.meter.save(),
            "motion": self.motion.save(),
            "clock_error": self.clock_error,
            "miscalibrated": self.miscalibrated,
            "anchor": self._anchor,
        }

    @classmethod
    def restored(cls, state: State, settings: ShakingSettings) -> "Instrument":
        instrument = cls(Sensor(*state["sensor"]), state["voters"], settings)
        for channel, saved in zip(instrument.channels, state["channels"], strict=True):
            channel.restore(saved)
        instrument.meter.restore(state["meter"])
        instrument.motion.restore(state["motion"])
        instrument.clock_error, instrument.miscalibrated = (
            state["clock_error"],
            state["miscalibrated"],
        )
        instrument._anchor = tuple(state["anchor"]) if state["anchor"] else None
        return instrument
