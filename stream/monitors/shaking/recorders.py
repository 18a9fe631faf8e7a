"""Routes each packet to its station's seismograph, and says when each second is complete."""

import math
from collections.abc import Callable

from fieldcast.estimators.arrays import State
from fieldcast.estimators.shaking.measures import MEASURES, PGA
from fieldcast.estimators.shaking.meter import LEAST_RATE_HZ, MOST_RATE_HZ
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.model.errors import UnusableInput
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain, Station, axis
from fieldcast.stream.monitors.seismic.channels import AXES, gain_of
from fieldcast.stream.monitors.seismic.clock import SeismicClock
from fieldcast.stream.monitors.seismic.packet_order import Run
from fieldcast.stream.monitors.seismic.sensors import Sensor, SensorChoice
from fieldcast.stream.monitors.seismic.short_period import UNCORRECTED
from fieldcast.stream.monitors.shaking.instrument import Seismograph
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.stations import SeismicStations
from fieldcast.stream.monitors.shaking.ticks import Ticks

_BEHIND_S = 5.0
"""A packet that ends this long before the network's time is part of a backlog."""
_SAME_RATE = 0.02
"""Labelled rates that differ by less than this share belong to one sensor."""
_RATE_CHANGE_OVERLAP_S = 0.5
"""A sensor has changed its rate if packets at the new one overlap the old by less than this."""
_LONE_TICK = 0.05
"""While only one station sends, a tick counts for this much in its channels' silence."""
_LONG_PERIOD_MEASURES = [index for index in range(len(MEASURES)) if index != PGA]

_Route = tuple[int, int, Sensor, Gain]


class Recorders:
    """The seismographs of all stations that send waveforms, each on its chosen sensor.

    It calls `on_tick` about once a second of data, with the instruments brought up to date. No tick
    need follow a packet from a backlog, so for each of those it calls `on_backlog` with the row.
    """

    def __init__(
        self,
        network: SeismicStations,
        area: AreaSettings,
        clock: SeismicClock,
        on_tick: Callable[[], None],
        on_backlog: Callable[[int], None],
    ) -> None:
        self._network, self._settings = network, area.table(ShakingSettings)
        self._on_tick, self._on_backlog = on_tick, on_backlog
        self._clock, self.ticks = clock, Ticks(clock)
        self.choice = SensorChoice("shaking", area.sensors)
        self.instruments: dict[int, Seismograph] = {}
        self._routes: dict[tuple[object, ...], tuple[Station, float, float, _Route]] = {}
        self._checked: tuple[Waveform, _Route] | None = None
        """The packet that was checked last, which spares `update` from routing it again."""

    def check(self, packet: Waveform) -> None:
        row, index, sensor, _ = route = self._route(packet)
        self._checked = packet, route
        instrument = self.instruments.get(row)
        if instrument is None:
            if not LEAST_RATE_HZ <= sensor.rate_hz <= MOST_RATE_HZ:
                raise UnusableInput(
                    f"shaking needs {LEAST_RATE_HZ:g} to {MOST_RATE_HZ:g} samples a second, and "
                    f"channel {packet.channel!r} has {packet.rate_hz:g}"
                )
            return
        code = instrument.channels[index].code
        if code and code != packet.channel and _is_same_sensor(sensor, instrument.sensor):
            raise UnusableInput(
                f"channels {code!r} and {packet.channel!r} of station {packet.station!r} "
                "name the same direction: end the codes in E, N, Z or in 1, 2, Z"
            )

    def update(self, packet: Waveform) -> Outcome:
        checked, self._checked = self._checked, None
        route = checked[1] if checked and checked[0] is packet else self._route(packet)
        row, index, sensor, gain = route
        instrument = self.instruments.get(row)
        if (
            instrument is None
            or instrument.sensor != sensor
            or packet.station in self.choice.contested
        ):
            instrument = self._choose_sensor(row, sensor, gain, packet)
            if instrument is None:
                return Outcome.ACCEPTED
        channel = instrument.channels[index]
        if packet.time < channel.sequence.end:
            instrument.check_overlap(index, packet, self.ticks.time)
        outcome, runs = channel.sequence.put(packet)
        if outcome is not Outcome.ACCEPTED:
            return self._on_old_packet(row, index, packet, outcome)
        channel.note_packet(packet.channel, len(packet.samples) / packet.rate_hz)
        for run in runs:
            waveform = run.waveform
            start, end = waveform.time, waveform.end
            if self.ticks.overdue(start, end):
                self._tick(row)
            if waveform is packet:
                instrument.update(index, run, gain)
            else:
                self._apply(row, index, run)
            if self.ticks.update(channel.clock_number, start, end):
                self._tick(row)
            elif end < self.ticks.time - _BEHIND_S:
                self._on_backlog(row)
        return outcome

    def finish(self) -> None:
        for row, instrument in self.instruments.items():
            for index in range(len(instrument.channels)):
                self._flush(row, index)
            instrument.meter.finish()
        self.ticks.tick()

    def save(self) -> State:
        instruments = [[row, each.save()] for row, each in self.instruments.items()]
        return {
            "clock": self._clock.save(),
            "ticks": self.ticks.save(),
            "choice": self.choice.save(),
            "instruments": instruments,
        }

    def restore(self, state: State) -> None:
        self._clock.restore(state["clock"])
        self.choice.restore(state["choice"])
        for row, saved in state["instruments"]:
            each = Seismograph.restored(saved, self._settings)
            self._install(row, each, each.end)
            station, code = self._network.stations[row], max(c.code for c in each.channels)
            for name in AXES:
                self.ticks.add(station.id, name)
            # A snapshot of format 1 knows the sensor in use only from here.
            self.choice.add(station, each.sensor, code, each.end)
        self.ticks.restore(state["ticks"])

    def _route(self, packet: Waveform) -> _Route:
        """The packet's row, axis, sensor and gain, which are nearly always those of the last."""
        key = packet.station, packet.location, packet.channel, packet.rate_hz, packet.unit
        if known := self._routes.get(key):
            station, start, end, route = known
            if station is self._network.stations[route[0]] and start <= packet.time < end:
                return route
        row = self._network.rows[packet.station]
        station, direction = self._network.stations[row], _direction(packet.channel)
        gain = gain_of(packet, station)
        sensor = Sensor.of(packet.location, packet.channel, packet.rate_hz, gain)
        route = row, AXES.index(gain.axis or direction), sensor, gain
        if len(self._routes) > 12 * len(self._network):
            self._routes.clear()
        self._routes[key] = station, *station.steady_span(packet.time), route
        return route

    def _choose_sensor(
        self, row: int, sensor: Sensor, gain: Gain, packet: Waveform
    ) -> Seismograph | None:
        """The station's instrument; None if the packet is from a sensor that it does not use."""
        station, old = self._network.stations[row], self.instruments.get(row)
        if not LEAST_RATE_HZ <= sensor.rate_hz <= MOST_RATE_HZ:
            self.choice.say(station.id, f"passes over channel {packet.channel}, for its rate")
            return None
        if not self.choice.accepts(station, packet, gain):
            return None
        if old is None:
            numbers = [self.ticks.add(station.id, name) for name in AXES]
            return self._install(row, Seismograph(sensor, numbers, self._settings), packet.time)
        if _is_same_sensor(sensor, old.sensor):
            if sensor.uncorrected != old.sensor.uncorrected:
                old.sensor = old.sensor._replace(uncorrected=sensor.uncorrected)
                self._install(row, old, packet.time)
            return old
        if sensor[:2] != old.sensor[:2]:
            is_anew = self.choice.supersedes(station.id, old.sensor, packet.time)
            return self._replace(row, sensor, packet.time, keep_peaks=not is_anew)
        is_new_rate = packet.time > old.end - _RATE_CHANGE_OVERLAP_S
        if is_new_rate or not any(channel.expected for channel in old.channels):
            return self._replace(row, sensor, packet.time)
        self.choice.say(station.id, f"passes over channel {packet.channel} at a second rate")
        return None

    def _replace(
        self, row: int, sensor: Sensor, time: float, *, keep_peaks: bool = True
    ) -> Seismograph:
        old = self.instruments[row]
        numbers = [channel.clock_number for channel in old.channels]
        for number in numbers:
            self.ticks.forget(number)
        new = Seismograph(sensor, numbers, self._settings)
        if keep_peaks:
            new.inherit(old)
        return self._install(row, new, time)

    def _install(self, row: int, instrument: Seismograph, time: float) -> Seismograph:
        """Put it to use. A short-period sensor with no poles only bounds PGA, and is flagged."""
        self.instruments[row], sensor = instrument, instrument.sensor
        instrument.meter.withheld = _LONG_PERIOD_MEASURES if sensor.uncorrected else []
        station = self._network.stations[row].id
        if sensor.uncorrected:
            reason = (
                f"sensor {sensor.name.lstrip('.')} {UNCORRECTED}. "
                "Until then it gives only a lower bound of PGA"
            )
            self.choice.flags.fail(station, "response", time, reason)
        else:
            self.choice.flags.clear(station, "response", time)
        return instrument

    def _on_old_packet(self, row: int, index: int, packet: Waveform, outcome: Outcome) -> Outcome:
        """A packet from before the channel's newest is a repeat, or shows a clock set back."""
        instrument, clock, time = self.instruments[row], self._clock, self.ticks.time
        newest = instrument.channels[index].sequence.end
        by_vote = newest > time + clock.tolerance_s and clock.agrees(packet.time)
        if by_vote or clock.is_set_right(newest, packet.end):
            self._replace(row, instrument.sensor, packet.time)
            return self.update(packet)
        if not instrument.channels[index].expected and not clock.agrees(packet.end):
            instrument.clock_error = packet.end - time
        return outcome

    def _apply(self, row: int, index: int, run: Run) -> None:
        """For a packet that was held or trimmed, whose gain may not be that of the newest."""
        try:
            gain = gain_of(run.waveform, self._network.stations[row])
        except UnusableInput:  # The station lost its gain while this packet was held.
            return
        self.instruments[row].update(index, run, gain)

    def _flush(self, row: int, index: int) -> None:
        channel = self.instruments[row].channels[index]
        for run in channel.sequence.flush():
            self._apply(row, index, run)
            self.ticks.update(channel.clock_number, run.waveform.time, run.waveform.end)

    def _tick(self, sender: int) -> None:
        errors = self.ticks.tick().tolist()
        # A file sent channel after channel makes its own ticks: its other channels are not late.
        alone = not any(
            not math.isnan(errors[channel.clock_number])
            for row, instrument in self.instruments.items()
            if row != sender
            for channel in instrument.channels
        )
        for row, instrument in self.instruments.items():
            waited = _LONE_TICK if alone and row == sender else 1.0
            for channel in instrument.channels:
                channel.wait(waited)
                if not math.isnan(error := errors[channel.clock_number]):
                    instrument.clock_error = error
                elif channel.sequence.waiting and not channel.expected:
                    self._flush(row, instrument.channels.index(channel))
            instrument.join()
            instrument.compare_channels()
        self._on_tick()


def _is_same_sensor(one: Sensor, other: Sensor) -> bool:
    return one[:2] == other[:2] and abs(one.rate_hz / other.rate_hz - 1) < _SAME_RATE


def _direction(code: str) -> str:
    if not (direction := axis(code)):
        raise UnusableInput(
            f"channel {code!r} has no direction: its code must end in E, N, 1, 2 or Z"
        )
    return direction
