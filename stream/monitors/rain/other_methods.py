"""The rain monitor, with its estimates made by the method that `rain.method` names."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
import zstandard

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.merging import baselines
from fieldcast.estimators.merging.baselines import Merger
from fieldcast.estimators.merging.error_model import PERSISTENCE, ErrorScale, averaging
from fieldcast.estimators.merging.scene import Scene
from fieldcast.estimators.rain.model import MIN_STEP_S, REACH_M
from fieldcast.estimators.rain.posterior import FAST_VARIANCE, KNOWN, MEAN, SLOW_SD, Analysis
from fieldcast.estimators.rain.targets import Points, Targets
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.products import Product, Verification
from fieldcast.stream.monitors.flood_clock import FloodClock
from fieldcast.stream.monitors.rain.grid import RainLayout
from fieldcast.stream.monitors.rain.monitor import RainMonitor
from fieldcast.stream.monitors.rain.scenes import SceneSource, cells_at
from fieldcast.stream.monitors.rain.spec import EnsembleSettings, RainSettings
from fieldcast.stream.monitors.rain.steps import SLACK_S
from fieldcast.stream.monitors.rain.timeline import Piece, Timeline
from fieldcast.stream.monitors.rain.totals import PieceEstimator

_UNSEEN_MM_H = 1.0
"""Where no instrument saw anything, the error is that of rain of this rate. A judgement."""


class MergingEstimator(PieceEstimator):
    """Works out the rain of a piece by a merging method, in the layers that totals add up.

    Its rates are kept, compressed, for as long as the piece is: a total must subtract exactly what
    it added, and by then the input may have been revised.
    """

    def __init__(
        self,
        fit: Callable[[Scene], Merger],
        targets: Targets,
        layout: RainLayout,
        timeline: Timeline,
    ) -> None:
        super().__init__(targets, layout, timeline)
        self._fit, self._timeline = fit, timeline
        self._sites = cells_at(layout, targets.points) if isinstance(targets, Points) else None
        self._merged: WeakKeyDictionary[Piece, bytes] = WeakKeyDictionary()
        self._fitted: tuple[Analysis, Merger, ErrorScale] | None = None

    def __call__(self, piece: Piece) -> Floats:
        if piece not in self._merged:
            self._merged[piece] = zstandard.compress(self._merge(piece).tobytes(), 1)
        merged = zstandard.decompress(self._merged[piece])
        rates, hourly = np.frombuffer(merged, np.float32).reshape(2, -1)
        variance = hourly * averaging(piece.interval_s)
        layers = np.empty((4, len(rates)), np.float32)
        layers[MEAN], layers[KNOWN] = np.nan_to_num(rates), np.isfinite(rates)
        layers[FAST_VARIANCE] = (1 - PERSISTENCE) * variance
        layers[SLOW_SD] = np.sqrt(PERSISTENCE * variance)
        return layers

    def _merge(self, piece: Piece) -> Floats:
        """(2, N) float32: mean rates over the piece's radar steps, and their hourly variances."""
        if not (self._fitted and self._fitted[0] is piece.analysis):
            self._fitted = piece.analysis, *self._fit_to(self._span(piece.start, piece.end))
        _, merge, errors = self._fitted
        total, seconds = np.zeros((2, self.targets.size))
        for start, end in pairwise(self._edges(piece)):
            scene = self._span(start, end).scene()
            cells = scene.every_cell() if self._sites is None else self._sites
            rates = _within_reach(merge(scene, cells), scene, cells)
            total += np.nan_to_num(rates) * scene.interval_s
            seconds += np.isfinite(rates) * scene.interval_s
        rates = total / np.where(seconds, seconds, np.nan)
        variances = errors.variance(scene, cells, np.nan_to_num(rates, nan=_UNSEEN_MM_H))
        return np.array([rates, variances], np.float32)

    def _fit_to(self, span: SceneSource) -> tuple[Merger, ErrorScale]:
        """Until a step's gauges report it has the radar alone, with the radar's recent errors."""
        hour = span.hour(self._timeline)
        scene = (hour if span.gauged else hour.hour(self._timeline)).scene()
        merge = self._fit(scene) if span.gauged else baselines.raw_radar(scene)
        return merge, ErrorScale.fit(merge, scene)

    def _edges(self, piece: Piece) -> list[float]:
        edges = [piece.start]
        for end in self._timeline.frames.spans(piece.start)[1].tolist():
            if edges[-1] + MIN_STEP_S - SLACK_S <= end < piece.end - SLACK_S:
                edges.append(end)
        return [*edges, piece.end]

    def _span(self, start: float, end: float) -> SceneSource:
        return SceneSource(self._timeline, self.layout, start, end)


class MergingMonitor(RainMonitor):
    """A rain monitor that publishes another method's estimates.

    The rain filter still runs at the stations: it checks the gauges, and feeds the river.
    """

    def __init__(self, setup: AreaSetup, clock: FloodClock) -> None:
        super().__init__(setup, clock, partial(MergingEstimator, _method(setup.settings)))

    def products(self, *, fields: bool) -> Iterator[Product]:
        # The filter's scores would be taken for this method's.
        return (p for p in super().products(fields=fields) if not isinstance(p, Verification))


def _within_reach(rates: Floats, scene: Scene, cells: Ints) -> Floats:
    """The rates, with NaN where there is no radar and no gauge in reach."""
    unknown = np.isnan(scene.radar_at(cells))
    distances, _ = scene.nearest_gauges(cells[unknown], 1)
    unknown[unknown] = distances.min(axis=1, initial=np.inf) > REACH_M
    return np.where(unknown, np.nan, rates)


def _method(settings: AreaSettings) -> Callable[[Scene], Merger]:
    ensemble = settings.table(EnsembleSettings)
    few = ensemble.few_gauges
    by_name: dict[str, Callable[[Scene], Merger]] = {
        "cosgs": partial(
            baselines.cosgs_mean, few_gauges=few, members=ensemble.averaged, seed=ensemble.seed
        ),
        "cokriging": partial(baselines.cokriging, few_gauges=few),
        "dynamic_window": baselines.dynamic_window,
        "radar": baselines.raw_radar,
    }
    return by_name[settings.table(RainSettings).method]
