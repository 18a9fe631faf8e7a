"""Routes each waveform packet to its station's seismograph, and keeps the network's data time."""

import math
from collections.abc import Callable

from fieldcast.estimators.arrays import State
from fieldcast.estimators.shaking.meter import LEAST_RATE_HZ, MOST_RATE_HZ
from fieldcast.stream.model.errors import UnusableInput
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain, Station, axis
from fieldcast.stream.monitors.seismic.channels import AXES, gain_of
from fieldcast.stream.monitors.seismic.clock import NetworkClock
from fieldcast.stream.monitors.seismic.packet_order import Run
from fieldcast.stream.monitors.shaking.instrument import Seismograph, Sensor
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.stations import SeismicStations

_BEHIND_S = 5.0
"""A packet that ends this long before the network's time is part of a backlog."""
_SAME_RATE = 0.02
"""Labelled rates that differ by less than this share belong to one sensor."""
_RATE_CHANGE_OVERLAP_S = 0.5
"""A sensor has changed its rate if packets at the new one overlap the old by less than this."""
_LONE_TICK = 0.05
"""While only one station sends, a tick counts for this much in its channels' silence."""

_Route = tuple[int, int, Sensor, Gain]


class Recorders:
    """The seismographs of all stations that send waveforms, and their common clock.

    It calls `on_tick` about once a second of data, with the instruments brought up to date. No tick
    need follow a packet from a backlog, so for each of those it calls `on_backlog` with the row.
    """

    def __init__(
        self,
        network: SeismicStations,
        settings: ShakingSettings,
        on_tick: Callable[[], None],
        on_backlog: Callable[[int], None],
    ) -> None:
        self._network, self._settings = network, settings
        self._on_tick, self._on_backlog = on_tick, on_backlog
        self.clock = NetworkClock(settings.clock_s)
        self.instruments: dict[int, Seismograph] = {}
        self._routes: dict[tuple[object, ...], tuple[Station, float, float, _Route]] = {}

    def check(self, packet: Waveform) -> None:
        row, index, sensor, _ = self._route(packet)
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
        row, index, sensor, gain = self._route(packet)
        instrument = self.instruments.get(row)
        if instrument is None or instrument.sensor != sensor:
            instrument = self._choose_sensor(row, sensor, packet)
            if instrument is None:
                return Outcome.ACCEPTED
        channel = instrument.channels[index]
        outcome, runs = channel.sequence.put(packet)
        if outcome is not Outcome.ACCEPTED:
            return self._on_old_packet(row, index, packet, outcome)
        channel.note_packet(packet.channel, len(packet.samples) / packet.rate_hz)
        for run in runs:
            start, end = run.waveform.time, run.waveform.end
            if self.clock.overdue(start, end):
                self._tick(row)
            self._apply(row, index, run, gain if run.waveform is packet else None)
            if self.clock.update(channel.clock_number, start, end):
                self._tick(row)
            elif end < self.clock.time - _BEHIND_S:
                self._on_backlog(row)
        return outcome

    def finish(self) -> None:
        for row, instrument in self.instruments.items():
            for index in range(len(instrument.channels)):
                self._flush(row, index)
            instrument.meter.finish()
        self.clock.tick()

    def save(self) -> State:
        instruments = [[row, each.save()] for row, each in self.instruments.items()]
        return {"clock": self.clock.save(), "instruments": instruments}

    def restore(self, state: State) -> None:
        self.clock.restore(state["clock"])
        for row, saved in state["instruments"]:
            self.instruments[row] = Seismograph.restored(saved, self._settings)

    def _route(self, packet: Waveform) -> _Route:
        """The packet's row, axis, sensor and gain, which are nearly always those of the last."""
        key = packet.station, packet.location, packet.channel, packet.rate_hz, packet.unit
        if known := self._routes.get(key):
            station, start, end, route = known
            if station is self._network.stations[route[0]] and start <= packet.time < end:
                return route
        row = self._network.rows[packet.station]
        station, (prefix, direction) = self._network.stations[row], _component(packet.channel)
        gain = gain_of(packet, station)
        sensor = Sensor(packet.location, prefix, packet.rate_hz, gain.unit == "m/s2")
        route = row, AXES.index(gain.axis or direction), sensor, gain
        if len(self._routes) > 12 * len(self._network):
            self._routes.clear()
        self._routes[key] = station, *station.steady_span(packet.time), route
        return route

    def _choose_sensor(self, row: int, sensor: Sensor, packet: Waveform) -> Seismograph | None:
        """The station's instrument; None if the packet is from a sensor that it does not use."""
        old = self.instruments.get(row)
        usable = LEAST_RATE_HZ <= sensor.rate_hz <= MOST_RATE_HZ
        if old is None:
            numbers = [self.clock.add() for _ in range(3)]
            self.instruments[row] = Seismograph(sensor, numbers, self._settings)
            return self.instruments[row]
        if _is_same_sensor(sensor, old.sensor):
            return old
        new_rate = sensor[:2] == old.sensor[:2] and packet.time > old.end - _RATE_CHANGE_OVERLAP_S
        silent = not any(channel.expected for channel in old.channels)
        if usable and (new_rate or silent or sensor.merit > old.sensor.merit):
            return self._replace(row, sensor)
        return None

    def _replace(self, row: int, sensor: Sensor) -> Seismograph:
        old = self.instruments[row]
        numbers = [channel.clock_number for channel in old.channels]
        for number in numbers:
            self.clock.forget(number)
        self.instruments[row] = Seismograph(sensor, numbers, self._settings)
        self.instruments[row].inherit(old)
        return self.instruments[row]

    def _on_old_packet(self, row: int, index: int, packet: Waveform, outcome: Outcome) -> Outcome:
        """A packet from before the channel's newest is a repeat, or shows a clock set back."""
        instrument, clock = self.instruments[row], self.clock
        newest = instrument.channels[index].sequence.end
        if newest > clock.time + self._settings.clock_s and clock.agrees(packet.time):
            self._replace(row, instrument.sensor)
            return self.update(packet)
        if not instrument.channels[index].expected and not clock.agrees(packet.end):
            instrument.clock_error = packet.end - clock.time
        return outcome

    def _apply(self, row: int, index: int, run: Run, gain: Gain | None) -> None:
        try:
            gain = gain or gain_of(run.waveform, self._network.stations[row])
        except UnusableInput:  # The station lost its gain while this packet was held.
            return
        self.instruments[row].update(index, run, gain)

    def _flush(self, row: int, index: int) -> None:
        channel = self.instruments[row].channels[index]
        for run in channel.sequence.flush():
            self._apply(row, index, run, None)
            self.clock.update(channel.clock_number, run.waveform.time, run.waveform.end)

    def _tick(self, sender: int) -> None:
        errors = self.clock.tick().tolist()
        # A file sent channel after channel makes its own ticks: its other channels are not late.
        alone = not any(
            not math.isnan(errors[channel.clock_number])
            for row, instrument in self.instruments.items()
            if row != sender
            for channel in instrument.channels
        )
        for row, instrument in self.instruments.items():
            for index, channel in enumerate(instrument.channels):
                channel.wait(_LONE_TICK if alone and row == sender else 1)
                if not math.isnan(error := errors[channel.clock_number]):
                    instrument.clock_error = error
                elif channel.sequence.waiting and not channel.expected:
                    self._flush(row, index)
            instrument.join()
            instrument.compare_channels()
        self._on_tick()


def _is_same_sensor(one: Sensor, other: Sensor) -> bool:
    return one[:2] == other[:2] and abs(one.rate_hz / other.rate_hz - 1) < _SAME_RATE


def _component(code: str) -> tuple[str, str]:
    """The part of a channel code that names the sensor, and the axis that it names."""
    if not (direction := axis(code)):
        raise UnusableInput(
            f"channel {code!r} has no direction: its code must end in E, N, 1, 2 or Z"
        )
    prefix = "" if code.upper() in ("EW", "NS", "UD") else code[:-1]
    return prefix, direction
