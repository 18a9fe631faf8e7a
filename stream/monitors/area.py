"""An area: it checks each observation once, and only then gives it to its monitors."""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from typing import get_args

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput, UnusableInput
from fieldcast.stream.model.observations import (
    STATION_KINDS,
    CounterReading,
    FloodReading,
    FlowReading,
    GaugeReading,
    Hypocentre,
    Observation,
    Outcome,
    PeakReading,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Deferred, Product
from fieldcast.stream.monitors.counters import Counters
from fieldcast.stream.monitors.duplicates import RecentReadings, digest
from fieldcast.stream.monitors.flood_clock import FloodClock
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.queued_depths import QueuedDepths
from fieldcast.stream.monitors.rain.spec import RainSettings
from fieldcast.stream.monitors.refit import InlineExecutor, Mapper
from fieldcast.stream.monitors.seismic.clock import SeismicClock
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.spec import Hazard, Resources
from fieldcast.stream.monitors.stations import Stations
from fieldcast.stream.specs import spec

_Unusable = Mapping[str, UnusableInput]
"""The monitors that cannot use an observation, with their reasons."""


class Area:
    """One area's stations and monitors. It follows the rules of `Monitor`.

    With `on_fault`, a bug in one monitor is reported there, by the monitor's name, and the others
    go on. Without it the exception is raised.
    """

    def __init__(
        self,
        setup: AreaSetup,
        executor: Executor | None = None,
        on_fault: Callable[[str, Exception], None] | None = None,
        map_: Mapper = map,
    ) -> None:
        self.setup = setup
        self.monitors: dict[str, Monitor] = {}
        self._on_fault = on_fault
        self._stations = Stations(setup)
        self._clock = FloodClock(setup)
        self._seismic_clock = SeismicClock(setup.settings.table(ShakingSettings).clock_s)
        self._resources = Resources(
            executor or InlineExecutor(), map_, self._clock, self._seismic_clock, self.monitors
        )
        self._receivers: dict[type, list[str]] = {kind: [] for kind in get_args(Observation)}
        """The monitors that are given each kind of observation."""
        self._receivers[CounterReading] = self._receivers[GaugeReading]
        self._build("earthquake")
        self._start_floods()

    @property
    def stations(self) -> Mapping[str, Station]:
        return self._stations.by_id

    def update(self, observation: Observation, received: float | None = None) -> Outcome:
        """Apply one observation, or raise `BadInput` with the reason why it is refused.

        `received` is its arrival by the wall clock, against which its stamp is judged.
        """
        if isinstance(observation, Station):
            return self._place(observation)
        if not self._receivers[type(observation)]:
            running = " and ".join(self.setup.settings.monitors)
            raise BadInput(f"no monitor takes this kind of message: the area runs only {running}")
        if not isinstance(observation, RadarFrame | Hypocentre):
            self._stations.require(observation.station, STATION_KINDS[type(observation)])
        if isinstance(observation, Waveform) and not self.setup.settings.recorded_time:
            self._seismic_clock.received = math.inf if received is None else received
        if isinstance(observation, Waveform | Hypocentre):  # Their monitors recognise a repeat.
            return self._apply(observation, self._check(observation))
        content = digest(observation)
        # Two depths with no stamp are two readings, even if the host's clock gives them one time.
        is_unstamped = isinstance(observation, GaugeReading) and not observation.is_stamped
        if content in self._recent and not is_unstamped:
            return Outcome.DUPLICATE
        if isinstance(observation, PeakReading):
            outcome = self._apply(observation, self._check(observation))
        else:
            outcome = self._update_floods(
                observation, None if self.setup.settings.recorded_time else received
            )
        if outcome is Outcome.ACCEPTED:
            self._recent.add(content)
        return outcome

    def products(self, *, fields: bool) -> Iterator[Product | Deferred]:
        for name, monitor in self.monitors.items():
            try:
                yield from monitor.products(fields=fields)
            except Exception as error:
                self._report_fault(name, error)
        yield from self._clock.flag_changes()
        yield from self._counters.flags.changes()

    def on_product(self, product: Product) -> None:
        for name, monitor in self.monitors.items():
            try:
                monitor.on_product(product)
            except Exception as error:
                self._report_fault(name, error)

    def finish(self) -> None:
        for reading in self._clock.finish():
            self._apply_held(reading, None)
        for monitor in self.monitors.values():
            monitor.finish()

    def save(self) -> State:
        return {
            "network": self._stations.save(),
            "seen": self._recent.save(),
            "flood_clock": self._clock.save(),
            "counters": self._counters.save(),
            "queued_depths": self._queued.save(),
            "monitors": {name: monitor.save() for name, monitor in self.monitors.items()},
        }

    def restore(self, state: State) -> None:
        self._stations.restore(state["network"])
        self._recent.restore(state["seen"])
        self._clock.restore(state["flood_clock"])
        self._counters.restore(state["counters"])
        self._queued.restore(state["queued_depths"])
        for name, monitor in self.monitors.items():
            monitor.restore(state["monitors"][name])

    def _build(self, hazard: Hazard) -> None:
        for name in self.setup.settings.running():
            if spec(name).hazard == hazard:
                built = spec(name).build(self.setup, self._resources)
                for kind in spec(name).inputs:
                    self._receivers[kind] += [each for each in built if each not in self.monitors]
                self.monitors |= built

    def _start_floods(self) -> None:
        """Build the flood monitors, or replace them with ones that have had no reading."""
        settings = self.setup.settings
        rain, flow = settings.table(RainSettings), settings.table(FlowSettings)
        self._recent = RecentReadings(max(rain.late_s, flow.late_s))
        self._counters, self._queued = Counters(rain.late_s), QueuedDepths()
        self._build("flood")
        for station in self._stations.changed.values():
            self._apply(station, {})

    def _place(self, station: Station) -> Outcome:
        station = self._stations.completed(station)
        if station == self.stations.get(station.id):
            return Outcome.DUPLICATE
        unusable = self._check(station)
        self._stations.place(station)
        self._apply(station, unusable)
        return Outcome.ACCEPTED

    def _update_floods(self, reading: FloodReading, received: float | None) -> Outcome:
        unusable: _Unusable = {}
        if isinstance(reading, CounterReading):
            self._counters.check(reading)
        else:
            unusable = self._check(reading)
        if self._clock.starts_anew(reading, received):
            self._start_floods()
        if self._clock.is_late(reading):
            self._clock.note_late(reading)
            return Outcome.LATE
        outcome = Outcome.ACCEPTED  # If the clock holds it back, it may yet be applied.
        refusal = None
        for admitted in self._clock.admit(reading, received):
            if admitted is not reading:
                self._apply_held(admitted, received)
                continue
            try:
                outcome = self._apply_flood(reading, received, unusable)
            except BadInput as error:  # The held readings will not be given again.
                refusal = error
        if refusal:
            raise refusal
        return outcome

    def _apply_held(self, reading: FloodReading, received: float | None) -> None:
        """Apply a reading that the clock held back. If it fails, those held with it still count."""
        if not self._clock.is_late(reading):
            with suppress(BadInput):  # Its message has had its outcome, and faults are reported.
                self._apply_flood(reading, received)

    def _apply_flood(
        self, reading: FloodReading, received: float | None, unusable: _Unusable | None = None
    ) -> Outcome:
        """A counter's total, or a depth that was queued, may change several intervals."""
        self._clock.advance(reading, received)
        if isinstance(reading, CounterReading):
            outcome, depths = self._counters.update(reading)
        elif isinstance(reading, GaugeReading):
            outcome, depths = Outcome.ACCEPTED, self._queued.dated(reading)
        if isinstance(reading, RadarFrame | FlowReading) or depths == [reading]:
            return self._apply(reading, unusable or {})
        timely = [depth for depth in depths if not self._clock.is_late(depth)]
        refusals = []
        for depth in timely:
            try:
                self._apply(depth, self._check(depth))
            except BadInput as error:  # The other intervals will not be given again.
                refusals.append(error)
        if refusals:
            raise refusals[0]
        # A queue that reaches past the horizon loses its oldest depth with each new one.
        is_lost = not timely if isinstance(reading, CounterReading) else timely != depths
        return Outcome.LATE if depths and is_lost else outcome

    def _check(self, observation: Observation) -> _Unusable:
        """Run every monitor's check. One that finds the observation wrong raises `BadInput`."""
        unusable = {}
        for name in self._receivers[type(observation)]:
            try:
                self.monitors[name].check(observation)
            except UnusableInput as error:
                unusable[name] = error
            except BadInput:
                raise
            except Exception as error:
                unusable[name] = self._report_fault(name, error)
        return unusable

    def _apply(self, observation: Observation, unusable: _Unusable) -> Outcome:
        """Update the monitors that can use it. The outcome is the first monitor's.

        A monitor that cannot use a sound observation, or fails on it, does not keep it from the
        others. The reason is still raised at the end, so that the sender learns of it.
        """
        outcomes, reasons = [], list(unusable.values())
        for name in self._receivers[type(observation)]:
            try:
                if name not in unusable:
                    outcomes.append(self.monitors[name].update(observation))
            except Exception as error:
                reasons.append(self._report_fault(name, error))
        if reasons:
            raise reasons[0]
        return outcomes[0] if outcomes else Outcome.ACCEPTED

    def _report_fault(self, name: str, error: Exception) -> UnusableInput:
        """Report a bug in a monitor, and give the reason to tell the sender."""
        if self._on_fault is None:
            raise error
        self._on_fault(name, error)
        return UnusableInput(f"the {name} monitor failed on it: {error!r:.200}")
