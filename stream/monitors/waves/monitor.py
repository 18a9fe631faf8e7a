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
from fieldcast.stream.monitors.stations import Stations
from fieldcast.stream.monitors.waves.channel_qc import Faults
from fieldcast.stream.monitors.waves.intake import Intake
from fieldcast.stream.monitors.waves.layout import group_sites
from fieldcast.stream.monitors.waves.sites import Group
from fieldcast.stream.monitors.waves.spec import WavesSettings

_SLOWEST_HZ = 1.0
_LONGEST_PACKET_S = 3600.0


class WavesMonitor(Monitor):
    """Works in counts until any station near a site has a gain, and in m/s² from then on."""

    def __init__(self, setup: AreaSetup, executor: Executor) -> None:
        self._settings = setup.settings.table(WavesSettings)
        self._network = Stations(setup)
        self._groups = [Group(setup, sites, executor) for sites in group_sites(setup)]
        self._intake = Intake(self._settings)
        self._flags = Flags("waves")
        self._faults: Faults = {}
        self._find_wanted()
        self._calibrated = any(self._network.by_id[name].gains for name in self._wanted)

    def check(self, observation: Observation) -> None:
        if isinstance(observation, Waveform) and self._is_wanted(observation):
            if observation.end - observation.time > _LONGEST_PACKET_S:
                code = observation.channel
                raise UnusableInput(f"channel {code!r} has over an hour of samples in one packet")
            station = self._network.by_id[observation.station]
            if self._calibrated or station.gains:
                gain_of(observation, station)

    def update(self, observation: Observation) -> Outcome:
        if isinstance(observation, Station):
            self._network.place(observation)
            self._lay_out()
        elif isinstance(observation, Waveform) and self._is_wanted(observation):
            return self._take_packet(observation)
        return Outcome.ACCEPTED

    def products(self, *, fields: bool) -> Iterator[Product]:
        for group in self._groups:
            yield from group.outbox.waves()
        yield from self._flags.changes()

    def finish(self) -> None:
        self._work(final=True)
        self._intake = Intake(self._settings)
        for group in self._groups:
            group.restart()

    def save(self) -> State:
        return {
            "network": self._network.save(),
            "calibrated": self._calibrated,
            "intake": self._intake.save(),
            "groups": {group.name: group.save() for group in self._groups},
            "flags": self._flags.save(),
        }

    def restore(self, state: State) -> None:
        self._network.restore(state["network"])
        self._lay_out()
        self._calibrated = state["calibrated"]
        self._intake.restore(state["intake"])
        for group in self._groups:
            if group.name in state["groups"]:
                group.restore(state["groups"][group.name])
        self._flags.restore(state["flags"])
        self._faults = {(name, check): why for name, check, _, why in state["flags"]["raised"]}

    def _lay_out(self) -> None:
        for group in self._groups:
            group.place(self._network.by_id.values())
        self._find_wanted()

    def _find_wanted(self) -> None:
        self._wanted = {name for group in self._groups for name in group.layout.stations}

    def _is_wanted(self, packet: Waveform) -> bool:
        """Pressure, state-of-health and long-period channels are passed over."""
        motion = axis(packet.channel) and packet.rate_hz >= _SLOWEST_HZ and len(packet.samples)
        return bool(motion) and packet.station in self._wanted

    def _take_packet(self, packet: Waveform) -> Outcome:
        station, gain = self._network.by_id[packet.station], Gain(1.0)
        if self._calibrated or station.gains or packet.unit != "counts":
            gain = gain_of(packet, station)
            if not self._calibrated:
                self.finish()
                self._calibrated = True
        outcome = self._intake.put(packet, gain, len(self._wanted))
        if self._intake.broken:
            held = [(p, c.gain) for c in self._intake.channels.values() for p in c.held]
            self.finish()
            for stray, its_gain in sorted(held, key=lambda pair: pair[0].time):
                self._intake.put(stray, its_gain, len(self._wanted))
        self._work(final=False)
        return outcome

    def _work(self, *, final: bool) -> None:
        intake, unit = self._intake, "m/s2" if self._calibrated else "counts"
        for base in intake.read(final=final):
            for group in self._groups:
                group.advance(intake, base, unit, intake.end if final else math.inf)
            if not final:
                self._flag(base.start(intake.blocks))

    def _flag(self, time: float) -> None:
        faults: Faults = {}
        for channel in self._intake.channels.values():
            if reason := self._intake.clock_fault(channel):
                faults[channel.station, "clock"] = f"channel {channel.code} {reason}"
        for group in self._groups:
            faults |= group.faults()
        for station, check in self._faults:
            if (station, check) not in faults:
                self._flags.clear(station, check, time)
        for (station, check), reason in faults.items():
            self._flags.fail(station, check, time, reason)
        self._faults = faults
