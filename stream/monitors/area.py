"""An area: the checks that every observation passes, and the monitors that then take it."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import get_args

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Hypocentre,
    Observation,
    Outcome,
    PeakReading,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Station, StationKind
from fieldcast.stream.model.products import Deferred, Flag, Product
from fieldcast.stream.monitors.counters import Counters
from fieldcast.stream.monitors.duplicates import Seen, mark
from fieldcast.stream.monitors.lineup import BASIN_RAIN, line_up
from fieldcast.stream.monitors.refit import InlineExecutor, Mapper
from fieldcast.stream.monitors.stations import Network

_STATION_KINDS: dict[type, StationKind] = {
    GaugeReading: "rain",
    CounterReading: "rain",
    FlowReading: "flow",
    Waveform: "seismic",
    PeakReading: "seismic",
}


class Area:
    """Has a monitor's interface, and follows the same rules.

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
        self.monitors = line_up(setup, executor or InlineExecutor(), map_)
        self._on_fault = on_fault
        self._network = Network(setup)
        self._seen = Seen(max(setup.settings.rain.late_s, setup.settings.flow.late_s))
        self._counters = Counters(setup.settings.rain.late_s)
        self._takers = {
            kind: [name for name, each in self.monitors.items() if issubclass(kind, each.takes)]
            for kind in get_args(Observation)
        }
        self._takers[CounterReading] = self._takers[GaugeReading]

    @property
    def stations(self) -> Mapping[str, Station]:
        return self._network.stations

    def take(self, observation: Observation) -> Outcome:
        if isinstance(observation, Station):
            return self._place(observation)
        if not self._takers[type(observation)]:
            running = " and ".join(self.setup.settings.monitors)
            raise BadInput(f"no monitor takes this kind of message: the area runs only {running}")
        if not isinstance(observation, RadarFrame | Hypocentre):
            self._network.require(observation.station, _STATION_KINDS[type(observation)])
        if isinstance(observation, Waveform | Hypocentre):  # Their monitors know a repeat.
            return self._offer(observation)
        seen = mark(observation)
        if seen in self._seen:
            return Outcome.DUPLICATE
        if isinstance(observation, CounterReading):
            outcome = self._count(observation)
        else:
            outcome = self._offer(observation)
        if outcome is Outcome.ACCEPTED:
            self._seen.add(seen)
        return outcome

    def products(self, *, fields: bool) -> Iterator[Product | Deferred]:
        for name, monitor in self.monitors.items():
            try:
                if name == BASIN_RAIN:
                    yield from (p for p in monitor.products(fields=False) if isinstance(p, Flag))
                else:
                    yield from monitor.products(fields=fields)
            except Exception as error:
                self._fault(name, error)
        yield from self._counters.flags.changes()

    def hear(self, product: Product) -> None:
        for name, monitor in self.monitors.items():
            try:
                monitor.hear(product)
            except Exception as error:
                self._fault(name, error)

    def finish(self) -> None:
        for monitor in self.monitors.values():
            monitor.finish()

    def save(self) -> State:
        return {
            "network": self._network.save(),
            "seen": self._seen.save(),
            "counters": self._counters.save(),
            "monitors": {name: monitor.save() for name, monitor in self.monitors.items()},
        }

    def restore(self, state: State) -> None:
        self._network.restore(state["network"])
        self._seen.restore(state["seen"])
        self._counters.restore(state["counters"])
        for name, monitor in self.monitors.items():
            monitor.restore(state["monitors"][name])

    def _place(self, station: Station) -> Outcome:
        station = self._network.merged(station)
        if station == self.stations.get(station.id):
            return Outcome.DUPLICATE
        self._offer(station)
        self._network.place(station)
        return Outcome.ACCEPTED

    def _count(self, reading: CounterReading) -> Outcome:
        outcome, increments = self._counters.take(reading)
        outcomes = {self._offer(increment) for increment in increments}
        return Outcome.LATE if outcomes == {Outcome.LATE} else outcome

    def _offer(self, observation: Observation) -> Outcome:
        """The first monitor's outcome. Each is given it, even if another refuses it."""
        outcome, refusal = None, None
        for name in self._takers[type(observation)]:
            try:
                taken = self.monitors[name].take(observation)
                outcome = outcome or taken
            except BadInput as error:
                refusal = refusal or error
            except Exception as error:
                self._fault(name, error)
                refusal = refusal or BadInput(f"the {name} monitor failed on it: {error!r:.200}")
        if refusal:
            raise refusal
        return outcome or Outcome.ACCEPTED

    def _fault(self, name: str, error: Exception) -> None:
        if self._on_fault is None:
            raise error
        self._on_fault(name, error)
