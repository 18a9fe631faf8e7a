"""Which hypocentres are of one earthquake, and which of them can explain some stations' peaks.

The shaking monitor and the reader of case folders share these rules. They judge by the strongest
stations alone: those lie nearest the source, and are the least likely to hold only noise.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.shaking.attenuation import Origin, prior_trend, terms
from fieldcast.estimators.shaking.measures import GROWTH, INTENSITY, PGA, PGD, PGV, SI, has_any
from fieldcast.stream.model.observations import Hypocentre

SAME_ORIGIN_S = 10.0
"""Agencies' origin times for one earthquake lie within this."""
_SAME_ORIGIN_KM, _SAME_MAGNITUDE = 50.0, 1.0
"""How far a revision with no id may move an epicentre, and change a magnitude."""
_UNMOVED_S, _UNMOVED_KM, _UNMOVED_MAGNITUDE = 1.0, 10.0, 2.0
"""An origin that has moved no more than this may gain or lose its magnitude, or change it more."""

STRONGEST_STATIONS = 9
"""A hypocentre is judged at up to this many stations: enough to outvote a few faulty ones."""
_PREFERRED = np.array([PGA, INTENSITY, PGV, SI, PGD])
"""A station is judged by the first of these that it has."""
_SCATTER = math.log(10)
"""Soil, path and source can make the strongest peaks ten times those of the attenuation law."""
_FAR_TOO_WEAK = math.log(30)
"""An earthquake that should have given over 30 times the peaks did not give them."""
_UNDERESTIMATE, _UNDERESTIMATE_KM = 1.5, 1500.0
"""A first magnitude may be this much too low. That allowance falls to zero at this distance."""
_MODEST, _GREAT = 4.0, 8.0
"""A missing magnitude is most likely a modest one, but may be great."""
_USUAL_DEPTH_KM, _LEAST_KM = 10.0, 5.0
"""The depth where none is given, and the distance within which shaking grows no more."""
_LAW_KM, _LAW_LEAST_MAGNITUDE = 200.0, 5.5
"""The attenuation law was fitted to about this distance, and down to about this magnitude."""
_EARTH_RADIUS_KM = 6371.0


def same_earthquake(one: Hypocentre, other: Hypocentre) -> bool:
    """Whether one revises the other. Their ids decide, if both have one."""
    if one.id and other.id:
        return one.id == other.id
    if (seconds := abs(one.time - other.time)) > SAME_ORIGIN_S:
        return False
    km = float(_surface_km(one.lat, one.lon, other.lat, other.lon))
    unmoved = seconds <= _UNMOVED_S and km <= _UNMOVED_KM
    if one.magnitude is None or other.magnitude is None:
        return unmoved or (km <= _SAME_ORIGIN_KM and one.magnitude == other.magnitude)
    most = _UNMOVED_MAGNITUDE if unmoved else _SAME_MAGNITUDE
    return km <= _SAME_ORIGIN_KM and abs(one.magnitude - other.magnitude) <= most


def newest_revisions(hypocentres: Iterable[Hypocentre]) -> list[Hypocentre]:
    """The last word on each earthquake, of hypocentres in the order in which they were given."""
    newest: list[Hypocentre] = []
    for each in hypocentres:
        newest = [*(old for old in newest if not same_earthquake(old, each)), each]
    return newest


def expected_pga(hypocentres: Sequence[Hypocentre], places: Floats) -> Floats:
    """(hypocentres,) m/s² at the nearest of (2, n) latitudes and longitudes."""
    km = _distances(hypocentres, places).min(axis=1, keepdims=True)
    return np.exp(_expected(_magnitudes(hypocentres), km, np.array([PGA]))[:, 0])


class StrongestPeaks:
    """One level from each of the most shaken stations. `rows` says which stations those are."""

    def __init__(
        self, rows: Ints, places: Floats, measures: Ints, levels: Floats, is_bound: Bools
    ) -> None:
        self.rows, self._places, self._measures, self._levels = rows, places, measures, levels
        self._ceilings = np.where(is_bound, np.inf, levels)
        """The most that each level can truly be."""

    @classmethod
    def among(cls, places: Floats, levels: Floats, is_bound: Bools | None = None) -> Self | None:
        """Of (2, n) latitudes and longitudes with (n, 5) levels. None if all of those are NaN.

        A station whose level is a lower bound can show that an earthquake is too small to be the
        cause, but never that it is too large.
        """
        if not len(rows := np.flatnonzero(has_any(levels))):
            return None
        measures = _PREFERRED[np.isnan(levels[rows][:, _PREFERRED]).argmin(axis=1)]
        chosen = levels[rows, measures]
        strength = (chosen - _law(_LAW_LEAST_MAGNITUDE)[measures, 0]) / GROWTH[measures]
        top = np.argsort(-strength, kind="stable")[:STRONGEST_STATIONS]
        # Far below the second strongest, a station is dead or the waves have yet to reach it.
        top = top[strength[top] >= strength[top[:2]].min() - _SCATTER]
        bounds = np.zeros(len(top), bool) if is_bound is None else is_bound[rows[top]]
        return cls(rows[top], places[:, rows[top]], measures[top], chosen[top], bounds)

    def distances(self, hypocentres: Sequence[Hypocentre]) -> Floats:
        """(hypocentres, stations) km."""
        return _distances(hypocentres, self._places)

    def excess(self, hypocentres: Sequence[Hypocentre]) -> Floats:
        """(hypocentres,): ln of the median ratio of the peaks to those expected of each."""
        return self._excess(self._levels, _magnitudes(hypocentres), self.distances(hypocentres))

    def causes(self, hypocentres: Sequence[Hypocentre], *, growing: bool) -> list[Hypocentre]:
        """Those whose place and size can explain the peaks, which may still be `growing`.

        Peaks come from the earthquake that shakes hardest, so that one is first. One with no
        magnitude follows those that explain the peaks with the magnitude that they have.
        """
        if not hypocentres:
            return []
        km, magnitudes = self.distances(hypocentres), _magnitudes(hypocentres)
        missing = np.array([each.magnitude is None for each in hypocentres])
        allowance = _UNDERESTIMATE * np.maximum(1 - km.min(axis=1) / _UNDERESTIMATE_KM, 0)
        greatest = np.where(missing, _GREAT, magnitudes + allowance)
        # The rupture may have run its whole length towards the stations.
        least_excess = self._excess(self._levels, greatest, km - _rupture_km(greatest)[:, None])
        excess = self._excess(self._levels, magnitudes, km)
        is_too_large = self._excess(self._ceilings, magnitudes, km) < -_FAR_TOO_WEAK
        possible = (least_excess <= _SCATTER) & (growing | missing | ~is_too_large)
        as_great = self._excess(self._levels, greatest, km)
        rank = np.where(missing, _SCATTER + np.maximum(as_great, 0), excess)
        order = np.lexsort((-np.arange(len(rank)), excess, rank))
        return [hypocentres[i] for i in order if possible[i]]

    def _excess(self, levels: Floats, magnitudes: Floats, km: Floats) -> Floats:
        residuals = levels - _expected(magnitudes, km, self._measures)
        return np.asarray(np.median(residuals / GROWTH[self._measures], axis=1))


def _magnitudes(hypocentres: Sequence[Hypocentre]) -> Floats:
    return np.array([_MODEST if each.magnitude is None else each.magnitude for each in hypocentres])


def _rupture_km(magnitudes: Floats) -> Floats:
    """A rule of thumb: 14 km at magnitude 6 and 140 km at 8, which is taken as the most."""
    return np.asarray(10 ** (np.minimum(magnitudes, _GREAT) / 2 - 1.85))


@lru_cache(maxsize=256)
def _law(magnitude: float) -> Floats:
    """The maps' (5, 4) prior coefficients. Below its range, peaks fall off faster with size."""
    coefficients = prior_trend(Origin(0, 0, None, magnitude)).mean.copy()
    coefficients[:, 0] -= GROWTH * max(_LAW_LEAST_MAGNITUDE - magnitude, 0)
    return coefficients


def _expected(magnitudes: Floats, km: Floats, measures: Ints) -> Floats:
    """(hypocentres, stations) levels of each station's measure."""
    # The long waves of a great earthquake are hardly absorbed: beyond the law's range, absorption
    # is taken in full up to magnitude 6, and not at all from magnitude 8.
    unabsorbed = np.clip((magnitudes[:, None] - 6) / 2, 0, 1) * np.maximum(km - _LAW_KM, 0)
    covariates = terms(np.maximum(km, _LEAST_KM))
    covariates[..., 2] = terms(np.maximum(km - unabsorbed, _LEAST_KM))[..., 2]
    laws = np.array([_law(magnitude) for magnitude in magnitudes.round(1).tolist()])
    return np.asarray(np.vecdot(laws[:, measures], covariates))


def _distances(hypocentres: Sequence[Hypocentre], places: Floats) -> Floats:
    sources = [
        (each.lat, each.lon, _USUAL_DEPTH_KM if each.depth_km is None else each.depth_km)
        for each in hypocentres
    ]
    lat, lon, depth = np.array(sources, float).T[:, :, None]
    return np.asarray(np.hypot(_surface_km(lat, lon, *places), depth))


def _surface_km(lat: ArrayLike, lon: ArrayLike, to_lat: ArrayLike, to_lon: ArrayLike) -> Floats:
    """Along a great circle."""
    north, to_north, east = np.radians(lat), np.radians(to_lat), np.radians(lon)
    along = np.cos(north) * np.cos(to_north) * np.cos(east - np.radians(to_lon))
    cosine = np.clip(np.sin(north) * np.sin(to_north) + along, -1, 1)
    return np.asarray(_EARTH_RADIUS_KM * np.arccos(cosine))
