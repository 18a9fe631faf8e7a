"""The rain monitor: checks readings and radar frames, and publishes rain, flags and scores."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from fieldcast.estimators.arrays import Floats, State, padded
from fieldcast.estimators.rain.gauge_qc import GaugeFault, record_mm
from fieldcast.estimators.rain.step import StepSolution
from fieldcast.estimators.rain.totals import Depth
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import GaugeReading, Observation, Outcome, RadarFrame
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Check, Flag, Product, Verification
from fieldcast.stream.monitors.flags import Flags
from fieldcast.stream.monitors.flood_clock import FloodClock
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.rain.basin_rain import ArealRain, BasinAverager
from fieldcast.stream.monitors.rain.grid import Geography, RainLayout
from fieldcast.stream.monitors.rain.spec import RainSettings
from fieldcast.stream.monitors.rain.steps import SLACK_S
from fieldcast.stream.monitors.rain.timeline import RainStep, Timeline
from fieldcast.stream.monitors.rain.totals import MakeEstimator, PieceEstimator, RainProducts

_KEPT_FOR_FITS_S = 2 * 3600
"""Steps outlast the longest window by this, as the other merging methods fit a step to the hours
before it."""
_LONGEST_INTERVAL_S = 31 * 86400.0
_MAX_VERIFICATIONS = 64
"""If products are not asked for, older verifications than these are dropped."""
_REASONS: dict[GaugeFault, tuple[Check, str]] = {
    GaugeFault.BLOCKED: ("stuck", "blocked: it stays at 0 while heavy rain falls around it"),
    GaugeFault.STUCK: ("stuck", "it repeats one value, whatever falls around it"),
    GaugeFault.LOW_GAIN: (
        "gain",
        "it reads under a fifth of the rain around it: inches or cm for mm?",
    ),
    GaugeFault.HIGH_GAIN: (
        "gain",
        "it reads over five times the rain around it: is its unit right?",
    ),
    GaugeFault.RUNNING_TOTAL: (
        "stuck",
        "its readings add up the rain around it: is it sending a running total as rain_mm?",
    ),
    GaugeFault.BELOW_NEIGHBOURS: ("neighbours", "it keeps far below what its neighbours predict"),
    GaugeFault.ABOVE_NEIGHBOURS: ("neighbours", "it keeps far above what its neighbours predict"),
    GaugeFault.CLOCK: (
        "clock",
        "its rain matches the radar's at another time: is its time zone right?",
    ),
    GaugeFault.SPIKE: ("spike", "its reading is far above anything seen around it"),
    GaugeFault.RADAR: ("radar", "it keeps far from what the radar predicts"),
}


class RainMonitor(Monitor):
    """Turns gauge readings and radar into rain products. It is the flow monitor's `RainSource`."""

    def __init__(
        self, setup: AreaSetup, clock: FloodClock, estimator: MakeEstimator = PieceEstimator
    ) -> None:
        keep_s = (
            3600 * max(setup.settings.table(RainSettings).windows_h, default=1) + _KEPT_FOR_FITS_S
        )
        self._setup, self._clock = setup, clock
        self._geography = Geography(setup)
        self.timeline = Timeline(self._geography, keep_s, self._on_solved)
        self._products = RainProducts(setup, self._geography, self.timeline, estimator)
        self._input_flags = Flags("rain")
        self._diagnostics = GaugeDiagnostics(self._geography)
        self._regions: Sequence[tuple[Floats, Floats]] = ()
        self._basins: BasinAverager | None = None

    @property
    def layout(self) -> RainLayout:
        return self._geography.layout

    def _on_solved(self, step: RainStep, solution: StepSolution) -> None:
        self._diagnostics.record(step, solution, self.timeline.clock)

    def check(self, observation: Observation) -> None:
        if isinstance(observation, GaugeReading):
            self._check_range(observation)
        if isinstance(observation, GaugeReading | RadarFrame):
            time, interval_s = observation.time, observation.interval_s
            if not (0 < interval_s <= _LONGEST_INTERVAL_S and math.isfinite(time)):
                raise BadInput(
                    f"interval_s must be above 0 and at most 31 days, not {interval_s:g}"
                )

    def update(self, observation: Observation) -> Outcome:
        if isinstance(observation, Station):
            self._geography.place(observation)
            return Outcome.ACCEPTED
        if isinstance(observation, GaugeReading | RadarFrame):
            if not self.timeline.put(observation, self._clock.rain.horizon):
                return Outcome.DUPLICATE
            self._products.mark_changed()
            return Outcome.ACCEPTED
        raise TypeError(f"the rain monitor does not take {type(observation).__name__}")

    def _check_range(self, reading: GaugeReading) -> None:
        if reading.interval_s > 0 and not 0 <= reading.rain_mm <= record_mm(reading.interval_s):
            reason = f"{reading.rain_mm:g} mm in {reading.interval_s:g} s is not possible rain"
            self._input_flags.fail(reading.station, "range", reading.time, reason)
            raise BadInput(reason)
        self._input_flags.clear(reading.station, "range", reading.time)

    def products(self, *, fields: bool) -> Iterator[Product]:
        is_listed = "rain" in self._setup.settings.monitors  # Or else it only feeds the river.
        if is_listed:
            yield from self._products.products(fields=fields)
        self.timeline.steps()
        yield from self._input_flags.changes()
        yield from (p for p in self._diagnostics.products() if is_listed or isinstance(p, Flag))

    def finish(self) -> None:
        self.timeline.steps()
        self._diagnostics.verify()

    def watch(self, regions: Sequence[tuple[Floats, Floats]]) -> None:
        self._regions = regions

    def areal_rain(self, after: float) -> Sequence[ArealRain]:
        if not self.timeline.steps():
            return []
        if self._basins is None or self._basins.layout is not self._geography.layout:
            self._basins = BasinAverager(self._regions, self._geography.layout, self.timeline)
        return self._basins.since(after)

    def save(self) -> State:
        return {
            "geography": self._geography.save(),
            "timeline": self.timeline.save(),
            "refusals": self._input_flags.save(),
        }

    def restore(self, state: State) -> None:
        self._geography.restore(state["geography"])
        self._input_flags.restore(state["refusals"])
        self.timeline.restore(state["timeline"])
        self._diagnostics.resume(self.timeline.clock)


class GaugeDiagnostics:
    """Turns the filter's faults into flags, and its leave-one-out errors into verifications.

    It saves nothing, since all that it holds comes back when the open steps are solved again.
    """

    def __init__(self, geography: Geography) -> None:
        self._geography = geography
        self._flags = Flags("rain")
        self._faults = np.zeros((len(GaugeFault), 0), bool)
        self._unverified: tuple[float, StepSolution] | None = None
        self._newest = self._verified = -math.inf
        self._verifications: deque[Verification] = deque(maxlen=_MAX_VERIFICATIONS)

    def resume(self, clock: float) -> None:
        """Follow a timeline that stood at `clock`, whose earlier steps have been scored."""
        self._unverified, self._newest, self._verified = None, -math.inf, clock - SLACK_S

    def record(self, step: RainStep, solution: StepSolution, clock: float) -> None:
        if len(step.whole.analysis.rate) and step.end > self._verified:
            if self._unverified and step.start >= self._unverified[0]:
                self.verify()
            self._unverified = step.end, solution
        if step.end < min(self._newest, clock):
            return
        self._newest = step.end
        faults = solution.faults
        size = max(faults.shape[1], self._faults.shape[1])
        before, self._faults = padded(self._faults, size), padded(faults, size)
        for fault, number in zip(*(before != self._faults).nonzero(), strict=True):
            self._flag(GaugeFault(fault), number, min(step.end, clock))

    def _flag(self, fault: GaugeFault, number: int, time: float) -> None:
        station, (check, reason) = self._geography.names[number], _REASONS[fault]
        if self._faults[fault, number]:
            self._flags.fail(station, check, time, reason)
        elif not any(self._faults[f, number] for f in GaugeFault if _REASONS[f][0] == check):
            self._flags.clear(station, check, time)

    def verify(self) -> None:
        """Score the latest step that has readings, which are taken to be all in."""
        if self._unverified is None:
            return
        (time, solution), self._unverified = self._unverified, None
        self._verified, found = time, solution.leave_one_out()
        if found:
            observed, mean, std = found.observed, found.mean, found.std
            low, high = Depth(mean, std).interval()
            inside = (low <= observed) & (observed <= high)
            scores = observed, mean, std, (observed - mean) / std, inside
            self._verifications.append(Verification("rain_rate", time, 0, *scores))

    def products(self) -> Iterator[Flag | Verification]:
        yield from self._flags.changes()
        while self._verifications:
            yield self._verifications.popleft()
