"""An area: it checks each observation once, and only then gives it to its monitors."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import get_args

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput, UnusableInput
from fieldcast.stream.model.observations import (
    STATION_KINDS,
    CounterReading,
    GaugeReading,
    Hypocentre,
    Observation,
    Outcome,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Deferred, Product
from fieldcast.stream.monitors.counters import Counters
from fieldcast.stream.monitors.duplicates import RecentReadings, digest
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.rain.spec import RainSettings
from fieldcast.stream.monitors.refit import InlineExecutor, Mapper
from fieldcast.stream.monitors.spec import Resources
from fieldcast.stream.monitors.stations import Stations
from fieldcast.stream.specs import spec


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
        self._receivers: dict[type, list[str]] = {kind: [] for kind in get_args(Observation)}
        """The monitors that are given each kind of observation."""
        resources = Resources(executor or InlineExecutor(), map_, self.monitors)
        for name in setup.settings.running():
            built = spec(name).build(setup, resources)
            self.monitors |= built
            for kind in spec(name).inputs:
                self._receivers[kind] += built
        self._receivers[CounterReading] = self._receivers[GaugeReading]

        rain, flow = setup.settings.table(RainSettings), setup.settings.table(FlowSettings)
        self._on_fault = on_fault
        self._stations = Stations(setup)
        self._recent = RecentReadings(max(rain.late_s, flow.late_s))
        self._counters = Counters(rain.late_s)

    @property
    def stations(self) -> Mapping[str, Station]:
        return self._stations.by_id

    def update(self, observation: Observation) -> Outcome:
        """Apply one observation, or raise `BadInput` with the reason why it is refused."""
        if isinstance(observation, Station):
            return self._place(observation)
        if not self._receivers[type(observation)]:
            running = " and ".join(self.setup.settings.monitors)
            raise BadInput(f"no monitor takes this kind of message: the area runs only {running}")
        if not isinstance(observation, RadarFrame | Hypocentre):
            self._stations.require(observation.station, STATION_KINDS[type(observation)])
        if isinstance(observation, Waveform | Hypocentre):  # Their monitors recognise a repeat.
            return self._check_and_apply(observation)
        content = digest(observation)
        if content in self._recent:
            return Outcome.DUPLICATE
        if isinstance(observation, CounterReading):
            outcome = self._count(observation)
        else:
            outcome = self._check_and_apply(observation)
        if outcome is Outcome.ACCEPTED:
            self._recent.add(content)
        return outcome

    def products(self, *, fields: bool) -> Iterator[Product | Deferred]:
        for name, monitor in self.monitors.items():
            try:
                yield from monitor.products(fields=fields)
            except Exception as error:
                self._report_fault(name, error)
        yield from self._counters.flags.changes()

    def on_product(self, product: Product) -> None:
        for name, monitor in self.monitors.items():
            try:
                monitor.on_product(product)
            except Exception as error:
                self._report_fault(name, error)

    def finish(self) -> None:
        for monitor in self.monitors.values():
            monitor.finish()

    def save(self) -> State:
        return {
            "network": self._stations.save(),
            "seen": self._recent.save(),
            "counters": self._counters.save(),
            "monitors": {name: monitor.save() for name, monitor in self.monitors.items()},
        }

    def restore(self, state: State) -> None:
        self._stations.restore(state["network"])
        self._recent.restore(state["seen"])
        self._counters.restore(state["counters"])
        for name, monitor in self.monitors.items():
            monitor.restore(state["monitors"][name])

    def _place(self, station: Station) -> Outcome:
        station = self._stations.completed(station)
        if station == self.stations.get(station.id):
            return Outcome.DUPLICATE
        self._check_and_apply(station)
        self._stations.place(station)
        return Outcome.ACCEPTED

    def _count(self, reading: CounterReading) -> Outcome:
        outcome, depths = self._counters.update(reading)
        outcomes = {self._check_and_apply(depth) for depth in depths}
        return Outcome.LATE if outcomes == {Outcome.LATE} else outcome

    def _check_and_apply(self, observation: Observation) -> Outcome:
        """Run every monitor's check, then every update. The outcome is the first monitor's.

        A monitor that cannot use a sound observation, or fails on it, does not keep it from the
        others. The reason is still raised at the end, so that the sender learns of it.
        """
        passed, outcomes, reasons = [], [], []
        for name in self._receivers[type(observation)]:
            try:
                self.monitors[name].check(observation)
                passed.append(name)
            except UnusableInput as error:
                reasons.append(error)
            except BadInput:
                raise
            except Exception as error:
                reasons.append(self._report_fault(name, error))
        for name in passed:
            try:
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
