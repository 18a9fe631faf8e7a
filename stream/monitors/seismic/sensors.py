"""Chooses which of a station's sensors is used, by one rule for shaking and for waves.

First comes the sensor that the config names, then one at the ground's surface, then an
accelerometer, which clips last, then one that gives long periods, and then the faster. A sensor
gives way to a later one that has more working horizontals. The constants are judgements.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Gain, Station, axis, sensed_by
from fieldcast.stream.monitors.flags import Flags
from fieldcast.stream.monitors.seismic.channel_qc import ChannelHealth
from fieldcast.stream.monitors.seismic.short_period import is_uncorrected

log = logging.getLogger(__name__)

_SURFACE_M = -2.0, 10.0
"""The depths that count as the free surface: from a pier to a deep vault."""
_PATIENCE_S = 10.0
"""A channel has stopped once its station has sent this much without it, plus two of its packets."""
_RECOVERY_S = 30.0
"""A sensor that failed must work this long to be used again, since each change restarts filters."""
_WORTH = {"h1": 2, "h2": 2, "z": 1}
"""What a working channel counts for. The vertical matters only to a sensor with no horizontals."""


class Sensor(NamedTuple):
    """Three channels that belong together. A station may have several, and one is used."""

    location: str
    prefix: str
    rate_hz: float
    accelerometer: bool
    uncorrected: bool = False
    """Whether it is a short-period sensor whose poles are not known."""

    @classmethod
    def of(cls, location: str, code: str, rate_hz: float, gain: Gain) -> "Sensor":
        is_accelerometer = gain.unit == "m/s2" and sensed_by(code) != "m/s"
        return cls(location, prefix_of(code), rate_hz, is_accelerometer, is_uncorrected(code, gain))

    @property
    def name(self) -> str:
        """As the config gives it, such as `10.HN`."""
        return f"{self.location}.{self.prefix}"


def prefix_of(code: str) -> str:
    """The part of a channel code that names the sensor."""
    return "" if code.upper() in ("EW", "NS", "UD") else code[:-1]


@dataclass(slots=True)
class _Channel:
    """`end` is that of its newest packet, and `missed_s` what other sensors have sent since."""

    end: float = -math.inf
    packet_s: float = 0.0
    missed_s: float = 0.0
    health: ChannelHealth = field(default_factory=ChannelHealth)


class _Candidate:
    """One sensor of a station, and how well its channels are working."""

    def __init__(self, sensor: Sensor, depth_m: float, first: float) -> None:
        self.sensor, self.depth_m, self.first = sensor, depth_m, first
        self.recovery_s = 0.0
        """How much longer it must work, after a failure, to be used again."""
        self.channels = {name: _Channel() for name in _WORTH}

    @property
    def is_at_surface(self) -> bool:
        return _SURFACE_M[0] <= self.depth_m <= _SURFACE_M[1]

    def __str__(self) -> str:
        side = "below" if self.depth_m > 0 else "above"
        where = "" if self.is_at_surface else f" ({abs(self.depth_m):g} m {side} ground)"
        return self.sensor.name.lstrip(".") + where

    def worth(self, *, presumed: bool) -> int:
        """Of its working channels. If `presumed`, those not yet heard count for a while."""
        packet_s = max(channel.packet_s for channel in self.channels.values())
        total = sum(
            _WORTH[name]
            for name, channel in self.channels.items()
            if (presumed or channel.packet_s) and not channel.health.dead
            if channel.missed_s <= _PATIENCE_S + 2 * packet_s
        )
        return total if total < 2 else total - total % 2

    def record(self, packet: Waveform, direction: str) -> float:
        """Note a packet, and give the seconds by which it extends the sensor's record."""
        channel, end = self.channels[direction], packet.end
        newest = max(each.end for each in self.channels.values())
        if end != channel.end:
            channel.end, channel.packet_s, channel.missed_s = end, end - packet.time, 0.0
            channel.health.update(packet)
        extension = min(max(end - newest, 0.0), end - packet.time)
        self.recovery_s = max(self.recovery_s - extension, 0.0)
        return extension

    def save(self) -> State:
        return {
            "made": [list(self.sensor), self.depth_m, self.first],
            "recovery_s": self.recovery_s,
            "channels": [
                [c.end, c.packet_s, c.missed_s, c.health.save() if c.packet_s else None]
                for c in self.channels.values()
            ],
        }

    @classmethod
    def restored(cls, state: State) -> "_Candidate":
        sensor, depth_m, first = state["made"]
        candidate = cls(Sensor(*sensor), depth_m, first)
        candidate.recovery_s = state["recovery_s"]
        for name, (end, packet_s, missed_s, health) in zip(_WORTH, state["channels"], strict=True):
            candidate.channels[name] = _Channel(end, packet_s, missed_s)
            if health:
                candidate.channels[name].health.restore(health)
        return candidate


class SensorChoice:
    """The sensor in use at each station, for one monitor.

    A sensor that is passed over is logged once. A station is flagged while it has fallen back.
    """

    def __init__(self, monitor: str, named: Mapping[str, str]) -> None:
        self.flags = Flags(monitor)
        self.contested: set[str] = set()
        """The stations with several sensors. Of others, `accepts` needs only the first packet."""
        self._monitor, self._named = monitor, named
        self._candidates: dict[str, list[_Candidate]] = {}
        """Each station's sensors, the preferred first."""
        self._used: dict[str, _Candidate] = {}
        self._said: set[str] = set()

    def accepts(self, station: Station, packet: Waveform, gain: Gain) -> bool:
        """Whether the packet is from the sensor that its station uses from now on."""
        sensor = Sensor.of(packet.location, packet.channel, packet.rate_hz, gain)
        sender = self.add(station, sensor, packet.channel, packet.time)
        candidates = self._candidates[station.id]
        if len(candidates) == 1:
            self._say_if_not_the_best(station.id, sender)
            return True
        if extension := sender.record(packet, gain.axis or axis(packet.channel)):
            for other in candidates:
                for channel in other.channels.values():
                    if other is not sender and packet.end > channel.end:
                        channel.missed_s += extension
            self._choose(station.id, packet.time)
            if sender is not (used := self._used[station.id]):
                self.say(station.id, f"uses sensor {used}, and passes over {sender}")
        return sender is self._used[station.id]

    def add(self, station: Station, sensor: Sensor, code: str, time: float) -> _Candidate:
        """Make a sensor known, by one of its channels. A station's first is used at once."""
        candidates = self._candidates.setdefault(station.id, [])
        for candidate in candidates:
            if candidate.sensor[:2] == sensor[:2]:
                return candidate
        listed = station.gain(code, time, sensor.location)
        candidates.append(candidate := _Candidate(sensor, listed.depth_m if listed else 0.0, time))
        candidates.sort(key=lambda each: self._rank(station.id, each))
        if self._used.setdefault(station.id, candidate) is not candidate:
            self.contested.add(station.id)
        return candidate

    def supersedes(self, station: str, old: Sensor, time: float) -> bool:
        """Whether a change of sensor at this time only makes up for hearing the wrong one first."""
        first = next(c.first for c in self._candidates[station] if c.sensor[:2] == old[:2])
        return time == self._used[station].first and abs(time - first) <= _PATIENCE_S

    def say(self, station: str, what: str) -> None:
        """Warn of a choice, once."""
        if (message := f"{self._monitor}: station {station} {what}") not in self._said:
            self._said.add(message)
            log.warning("%s", message)

    def save(self) -> State:
        stations = {
            name: [candidates.index(self._used[name]), [each.save() for each in candidates]]
            for name, candidates in self._candidates.items()
        }
        return {"stations": stations, "flags": self.flags.save()}

    def restore(self, state: State) -> None:
        for name, (used, saved) in state["stations"].items():
            self._candidates[name] = [_Candidate.restored(each) for each in saved]
            self._used[name] = self._candidates[name][used]
        self.contested = {name for name, each in self._candidates.items() if len(each) > 1}
        self.flags.restore(state["flags"])

    def _is_named(self, station: str, sensor: Sensor) -> bool:
        named = self._named.get(station, self._named.get("*"))
        return named in (sensor.name, sensor.location, sensor.prefix)

    def _rank(self, station: str, candidate: _Candidate) -> tuple[float | str, ...]:
        """Lower is better. The name settles a tie, so that the order of hearing does not."""
        sensor = candidate.sensor
        return (
            not self._is_named(station, sensor),
            not candidate.is_at_surface,
            not sensor.accelerometer,
            sensor.uncorrected,
            -float(f"{sensor.rate_hz:.2g}"),
            abs(candidate.depth_m),
            sensor.name,
        )

    def _choose(self, station: str, time: float) -> None:
        """The first sensor that no later one has proved to work better than."""
        candidates, used = self._candidates[station], self._used[station]
        for place, chosen in enumerate(candidates, 1):
            worth, later = chosen.worth(presumed=True), candidates[place:]
            if any(other.worth(presumed=False) > worth for other in later):
                chosen.recovery_s = _RECOVERY_S
            elif not (chosen.recovery_s and used in later and used.worth(presumed=False) >= worth):
                break
        self._used[station], chosen.recovery_s = chosen, 0.0
        if chosen is not used:
            self.flags.clear(station, "sensor", time)
            self.say(station, f"uses sensor {chosen}, and passes over {used}")
        if chosen is not candidates[0]:
            reason = f"sensor {candidates[0]} has silent or dead channels, so {chosen} is used"
            self.flags.fail(station, "sensor", time, reason)

    def _say_if_not_the_best(self, station: str, only: _Candidate) -> None:
        if self._is_named(station, only.sensor):
            return
        if named := self._named.get(station):
            self.say(station, f"uses sensor {only} until {named}, which the config names, is heard")
        elif not only.is_at_surface:
            self.say(station, f"uses sensor {only} until one at the surface is heard")
