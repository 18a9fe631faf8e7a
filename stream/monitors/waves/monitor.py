"""The waves monitor: conditional ground motion at the area's sites, as the records arrive."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import UnusableInput
from fieldcast.stream.model.observations import Observation, Outcome, Waveform
from fieldcast.stream.model.places import Gain, Station, axis
from fieldcast.stream.model.products import Product
from fieldcast.stream.monitors.flags import Flags
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.seismic.channels import gain_of
from fieldcast.stream.monitors.seismic.clock import SeismicClock
from fieldcast.stream.monitors.seismic.sensors import Sensor, SensorChoice
from fieldcast.stream.monitors.seismic.short_period import UNCORRECTED, is_uncorrected
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.stations import Stations
from fieldcast.stream.monitors.waves.channel_qc import FailedChecks
from fieldcast.stream.monitors.waves.reader import BlockReader
from fieldcast.stream.monitors.waves.sites import SiteGroup, group_sites
from fieldcast.stream.monitors.waves.spec import WavesSettings

_SLOWEST_HZ = 1.0
"""Channels sampled more slowly than this are passed over: they cannot show shaking."""
_LONGEST_PACKET_S = 3600.0
"""Longer packets are refused, which bounds the work that one message can cause."""


class WavesMonitor(Monitor):
    """Turns the stations' waveforms into waveforms at the sites, and flags faulty channels.

    It works in counts until any station near a site has a gain, and in m/s² from then on.
    """

    def __init__(
        self, setup: AreaSetup, executor: Executor, clock: SeismicClock | None = None
    ) -> None:
        self._settings = setup.settings.table(WavesSettings)
        self._stations = Stations(setup)
        self._clock = clock or SeismicClock(setup.settings.table(ShakingSettings).clock_s)
        self._choice = SensorChoice("waves", setup.settings.sensors)
        self._groups = [SiteGroup(setup, sites, executor) for sites in group_sites(setup)]
        self._reader = BlockReader(self._settings, self._clock, self._choice)
        self._flags = Flags("waves")
        self._failed: FailedChecks = {}
        self._place_stations()
        self._calibrated = any(self._stations.by_id[name].gains for name in self._wanted)

    def check(self, observation: Observation) -> None:
        if isinstance(observation, Waveform) and self._is_wanted(observation):
            if observation.end - observation.time > _LONGEST_PACKET_S:
                code = observation.channel
                raise UnusableInput(f"channel {code!r} has over an hour of samples in one packet")
            station = self._stations.by_id[observation.station]
            if self._calibrated or station.gains:
                gain_of(observation, station)

    def update(self, observation: Observation) -> Outcome:
        if isinstance(observation, Station):
            self._stations.place(observation)
            self._place_stations()
        elif isinstance(observation, Waveform) and self._is_wanted(observation):
            return self._add_packet(observation)
        return Outcome.ACCEPTED

    def products(self, *, fields: bool) -> Iterator[Product]:
        for group in self._groups:
            yield from group.buffer.waves()
        yield from self._flags.changes()
        yield from self._choice.flags.changes()

    def finish(self) -> None:
        self._estimate_blocks(final=True)
        self._reader = BlockReader(self._settings, self._clock, self._choice)
        for group in self._groups:
            group.restart()

    def save(self) -> State:
        return {
            "network": self._stations.save(),
            "calibrated": self._calibrated,
            "clock": self._clock.save(),
            "choice": self._choice.save(),
            "intake": self._reader.save(),
            "groups": {group.name: group.save() for group in self._groups},
            "flags": self._flags.save(),
        }

    def restore(self, state: State) -> None:
        self._stations.restore(state["network"])
        self._place_stations()
        self._calibrated = state["calibrated"]
        self._clock.restore(state["clock"])
        self._choice.restore(state["choice"])
        self._reader.restore(state["intake"])
        for c in self._reader.channels.values():  # Format 1 knows the sensors only from here.
            sensor = Sensor.of(c.location, c.code, c.rate_hz, c.gain)
            self._choice.add(self._stations.by_id[c.station], sensor, c.code, c.sequence.end)
        for group in self._groups:
            if group.name in state["groups"]:
                group.restore(state["groups"][group.name])
        self._flags.restore(state["flags"])
        self._failed = {(name, check): why for name, check, _, why in state["flags"]["raised"]}

    def _place_stations(self) -> None:
        for group in self._groups:
            group.place(self._stations.by_id.values())
        self._wanted = {name for group in self._groups for name in group.stations}

    def _is_wanted(self, packet: Waveform) -> bool:
        """Pressure, state-of-health and long-period channels are passed over."""
        motion = axis(packet.channel) and packet.rate_hz >= _SLOWEST_HZ and len(packet.samples)
        return bool(motion) and packet.station in self._wanted

    def _add_packet(self, packet: Waveform) -> Outcome:
        station, gain = self._stations.by_id[packet.station], Gain(1.0)
        if self._calibrated or station.gains or packet.unit != "counts":
            gain = gain_of(packet, station)
            if not self._calibrated:
                self.finish()
                self._calibrated = True
        if not self._choice.accepts(station, packet, gain):
            return Outcome.ACCEPTED
        outcome = self._reader.put(packet, gain, len(self._wanted))
        if self._reader.time_jumped:
            held = [(p, c.gain) for c in self._reader.channels.values() for p in c.held]
            self.finish()
            for early, its_gain in sorted(held, key=lambda pair: pair[0].time):
                self._reader.put(early, its_gain, len(self._wanted), is_new=False)
        elif outcome is Outcome.LATE and self._reader.base is None:  # No block will raise flags.
            self._update_flags(self._clock.median)
        self._estimate_blocks(final=False)
        return outcome

    def _estimate_blocks(self, *, final: bool) -> None:
        reader, unit = self._reader, "m/s2" if self._calibrated else "counts"
        for base in reader.read(final=final):
            for group in self._groups:
                group.advance(reader, base, unit, reader.end if final else math.inf)
            if not final:
                self._update_flags(base.start(reader.blocks))

    def _update_flags(self, time: float) -> None:
        failed: FailedChecks = {}
        for channel in self._reader.channels.values():
            if reason := self._reader.clock_fault(channel):
                failed[channel.station, "clock"] = f"channel {channel.code} {reason}"
            if self._reader.lacks_partner(channel):
                reason = "cannot be turned to east or north without the other horizontal"
                failed[channel.station, "orientation"] = f"channel {channel.code} {reason}"
            if is_uncorrected(channel.code, channel.gain) and self._calibrated:
                failed[channel.station, "response"] = f"channel {channel.code} {UNCORRECTED}"
        for group in self._groups:
            failed |= group.failed_checks()
        for station, check in self._failed:
            if (station, check) not in failed:
                self._flags.clear(station, check, time)
        for (station, check), reason in failed.items():
            self._flags.fail(station, check, time, reason)
        self._failed = failed
