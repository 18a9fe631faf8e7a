"""Runs an area's `ShakingMap`, and gives it as estimates at the sites and fields on the grid."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.scores import Z95
from fieldcast.estimators.shaking.attenuation import Origin, Trend
from fieldcast.estimators.shaking.interpolation import GridInterpolation, SiteInterpolation
from fieldcast.estimators.shaking.map import Marginal, ShakingMap
from fieldcast.estimators.shaking.measures import INTENSITY, MEASURES, PGA, PGD, PGV, SI
from fieldcast.estimators.shaking.posterior import ShakingModel, ShakingPosterior
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Estimates, Field, Verification
from fieldcast.stream.model.quantities import exceedance_layer
from fieldcast.stream.monitors.shaking.stations import StationGeometry, degrees_of, vs30_of

_BY_URGENCY = INTENSITY, PGA, PGV, SI, PGD


class LiveShakingMap(ShakingMap):
    """An area's `ShakingMap`, updated each second. `suffix` ends the quantities' names.

    `fit` is too slow for that, so `update` does its last step with a model that was fitted in the
    background. The weights of the sites and the grid are kept from one map to the next.
    """

    def __init__(self, setup: AreaSetup, geometry: StationGeometry, suffix: str = "") -> None:
        self._setup, self.geometry, self._suffix = setup, geometry, suffix
        super().__init__(self._metres(geometry.stations), vs30=vs30_of(geometry.stations))

    def update(
        self,
        levels: Floats,
        bounds: Floats | None,
        model: ShakingModel,
        origin: Origin | None,
        trusted: Bools | bool,
        prior: Trend | None = None,
    ) -> ShakingPosterior:
        """Map these (stations, 5) levels and lower bounds. `trusted` stations are never clipped."""
        self._posterior = self._solver.solve(levels, model, origin, prior, trusted, bounds)
        return self._posterior

    def estimates(self, time: float) -> Iterator[Estimates]:
        if not self._setup.sites:
            return
        names = [site.id for site in self._setup.sites]
        for quantity, marginal, exceedance in self._quantities(self._area_sites):
            (mean, median, std), (q05, q95) = marginal.summary(), marginal.interval()
            yield Estimates(quantity, time, names, mean, median, std, q05, q95, exceedance)

    def fields(self, time: float, event: str | None) -> Iterator[Field]:
        grid, cells = self._area_grid
        for quantity, marginal, exceedance in self._quantities(cells):
            layers = dict(zip(("mean", "median", "std"), marginal.summary(), strict=True))
            layers |= {exceedance_layer(threshold): p for threshold, p in exceedance.items()}
            shaped = {name: layer.reshape(grid.shape) for name, layer in layers.items()}
            yield Field(quantity, time, grid, shaped, event=event)

    def _quantities(
        self, places: SiteInterpolation | GridInterpolation
    ) -> Iterator[tuple[str, Marginal, dict[float, Floats]]]:
        """Each quantity's name, its distribution, and its chance of exceeding each threshold."""
        found = self._interpolate(places)
        for measure in _BY_URGENCY:
            name, marginal = MEASURES[measure] + self._suffix, Marginal(found, measure)
            yield name, marginal, {t: marginal.exceedance(t) for t in self._setup.thresholds(name)}

    @cached_property
    def _area_sites(self) -> SiteInterpolation:
        """A site with a station's id is that station."""
        stations, sites = self.geometry.stations, self._setup.sites
        rows = {station.id: row for row, station in enumerate(stations)}
        places = [stations[rows[site.id]] if site.id in rows else site for site in sites]
        owners = np.array([rows.get(site.id, -1) for site in sites])
        return self._sites(self._metres(places), vs30_of(places), owners)

    @cached_property
    def _area_grid(self) -> tuple[Grid, GridInterpolation]:
        """It lies around the stations of the config or, with none, around those added since."""
        setup = self._setup
        grid = setup.grid() if setup.stations or setup.settings.grid.bounds else None
        if grid is None:
            grid = setup.settings.grid.lay(*degrees_of([*self.geometry.stations, *setup.sites]))
        if grid is None:
            raise RuntimeError("a map needs at least one station")
        return grid, self._grid(self.geometry.projection.points(*grid.latlon()))

    def _metres(self, places: Sequence[Station | Site]) -> Floats:
        return self.geometry.projection.points(*degrees_of(places))


def verifications(
    posterior: ShakingPosterior, levels: Floats, chosen: Bools, time: float
) -> Iterator[Verification]:
    """The `chosen` stations' peaks, beside what their neighbours alone predict."""
    for measure, quantity in enumerate(MEASURES):
        if len(rows := np.flatnonzero(chosen & ~np.isnan(levels[:, measure]))):
            predicted = Estimate(posterior.predicted[rows].T, posterior.predicted_variance[rows].T)
            marginal, observed = Marginal(predicted, measure), levels[rows, measure]
            z = (observed - marginal.level.mean) / marginal.level.std
            values, (mean, _, std) = marginal.value(observed), marginal.summary()
            yield Verification(quantity, time, 0.0, values, mean, std, z, abs(z) <= Z95)
