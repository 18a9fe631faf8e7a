"""The rate and the rolling totals, as fields and as estimates at sites."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.rain.model import MIN_STEP_S, RESOLUTION_MM
from fieldcast.estimators.rain.radar_drift import Drift
from fieldcast.estimators.rain.targets import Targets
from fieldcast.estimators.rain.totals import Depth, Total
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.products import Estimates, Field
from fieldcast.stream.model.quantities import exceedance_layer, window_quantity
from fieldcast.stream.monitors.rain.frames import RadarPeriod
from fieldcast.stream.monitors.rain.grid import Geography, RainLayout
from fieldcast.stream.monitors.rain.spec import RainSettings
from fieldcast.stream.monitors.rain.timeline import Piece, Timeline, pieces, untimed_s

_RATE = "rain_rate"
"""The mean over the last five minutes."""
_WELL_SEEN = 0.9
"""A place that was seen for less than this share of a window's input may have had far more rain."""
_KEPT_BYTES = 640e6
"""The most memory that one set of targets spends on cached estimates."""


class PieceEstimator:
    """Works out the rain of a piece at the targets, as the layers of `Analysis.estimate`."""

    def __init__(self, targets: Targets, layout: RainLayout, timeline: Timeline) -> None:
        self.targets, self.layout, self._frames = targets, layout, timeline.frames
        self._drift = lru_cache(3)(self._read_radar)

    def __call__(self, piece: Piece) -> Floats:
        return piece.analysis.estimate(self.targets, self._drift(piece.period), piece.interval_s)

    def _read_radar(self, period: RadarPeriod | None) -> Drift:
        if period is None:
            return Drift.absent(self.targets.size)
        radar = self._frames.radar(period, self.layout.grid.shape, self.layout.cell_m)
        return radar.at(self.targets)


MakeEstimator = Callable[[Targets, RainLayout, Timeline], PieceEstimator]


class RollingTotals:
    """Rolling totals at one set of targets, each updated by the pieces that enter and leave it.

    They are caches, which the timeline can rebuild. The newest estimates are kept to be subtracted
    later; on a large grid the others are worked out a second time, which gives the same bits.
    """

    def __init__(self, estimator: PieceEstimator) -> None:
        self.estimator = estimator
        self._totals: dict[str, tuple[Total, dict[Piece, float]]] = {}
        self._estimates: dict[Piece, Floats] = {}

    def total(self, name: str, wanted: dict[Piece, float]) -> Total:
        """The window of this name, now made of these pieces."""
        size = self.estimator.targets.size
        # Taken out meanwhile, so that a failure cannot leave a half-changed sum behind.
        total, held = self._totals.pop(name) if name in self._totals else (Total(size), {})
        leaving = held.items() - wanted.items()
        if len(leaving) > len(held) / 2:
            total, held = Total(size), {}
        else:
            for piece, seconds in leaving:
                total.add(self._estimate(piece), -seconds)
        for piece, seconds in wanted.items():
            if held.get(piece) != seconds:
                total.add(self._estimate(piece), seconds)
        self._totals[name] = total, wanted
        for piece, _ in leaving:
            if not any(piece in others for _, others in self._totals.values()):
                self._estimates.pop(piece, None)
        return total

    def _estimate(self, piece: Piece) -> Floats:
        if piece not in self._estimates:
            estimate = self.estimator(piece)
            if len(self._estimates) * estimate.nbytes > _KEPT_BYTES:
                del self._estimates[next(iter(self._estimates))]
            self._estimates[piece] = estimate
        return self._estimates[piece]


class RainProducts:
    """Makes the fields and site estimates, each once after a change, when it is next asked for."""

    def __init__(
        self, setup: AreaSetup, geography: Geography, timeline: Timeline, estimator: MakeEstimator
    ) -> None:
        self._estimator = estimator
        self._setup, self._geography, self._timeline = setup, geography, timeline
        windows_h = setup.settings.table(RainSettings).windows_h
        lengths = {window_quantity(h * 3600): round(h * 3600) for h in windows_h}
        # The hour's total is what most warnings wait for, so it goes first.
        self._lengths = {"rain_1h": 3600.0} if "rain_1h" in lengths else {}
        self._lengths |= {_RATE: MIN_STEP_S, **lengths}
        self._thresholds = {quantity: setup.thresholds(quantity) for quantity in self._lengths}
        self._sites = tuple(site.id for site in setup.sites)
        self._windows: dict[bool, RollingTotals] = {}
        self._published: set[tuple[str, bool]] = set()

    def mark_changed(self) -> None:
        self._published.clear()

    def products(self, *, fields: bool) -> Iterator[Field | Estimates]:
        kinds = [True] * fields + [False] * bool(self._sites)
        for quantity in self._lengths:
            for gridded in kinds:
                if (quantity, gridded) not in self._published:
                    product = self._product(quantity, gridded=gridded)
                    self._published.add((quantity, gridded))
                    if product:
                        yield product

    def _product(self, quantity: str, *, gridded: bool) -> Field | Estimates | None:
        timeline, length = self._timeline, self._lengths[quantity]
        parts = pieces(timeline.steps(), timeline.frames, timeline.clock - length, timeline.clock)
        if not parts:
            return None
        layout, seconds = self._geography.layout, sum(parts.values())
        total = self._windows_on(layout, gridded=gridded).total(quantity, parts)
        factor = 3600 / seconds if quantity == _RATE else 1.0
        depth = total.depth(seconds / len(parts), factor)
        make = partial(self._field, layout) if gridded else partial(self._estimates, factor)
        timed_s = max(seconds - untimed_s(timeline.steps(), timeline.clock - length), 0)
        seen_s = total.seen_s()
        chances = {
            threshold: _exceedance(depth, threshold, seen_s, seconds)
            for threshold in self._thresholds[quantity]
        }
        if not seen_s.all():
            depth.mean[seen_s == 0] = depth.std[seen_s == 0] = np.nan
        return make(quantity, depth, chances, min(round(timed_s / length, 6), 1.0))

    def _windows_on(self, layout: RainLayout, *, gridded: bool) -> RollingTotals:
        windows = self._windows.get(gridded)
        if windows is None or windows.estimator.layout is not layout:
            lat, lon = np.reshape([(site.lat, site.lon) for site in self._setup.sites], (-1, 2)).T
            targets = layout.cells if gridded else layout.points(lat, lon)
            windows = RollingTotals(self._estimator(targets, layout, self._timeline))
            self._windows[gridded] = windows
        return windows

    def _field(
        self,
        layout: RainLayout,
        quantity: str,
        depth: Depth,
        chances: dict[float, Floats],
        covered: float,
    ) -> Field:
        layers = {"mean": depth.mean, "std": depth.std}
        layers |= {exceedance_layer(t): chance for t, chance in chances.items()}
        layers = {name: values.reshape(layout.grid.shape) for name, values in layers.items()}
        return Field(quantity, self._timeline.clock, layout.grid, layers, covered)

    def _estimates(
        self,
        factor: float,
        quantity: str,
        depth: Depth,
        chances: dict[float, Floats],
        covered: float,
    ) -> Estimates:
        mean, std = depth.mean.astype(float), depth.std.astype(float)
        q05, q95 = Depth(mean, np.hypot(std, factor * RESOLUTION_MM)).interval()
        exceedance = {t: chance.astype(float) for t, chance in chances.items()}
        time = self._timeline.clock
        return Estimates(
            quantity, time, self._sites, mean, mean, std, q05, q95, exceedance, covered
        )


def _exceedance(depth: Depth, threshold: float, seen_s: Floats, input_s: float) -> Floats:
    """NaN where too little was seen for an alert to clear, unless that little passes already."""
    chance = depth.exceedance(threshold)
    if (unsure := seen_s < _WELL_SEEN * input_s).any():
        chance[(seen_s == 0) | (unsure & (depth.mean <= threshold))] = np.nan
    return chance
