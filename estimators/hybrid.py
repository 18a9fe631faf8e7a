"""The Kalman-kriging hybrid: a field in space and time, updated exactly at each reading.

The field's covariance is `covariance(d) · exp(-|τ| / time_scale)`. Because that is separable, a
Kalman filter over the stations' values holds all that is known, and kriging weights carry it to
any other place. After Kiyono and Suzuki, "Simulation of stochastic waves by hybrid method of
Kalman filter and kriging techniques".
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.covariance import Covariance
from fieldcast.estimators.hybrid_weights import TiledField
from fieldcast.estimators.kriging import LEAST_NOISE, Estimate, factor

_NEGLIGIBLE_AGE = 30
"""The age, in time scales, at which a reading's influence is below 1e-13."""


class Hybrid:
    """A field at fixed targets, updated by readings that come one at a time, in time order.

    `stations` maps names to positions, which may coincide. `targets` is (..., dimensions), or (m,)
    along a line, and estimates have the shape (...). `time_scale` is in the unit of the readings'
    times, and may be infinite for a field that does not change. `mean` is the field's known mean.

    On large grids, kriging weights are pruned until the estimate may be off by `tolerance` times
    the largest departure of a station's estimate from `mean`. With 0, nothing is approximated.
    """

    _m: Floats
    _e: Floats
    _field: TiledField | None

    def __init__(
        self,
        covariance: Covariance,
        stations: Mapping[Any, ArrayLike],
        targets: ArrayLike,
        *,
        time_scale: float,
        mean: float = 0.0,
        tolerance: float = 1e-4,
    ) -> None:
        if not time_scale > 0:
            raise ValueError(f"time_scale must be positive, not {time_scale}")
        if not isinstance(stations, Mapping):
            raise ValueError("stations must map names to positions, as dict(enumerate(points))")
        example = next(iter(stations.values()), None)
        shape = np.shape(targets)
        dimensions = np.size(example) if example is not None else shape[-1] if shape[1:] else 1
        places, self._shape = checks.target_positions(targets, dimensions)
        if not len(places):
            raise ValueError("targets must hold at least one position")
        self._targets = places.copy()
        self._covariance, self._sill = covariance, covariance.sill(dimensions)
        checks.positive("the covariance's sill", self._sill)
        self._time_scale, self._mean = time_scale, checks.finite("mean", mean).item()
        self._tolerance = checks.positive("tolerance", tolerance, or_zero=True)
        self._time = -math.inf
        # Stations at one position are one state, read twice.
        self._stations = {name: self._checked_position(at) for name, at in stations.items()}
        self._last_read = dict.fromkeys(self._stations.values(), -math.inf)
        n = len(self._last_read)
        self._set_state(np.zeros(n), np.zeros((n, n)))

    def update(self, station: Hashable, time: float, value: float, *, noise: float = 0.0) -> None:
        """Apply a reading whose error has the variance `noise`. NaN is missing, and is ignored."""
        position = self._position_of(station)
        phi = self._decay(time)
        r = max(checks.positive("noise", noise, or_zero=True), LEAST_NOISE * self._sill)
        if math.isinf(value):
            raise ValueError("value must be finite, or NaN where missing")
        if math.isnan(value):
            return
        i = self._index[position]
        p = self._q[i] - phi * phi * self._e[i]
        s = max(p[i], 0.0) + r
        k = p / s
        e = float(value - self._mean - phi * self._m[i])
        self._m = phi * self._m + k * e
        _add_outer(self._e, phi * phi, s, k)
        if self._field:
            self._field.update(phi, k, e, s)
        self._time = self._last_read[position] = float(time)

    def estimate(self, time: float | None = None) -> Estimate:
        """The field at the latest reading's time, or its forecast for a later `time`."""
        phi = 1.0 if time is None else self._decay(time)
        if not len(self._m):
            return Estimate(np.full(self._shape, self._mean), np.full(self._shape, self._sill))
        if self._field is None:
            self._field = TiledField(
                self._covariance, self._points, self._targets, self._tolerance, self._m, self._e
            )
        mean, variance = self._field.read(phi, self._mean, self._sill)
        return Estimate(mean.reshape(self._shape), variance.reshape(self._shape))

    def add_station(self, station: Hashable, position: ArrayLike) -> None:
        """Add a station, or move one. At a new position, the next estimate renews the weights."""
        place = self._stations[station] = self._checked_position(position)
        if place not in self._index:
            self._add_position(place)
        self._drop_vacated()

    def remove_station(self, station: Hashable) -> None:
        """Retire a station; its past readings still count. One that falls silent needs no call."""
        self._position_of(station)
        del self._stations[station]
        self._drop_vacated()

    def _add_position(self, place: tuple[float, ...]) -> None:
        """Add a position to the state, by kriging the present state to it."""
        n = len(self._m)
        grown = np.eye(n + 1, n)
        if n:
            c = self._covariance.between(self._points, np.array([place]))
            grown[n] = cho_solve((factor(self._q), True), c)[:, 0]
        self._last_read[place] = -math.inf
        self._set_state(grown @ self._m, grown @ self._e @ grown.T)

    def _drop_vacated(self) -> None:
        """Drop the states of vacated positions, once that loses nothing."""
        used = set(self._stations.values())
        horizon = self._time - _NEGLIGIBLE_AGE * self._time_scale
        kept = {at: t for at, t in self._last_read.items() if at in used or t > horizon}
        if len(kept) < len(self._last_read):
            rows = np.array([self._index[at] for at in kept], int)
            self._last_read = kept
            self._set_state(self._m[rows], self._e[np.ix_(rows, rows)])

    def _set_state(self, m: Floats, e: Floats) -> None:
        """`m` is the stations' mean, and `e` their prior covariance Q less its posterior P."""
        self._index = {at: i for i, at in enumerate(self._last_read)}
        self._points = np.reshape(list(self._index), (len(m), self._targets.shape[1]))
        self._q = self._covariance.between(self._points, self._points)
        self._m, self._e = m, e
        self._field = None

    def _checked_position(self, position: ArrayLike) -> tuple[float, ...]:
        place, dimensions = checks.finite("a position", position).ravel(), self._targets.shape[1]
        if len(place) != dimensions:
            raise ValueError(f"a position must have {dimensions} coordinates, not {len(place)}")
        return tuple(place.tolist())

    def _position_of(self, station: Hashable) -> tuple[float, ...]:
        if station not in self._stations:
            raise ValueError(f"no station is named {station!r}: add it with add_station")
        return self._stations[station]

    def _decay(self, time: float) -> float:
        """The field's correlation between the latest reading's time and `time`."""
        if not math.isfinite(time):
            raise ValueError(f"time must be finite, not {time}")
        if time < self._time:
            raise ValueError(f"time {time} is before the latest reading's, {self._time}")
        return math.exp((self._time - time) / self._time_scale) if self._time > -math.inf else 1.0


@vectorised
def _add_outer(matrix: Floats, decay: float, s: float, k: Floats) -> None:
    """Decay Q - P and add a reading to it, in one pass.

    `waves/markov.py` has the same update on P, with strict rounding, so the last bits differ.
    """
    for i in range(len(k)):
        row = s * k[i]
        for j in range(len(k)):
            matrix[i, j] = decay * matrix[i, j] + row * k[j]
