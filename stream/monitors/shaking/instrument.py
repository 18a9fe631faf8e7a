"""Turns one station's ordered packets into its measures and its faults."""

import math

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.shaking.measures import MOST, PGA
from fieldcast.estimators.shaking.meter import AXES, Meter
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Gain
from fieldcast.stream.model.products import Check
from fieldcast.stream.monitors.seismic.channel_qc import ChannelHealth
from fieldcast.stream.monitors.seismic.channels import acceleration, resolution_m_s2
from fieldcast.stream.monitors.seismic.packet_order import ChannelSequence, Run
from fieldcast.stream.monitors.seismic.sensors import Sensor
from fieldcast.stream.monitors.seismic.short_period import PoleCorrection
from fieldcast.stream.monitors.seismic.wraps import RailHold
from fieldcast.stream.monitors.shaking.breaks import Break, Breaks, Cause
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
_BEHIND_S, _BEHIND_PACKETS = 2.0, 1.5
"""A channel is behind once its data are this much older than the present, plus so many packets."""
_RECENT_S = 4.0
"""The span of the meter's recent measures."""
_FLAT_S = 15.0
"""A channel is found dead within this long of going flat."""
_UNEVEN = 10.0
"""The ground does not shake one channel this many times as hard as another."""
_MOST_PGA = float(MOST[PGA])


class InstrumentChannel:
    """One channel's packet order, health and silence. `code` is empty until it sends."""

    def __init__(self, clock_number: int, late_s: float) -> None:
        self.clock_number, self.code = clock_number, ""
        self.sequence, self.health = ChannelSequence(late_s), ChannelHealth()
        self.correction, self.hold = PoleCorrection(), RailHold()
        self.silent = 0.0
        """Ticks since its last packet."""
        self.packet_s = 0.0
        self.expected = True
        """Whether it is worth waiting for: long records come seldom."""
        self.spiked = self.overflowed = -math.inf
        """When it last had a lone spike, and an impossible acceleration."""
        self.rail = 0.0
        """Its peak acceleration when it was found clipped."""
        self.last_motion = 0.0
        """Its recent peak acceleration when its samples last varied; 0 if that was in quiet."""

    def note_packet(self, code: str, packet_s: float) -> None:
        self.code, self.packet_s, self.silent, self.expected = code, packet_s, 0.0, True

    def acceleration(
        self, run: Run, gain: Gain, previous: float | None, wraps: Bools | None
    ) -> Floats:
        x = acceleration(run.waveform, gain, previous, self.correction, wraps)
        if gain.unit == "m/s":
            return x
        return self.hold.apply(x, wraps, run.waveform.rate_hz, restart=bool(run.gap_s))

    def note_motion(self, samples: Floats, duration_s: float, peak: float) -> None:
        """Follow `last_motion` through a stretch. Its `peak` is given as 0 in quiet."""
        if (peak or self.last_motion) and (samples != samples[-1]).any():
            faded = self.last_motion * math.exp(-duration_s / _RECENT_S)
            self.last_motion = max(peak, faded) if peak else 0.0

    def wait(self, ticks: float) -> None:
        self.silent += ticks
        self.expected = self.silent < _PATIENCE_TICKS + 2 * self.packet_s

    def is_behind(self, present: float) -> bool:
        late_s = present - self.sequence.end - _BEHIND_PACKETS * self.packet_s
        return late_s > _BEHIND_S and bool(self.code)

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
            "rail": self.rail,
            "hold": self.hold.save(),
            "last_motion": self.last_motion,
        }

    def restore(self, state: State) -> None:
        self.code, self.silent, self.packet_s = state["code"], state["silent"], state["packet_s"]
        self.spiked, self.overflowed = state["spiked"], state["overflowed"]
        self.rail, self.last_motion = state["rail"], state["last_motion"]
        self.hold.restore(state["hold"])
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
        self.breaks = Breaks()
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

    @property
    def is_sending(self) -> bool:
        a, b, c = self.channels
        return min(a.silent - a.packet_s, b.silent - b.packet_s, c.silent - c.packet_s) <= _BEHIND_S

    @property
    def delivered(self) -> float:
        """The time up to which both of its horizontals have come, of those that it has."""
        return min((c.sequence.end for c in self.channels[:2] if c.code), default=self.end)

    def is_behind(self, present: float, *, wholly: bool = False) -> bool:
        """Whether a horizontal has stopped or is delayed or, if `wholly`, every channel."""
        first, second, _ = self.channels
        if wholly or not (first.code or second.code):
            return all(channel.is_behind(present) for channel in self.channels if channel.code)
        return first.is_behind(present) or second.is_behind(present)

    def lacks_a_horizontal(self) -> bool:
        """Whether one is absent from the event's record, or shows next to none of its motion."""
        first, second, vertical = self.meter.channel_peaks()
        return _IMBALANCE * min(first, second) < max(first, second, vertical)

    def breaks_between(self, start: float, end: float, present: float) -> list[Break]:
        """While it is behind, one of them lasts from its last sample on."""
        found = [each for each in self.breaks.found if each.end >= start and each.start < end]
        if self.is_behind(present) and self.delivered < end:
            found.append(Break(Cause.STOPPED, self.delivered, math.inf, self._recent_peak()))
        return found

    def is_recent_whole(self) -> bool:
        """Whether `recent`, in an event, is from a full, unbroken record of both horizontals."""
        found = self.breaks.found
        is_broken = found and found[-1].end > self.end - _RECENT_S
        return not (is_broken or self.sensor.uncorrected or self.lacks_a_horizontal())

    def check_overlap(self, axis: int, packet: Waveform, now: float) -> None:
        """A packet that covers the channel's last sample repeats it, unless the clock stepped back.

        All that was stamped since such a step has been dropped as repeated.
        """
        channel = self.channels[axis]
        end, count = channel.sequence.end, len(packet.samples)
        overlap = round((end - packet.time) * packet.rate_hz)
        if max(count / 2, _BRIDGED_S * packet.rate_hz) <= overlap <= count:
            around = packet.samples[max(overlap - 3, 0) : overlap + 2]
            if channel.health.last not in around:
                self.breaks.add(
                    Break(Cause.CLOCK_STEP, end, max(end, now), self._recent_peak()), end
                )

    def update(self, axis: int, run: Run, gain: Gain) -> None:
        channel, (waveform, gap_s), rate = self.channels[axis], run, self.meter.rate_hz
        differenced = gain.unit == "m/s" and not gap_s
        health, breaks = channel.health, self.breaks
        was_dead, was_clipped = health.dead, health.clipped
        previous = health.last if differenced else None
        wraps = health.update(waveform)
        x = channel.acceleration(run, gain, previous, wraps)
        resolution = resolution_m_s2(health.resolution, gain, rate)
        if gap_s or was_dead or health.dead:
            self._note_gap(axis, run, was_dead)
        if gap_s and (gap_s > _BRIDGED_S or abs(x.mean() - self.meter.offset(axis)) > x.std()):
            time, number = self._anchor or (waveform.time, round(_HEAD_START_S * rate))
            self.meter.restart(axis, number + round((waveform.time - time) * rate))
        stretch = round(_STRETCH_S * rate)
        for first in range(0, len(x), stretch):
            part = x[first : first + stretch] if len(x) > stretch else x
            peak, spikes = self.meter.add(axis, part, resolution)
            start = waveform.time + first / rate
            end = start + len(part) / rate
            if health.clipped:
                channel.rail = max(channel.rail * was_clipped, peak)
                # The verdict outlasts the clipping, which needs motion of about the same size.
                if 2 * peak >= channel.rail:
                    breaks.add(Break(Cause.CLIPPED, start, end, math.inf), end)
                was_clipped = True
            if start < breaks.watched_until and axis < 2:
                breaks.note_motion(end, peak)
            if spikes:
                channel.spiked = end
            if peak > _MOST_PGA:
                channel.overflowed = end
            is_live = peak and resolution and not health.dead
            if is_live and self.trigger.moves(axis, end - start, peak, resolution):
                in_step = start < self.complete + _LAG_S
                if self.trigger.extend(start, end, peak, in_step=in_step):
                    self.meter.start_event()
            burst = self.trigger.burst
            is_shaking = burst is not None and burst.last > end - _FLAT_S
            channel.note_motion(part, end - start, peak if is_shaking else 0.0)
        if end > self.end:
            self._anchor = end, self.meter.number(axis)

    def expect_motion(self) -> None:
        """Once slow waves have passed a station, its still channels are known to be dead."""
        for channel in self.channels:
            if channel.health.dead:
                channel.health.expect_motion(self.meter.rate_hz)

    def join(self) -> None:
        self.meter.join([axis for axis in AXES if self.channels[axis].expected])

    def inherit(self, other: "Seismograph") -> None:
        """Take over from the station's last sensor, or from this one before its clock was set."""
        other.meter.finish()
        self.meter.inherit(other.meter)
        self.trigger.event, self.trigger.until = other.trigger.event, other.trigger.until
        if not other.clock_error:
            self.trigger.burst = other.trigger.burst
            self.breaks.found, self.breaks.since = other.breaks.found, other.end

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
        """Look for a wrong gain: at rest, a sensor's three channels show much the same noise.

        Shaking is the better test, since a channel may only be noisier or quieter than the others.
        """
        if self.trigger.event is not None:
            if self.miscalibrated and not self._shakes_too_hard():
                self.miscalibrated = ""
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
            "breaks": self.breaks.save(),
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
        instrument.breaks.restore(state["breaks"])
        instrument.clock_error = state["clock_error"]
        instrument.miscalibrated = state["miscalibrated"]
        instrument._anchor = tuple(state["anchor"]) if state["anchor"] else None
        return instrument

    def _recent_peak(self) -> float:
        peak = float(self.meter.recent()[PGA])
        return 0.0 if math.isnan(peak) else peak

    def _note_gap(self, axis: int, run: Run, was_dead: bool) -> None:
        """Samples are missing before this run, or the channel is flat or has just woken."""
        channel, time = self.channels[axis], run.waveform.time
        if run.gap_s == math.inf:
            self.breaks.add(Break(Cause.GAP, min(self.breaks.since, time), time, 0.0), time)
        elif run.gap_s > min(_BRIDGED_S, channel.packet_s / 2):  # Less is a late stamp.
            self.breaks.add(Break(Cause.GAP, time - run.gap_s, time, self._recent_peak()), time)
        if was_dead and not channel.health.dead:
            self.breaks.add(Break(Cause.GAP, time - _FLAT_S, time, 0.0), time)
        elif channel.health.dead and channel.last_motion and (axis < 2 or not was_dead):
            flat = Break(Cause.GAP, time - _FLAT_S, run.waveform.end, channel.last_motion)
            self.breaks.add(flat, time)

    def _shakes_too_hard(self) -> bool:
        """Whether the event so far leaves the noisiest channel under suspicion of a high gain."""
        noise, peaks = self.trigger.noise, self.meter.channel_peaks()
        if self.trigger.is_noise(peaks):
            return True
        low, middle, high = sorted(noise)
        return high * low > middle**2 and peaks[noise.index(high)] > _UNEVEN * min(peaks)
