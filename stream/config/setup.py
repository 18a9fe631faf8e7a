"""An area's settings together with the contents of the files that they name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.config.alerts import AlertRule
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.dask import DaskSettings
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.projection import LocalProjection
from fieldcast.stream.specs import describe, spec

GeoJson = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class AreaSetup:
    """All that monitors know of an area before its first observation.

    `stations` are those of the config: others may come later, as observations. `outlines` are
    GeoJSON features to draw, and `polygons` the GeoJSON geometries of alert rules, by rule.
    """

    name: str
    settings: AreaSettings = field(default_factory=AreaSettings)
    stations: Sequence[Station] = ()
    sites: Sequence[Site] = ()
    basin: Basin | None = None
    outlines: Sequence[GeoJson] = ()
    polygons: Mapping[str, GeoJson] = field(default_factory=dict)
    dask: DaskSettings = field(default_factory=DaskSettings)

    @cached_property
    def places(self) -> tuple[Floats, Floats]:
        """(lat, lon) of all that the area must cover: stations, sites, basin and bounds."""
        places: list[Station | Site] = [*self.stations, *self.sites]
        known = [(place.lat, place.lon) for place in places]
        known += self.basin.outline if self.basin else ()
        known += zip(*self.settings.grid.outline(), strict=True)
        lat, lon = np.reshape(known, (-1, 2)).T
        return lat, lon

    @cached_property
    def projection(self) -> LocalProjection | None:
        """The plane for distances; None while no place is known, as with radar alone."""
        return LocalProjection.around(*self.places) if len(self.places[0]) else None

    @cached_property
    def alerts(self) -> dict[str, AlertRule]:
        """The config's rules, and those that monitors add, as for a river's warning levels.

        A rule of the config takes the place of an added one that has its name, or watches the same.
        """
        own = self.settings.alerts
        watched = {(rule.quantity, rule.site, rule.threshold) for rule in own.values()}
        return own | {
            name: rule
            for monitor in self.settings.monitors
            for name, rule in spec(monitor).alert_rules(self).items()
            if name not in own and (rule.quantity, rule.site, rule.threshold) not in watched
        }

    def grid(self, radar: Grid | None = None) -> Grid | None:
        """The grid to publish on; None if neither a place nor a radar grid is known."""
        return self.settings.grid.lay(*self.places, radar)

    def thresholds(self, quantity: str) -> tuple[float, ...]:
        """Ascending: the configured thresholds, or else the defaults, and those of alert rules."""
        default = describe(quantity).thresholds
        rules = self.settings.alerts.values()
        alerted = [rule.threshold for rule in rules if rule.quantity == quantity]
        return tuple(sorted({*self.settings.thresholds.get(quantity, default), *alerted}))
