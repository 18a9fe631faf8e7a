"""Stations' levels, made into estimates at the sites and fields on the grid."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.scores import Z95
from fieldcast.estimators.shaking.cokriging import lognormal_moments
from fieldcast.estimators.shaking.map import (
    GridInterpolation,
    Posterior,
    SiteInterpolation,
    Stations,
)
from fieldcast.estimators.shaking.measures import INTENSITY, MEASURES, PGA, PGD, PGV, SI
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Estimates, Field, Verification
from fieldcast.stream.model.quantities import exceedance_layer
from fieldcast.stream.monitors.shaking.stations import Layout

_BY_URGENCY = INTENSITY, PGA, PGV, SI, PGD
_MOST_LEVEL, _MOST_VARIANCE = 12.0, 9.0
"""Past these nothing is known, and a lognormal's moments would only overflow."""


class _Summary(NamedTuple):
    mean: Floats
    median: Floats
    std: Floats
    exceedance: dict[float, Floats]


class MapMaker:
    """For one series of maps, whose weights it keeps. `suffix` ends the quantities' names."""

    def __init__(self, setup: AreaSetup, layout: Layout, suffix: str = "") -> None:
        self._setup, self.layout, self._suffix = setup, layout, suffix
        soil = layout.soil([station.vs30 for station in layout.stations])
        self.stations = Stations(layout.points, soil)

    def estimates(self, posterior: Posterior, time: float) -> Iterator[Estimates]:
        if not self._setup.sites:
            return
        names, found = [site.id for site in self._setup.sites], self._sites(posterior)
        for measure in _BY_URGENCY:
            level = _level(found, measure)
            mean, median, std, exceedance = self._summary(measure, level)
            low, high = (_value(measure, level.mean + z * level.std) for z in (-Z95, Z95))
            quantity = MEASURES[measure] + self._suffix
            yield Estimates(quantity, time, names, mean, median, std, low, high, exceedance)

    def fields(self, posterior: Posterior, time: float, event: str | None) -> Iterator[Field]:
        grid, interpolate = self._grid
        found = interpolate(posterior)
        for measure in _BY_URGENCY:
            mean, median, std, exceedance = self._summary(measure, _level(found, measure))
            layers = {"mean": mean, "median": median, "std": std}
            layers |= {exceedance_layer(threshold): p for threshold, p in exceedance.items()}
            shaped = {name: layer.reshape(grid.shape) for name, layer in layers.items()}
            yield Field(MEASURES[measure] + self._suffix, time, grid, shaped, event=event)

    def _summary(self, measure: int, level: Estimate) -> _Summary:
        moments = level if measure == INTENSITY else lognormal_moments(level)
        exceedance, spread = {}, np.maximum(level.std, 1e-9)
        for threshold in self._setup.thresholds(MEASURES[measure] + self._suffix):
            limit = threshold if measure == INTENSITY else math.log(max(threshold, 1e-30))
            exceedance[threshold] = _normal_below((level.mean - limit) / spread)
        return _Summary(moments.mean, _value(measure, level.mean), moments.std, exceedance)

    @cached_property
    def _sites(self) -> SiteInterpolation:
        layout, rows = self.layout, {s.id: row for row, s in enumerate(self.layout.stations)}
        owners = np.array([rows.get(site.id, -1) for site in self._setup.sites])
        pairs = zip(self._setup.sites, owners, strict=True)
        places = [site if row < 0 else layout.stations[row] for site, row in pairs]
        points = layout.plane([place.lat for place in places], [place.lon for place in places])
        soil = layout.soil([place.vs30 for place in places])
        return SiteInterpolation(layout.points, points, soil, owners)

    @cached_property
    def _grid(self) -> tuple[Grid, GridInterpolation]:
        """It lies around the stations of the config or, with none, around those that came."""
        setup, layout = self._setup, self.layout
        grid = setup.grid() if setup.stations or setup.settings.grid.bounds else None
        if grid is None:
            places: list[Station | Site] = [*layout.stations, *setup.sites]
            grid = setup.settings.grid.lay(*np.array([(p.lat, p.lon) for p in places]).T)
        if grid is None:
            raise RuntimeError("a map needs at least one station")
        return grid, GridInterpolation(layout.points, layout.plane(*grid.latlon()))


def verifications(
    posterior: Posterior, levels: Floats, chosen: Bools, time: float
) -> Iterator[Verification]:
    """The `chosen` stations' peaks, beside what their neighbours alone predict."""
    for measure, quantity in enumerate(MEASURES):
        if len(rows := np.flatnonzero(chosen & ~np.isnan(levels[:, measure]))):
            all_predicted = Estimate(
                posterior.predicted[rows].T, posterior.predicted_variance[rows].T
            )
            level, observed = _level(all_predicted, measure), levels[rows, measure]
            moments = level if measure == INTENSITY else lognormal_moments(level)
            z = (observed - level.mean) / level.std
            values = _value(measure, observed)
            yield Verification(
                quantity, time, 0.0, values, moments.mean, moments.std, z, abs(z) <= Z95
            )


def _normal_below(z: Floats) -> Floats:
    """Most of a large map is far from any threshold, and need not pay for the error function."""
    probability, near = (z > 0).astype(z.dtype), np.flatnonzero(np.abs(z) < 6)
    probability[near] = ndtr(z[near])
    return probability


def _level(found: Estimate, measure: int) -> Estimate:
    mean = np.minimum(found.mean[measure], _MOST_LEVEL)
    return Estimate(mean, np.minimum(found.variance[measure], _MOST_VARIANCE))


def _value(measure: int, level: Floats) -> Floats:
    return level if measure == INTENSITY else np.exp(level)
