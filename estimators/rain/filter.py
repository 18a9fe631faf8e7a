"""`RainFilter`: the live rain estimate from gauges and radar, on plain arrays."""

import copy
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.rain.gauge_qc import record_mm, usable
from fieldcast.estimators.rain.model import MIN_STEP_S, GaugeRates
from fieldcast.estimators.rain.posterior import KNOWN, Analysis
from fieldcast.estimators.rain.radar_drift import DELAY_S, MAX_RADAR_MM_H, Drift, Radar
from fieldcast.estimators.rain.step import RainState, StepSolution
from fieldcast.estimators.rain.targets import Cells, Points, Targets, grid_fractions
from fieldcast.estimators.rain.totals import Total

_MIN_CELL_M = 10.0
"""No weather radar has smaller cells, so a finer grid must be in degrees or kilometres."""


class RainFilter:
    """Merges rain gauges with radar, one step at a time, and learns their errors as it goes.

        gauges  (n, 2) x and y of the gauges, in metres on a plane; None for radar alone
        x, y    (nx,) and (ny,) evenly spaced centres of the grid's cells, in metres; without them
                there is no radar, and estimates are only at points
        step_s  the length of every step, 300 s or more
        keep_s  the longest total that will be wanted; radar is kept for this long

    The interface is `update`, `rate`, `total`, `rejected` and `copy`. `advance` and `state` are
    internal, and may change: the rain monitor steps its filters with them.
    """

    def __init__(
        self,
        gauges: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        step_s: float = 300.0,
        keep_s: float = 86400.0,
    ) -> None:
        points = checks.finite("gauges", [] if gauges is None else gauges)
        self._gauges = points.copy() if points.size else np.empty((0, 2))
        if self._gauges.shape[1:] != (2,):
            raise ValueError(f"gauges must have shape (n, 2), not {self._gauges.shape}")
        checks.not_degrees("gauges", self._gauges)
        if (x is None) != (y is None):
            raise ValueError("x and y must be given together")
        self._grid = None if x is None or y is None else _RadarGrid(x, y)
        self._step_s = checks.positive("step_s", step_s)
        if step_s < MIN_STEP_S:
            raise ValueError(f"step_s must be {MIN_STEP_S:g} or more: add up quicker readings")
        self._kept_steps = math.ceil(checks.positive("keep_s", keep_s) / step_s)
        self._time = 0.0
        self._steps: tuple[_KeptStep, ...] = ()
        self._rejected = np.zeros(len(self._gauges), bool)
        self._latest: RainState | StepSolution = RainState.fresh()

    def update(self, rain_mm: ArrayLike | None = None, radar_mm_h: ArrayLike | None = None) -> None:
        """Add the next step. Leave out either input if it is missing, or both for a gap.

        `rain_mm` (n,) is the depth that each gauge caught in the step, and `radar_mm_h` (ny, nx)
        the radar's mean rate in it. NaN is a missing value. A refused step changes nothing.
        """
        gauges, radar = self._checked_gauges(rain_mm), self._checked_radar(radar_mm_h)
        previous = self._steps[-1].radar if self._steps else None
        time, analysis, rejected = self._time + self._step_s, None, np.zeros_like(self._rejected)
        if len(gauges) or radar is not None:
            drift = self._drift(radar, previous, self._points(gauges.points))
            solution = self.advance(time, self._step_s, gauges, drift)
            analysis = solution.analysis
            rejected[gauges.stations] = ~usable(solution.faults)[gauges.stations]
        self._steps = (*self._steps, _KeptStep(analysis, radar, previous))[-self._kept_steps :]
        self._time, self._rejected = time, rejected

    def rate(self, targets: ArrayLike | None = None) -> Estimate:
        """The mean rate in the last step, in mm/h: (ny, nx), or (...) at (..., 2) `targets`.

        It is NaN where the radar has no data and no gauge within about 40 km was used.
        """
        if not self._steps:
            raise ValueError("there is no rate before the first update")
        return self._sum(1, targets, 3600 / self._step_s)

    def total(self, duration_s: float, targets: ArrayLike | None = None) -> Estimate:
        """The depth in the last `duration_s`, in mm: (ny, nx), or (...) at (..., 2) `targets`.

        Its variance counts the errors' correlation in time. It is NaN where any step's rate was.
        """
        count = round(checks.positive("duration_s", duration_s) / self._step_s)
        if not math.isclose(count * self._step_s, duration_s):
            raise ValueError(f"duration_s must be a whole number of steps of {self._step_s:g} s")
        if count > len(self._steps):
            held_s = len(self._steps) * self._step_s
            why = "raise keep_s" if count > self._kept_steps else "add more steps"
            raise ValueError(f"duration_s is longer than the {held_s:g} s that are held: {why}")
        return self._sum(count, targets, 1.0)

    @property
    def rejected(self) -> Bools:
        """(n,): the gauges whose readings quality control left out of the last step."""
        return self._rejected.copy()

    def copy(self) -> Self:
        """A filter that goes on from here independently. It shares the past, and so is cheap."""
        twin = copy.copy(self)
        twin.state = self.state  # This lets go of the last step's working arrays.
        return twin

    def advance(
        self, time: float, interval_s: float, gauges: GaugeRates, drift: Drift
    ) -> StepSolution:
        """Internal. Solve a step of any length, with any gauges, and the radar's terms at them."""
        self._latest = StepSolution(self.state, time, interval_s, gauges, drift)
        return self._latest

    @property
    def state(self) -> RainState:
        """Internal. All that the next step needs, which is what the rain monitor stores."""
        return self._latest.state if isinstance(self._latest, StepSolution) else self._latest

    @state.setter
    def state(self, state: RainState) -> None:
        self._latest = state

    def _checked_gauges(self, rain_mm: ArrayLike | None) -> GaugeRates:
        count, most = len(self._gauges), record_mm(self._step_s)
        depths = checks.readings("rain_mm", np.full(count, np.nan) if rain_mm is None else rain_mm)
        if depths.shape != (count,):
            raise ValueError(f"rain_mm must have shape ({count},), one a gauge, not {depths.shape}")
        if (impossible := (depths < 0) | (depths > most)).any():
            gauge = impossible.argmax()
            raise ValueError(
                f"rain_mm[{gauge}] is {depths[gauge]:g}: it must be from 0 to the world record "
                f"of {most:.0f} mm in a step, or NaN where missing"
            )
        read = np.flatnonzero(~np.isnan(depths))
        rates = depths[read] * (3600 / self._step_s)
        return GaugeRates(read, self._gauges[read], rates, np.zeros(len(read)))

    def _checked_radar(self, radar_mm_h: ArrayLike | None) -> Floats | None:
        if radar_mm_h is None:
            return None
        if self._grid is None:
            raise ValueError("radar_mm_h needs a grid: give x and y to RainFilter")
        rates, shape = checks.readings("radar_mm_h", radar_mm_h), self._grid.shape
        if rates.shape != shape:
            raise ValueError(f"radar_mm_h must have shape (ny, nx) = {shape}, not {rates.shape}")
        if (rates < 0).any():
            raise ValueError("radar_mm_h must be 0 or more, or NaN where missing")
        if np.isnan(rates).all():
            return None
        return np.ascontiguousarray(np.minimum(rates, MAX_RADAR_MM_H), np.float32)

    def _points(self, points: Floats) -> Points:
        return Points(points, self._grid.fractions(points) if self._grid else None)

    def _drift(self, radar: Floats | None, previous: Floats | None, targets: Targets) -> Drift:
        if radar is None or self._grid is None:
            return Drift.absent(targets.size)
        rate = earlier = np.nan_to_num(radar)
        if previous is not None:  # Moved back by the delay, a step overlaps the one before.
            earlier = rate + DELAY_S / self._step_s * np.nan_to_num(previous - radar)
        seen = np.isfinite(radar).astype(np.float32)
        return Radar(rate, earlier, seen, self._grid.cell_m).at(targets)

    def _sum(self, count: int, targets: ArrayLike | None, factor: float) -> Estimate:
        """`factor` times the depth in the last `count` steps."""
        places: Targets
        if targets is not None:
            points, shape = checks.target_positions(targets, 2)
            places = self._points(points)
        elif self._grid:
            places, shape = self._grid.cells, self._grid.shape
        else:
            raise ValueError("targets are needed, since RainFilter was given no x and y")
        total, known = Total(places.size), np.ones(places.size, bool)
        for step in self._steps[-count:]:
            if step.analysis is None or not places.size:
                return Estimate(np.full(shape, np.nan), np.full(shape, np.nan))
            drift = self._drift(step.radar, step.previous_radar, places)
            layers = step.analysis.estimate(places, drift, self._step_s)
            total.add(layers, self._step_s)
            known &= layers[KNOWN] > 0
        depth = total.depth(self._step_s, factor)
        mean, std = np.where(known, np.array([depth.mean, depth.std], float), np.nan)
        return Estimate(mean.reshape(shape), (std**2).reshape(shape))


@dataclass(frozen=True, slots=True, eq=False)
class _KeptStep:
    """What is needed to map a past step. A step with no input has no analysis."""

    analysis: Analysis | None
    radar: Floats | None
    previous_radar: Floats | None


class _RadarGrid:
    """A regular grid on the plane, from its cells' centres. Either axis may run either way."""

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        (xs, dx), (ys, dy) = _axis("x", x), _axis("y", y)
        self.shape, self.cell_m = (len(ys), len(xs)), (abs(dy), abs(dx))
        self.cells = Cells(np.array(np.meshgrid(xs[[0, -1]], ys[[0, -1]])), self.shape, self.cell_m)
        self._origin, self._spacing = np.array([ys[0], xs[0]]), np.array([dy, dx])

    def fractions(self, points: Floats) -> Floats:
        return grid_fractions((points[:, ::-1] - self._origin) / self._spacing, self.shape)


def _axis(name: str, values: ArrayLike) -> tuple[Floats, float]:
    """The cells' centres along one axis, and their spacing."""
    centres = checks.finite(name, values)
    if centres.ndim != 1 or len(centres) < 2:
        raise ValueError(f"{name} must be a row of 2 or more centres, not of shape {centres.shape}")
    spacing = float(centres[-1] - centres[0]) / (len(centres) - 1)
    if not np.allclose(np.diff(centres), spacing, rtol=0.01):
        raise ValueError(f"{name} must be evenly spaced")
    if abs(spacing) < _MIN_CELL_M:
        raise ValueError(f"{name} must be in metres, but its cells are {abs(spacing):g} apart")
    return centres, spacing
