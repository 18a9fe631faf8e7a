"""The Kalman state: the model's slow terms, with g and b held at the places of the gauges.

Their covariance is separable in space and time, so the values there carry all that the readings
say, and kriging takes them to any other place exactly (Kiyono and Suzuki).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.rain import model, wendland

COEFFICIENTS = len(model.COEFFICIENT_SD)
_KNOT_M = 4000.0
"""Gauges in one square of this side share a knot, so a dense network's state grows with its area
and not with its gauges. From centre to corner, the slow fields' correlation is still 0.97."""
_FORGOTTEN_S = 6 * model.BIAS_MEMORY_S
"""A knot with no reading for this long has 0.25% of its memory left, and is dropped."""
_ROW = 2**32
"""A square's key is its x index times this, plus its y index."""
_IDENTITY = np.eye(COEFFICIENTS)


class Knots:
    """The places at which g and b are held: the centres of squares with gauges, by sorted key."""

    def __init__(self, keys: Ints) -> None:
        self.keys = keys
        self._members = frozenset(keys.tolist())
        self.points = _KNOT_M * (np.stack(np.divmod(keys, _ROW), axis=-1) - [0, _ROW // 2])

    def __len__(self) -> int:
        return len(self.keys)

    def holds(self, keys: Ints) -> bool:
        return self._members.issuperset(keys.tolist())

    @staticmethod
    def keys_of(points: Floats) -> Ints:
        squares = np.rint(points / _KNOT_M).astype(np.int64)
        keys: Ints = squares[:, 0] * _ROW + squares[:, 1] + _ROW // 2
        return keys

    @cached_property
    def correlation(self) -> Floats:
        fields = np.array([model.SLOW_SUPPORTS_M, model.SLOW_SHARES])
        rho = wendland.covariances(self.points, np.ones(len(self)), *fields)
        np.fill_diagonal(rho, 1)
        return rho

    @cached_property
    def precision(self) -> Floats:
        return np.linalg.inv(self.correlation)


@dataclass(frozen=True, slots=True, eq=False)
class SlowState:
    """A Gaussian over β, a, g at each knot and b at each knot, each scaled to unit prior variance.

    `last_reading` is the time at which a gauge last reported at each knot.
    """

    time: float
    knots: Knots
    last_reading: Floats
    mean: Floats
    covariance: Floats

    @classmethod
    def prior(cls) -> Self:
        nowhere = Knots(np.empty(0, np.int64))
        return cls(-math.inf, nowhere, np.empty(0), np.zeros(COEFFICIENTS), _IDENTITY)

    def advanced(self, time: float, points: Floats) -> tuple["SlowState", Ints]:
        """The forecast for `time`, with a knot for each point; and the points' knots."""
        keys = Knots.keys_of(points)
        state = self._with_knots(keys, time)
        index = np.searchsorted(state.knots.keys, keys)
        last_reading = state.last_reading.copy()
        last_reading[index] = time
        return SlowState(time, state.knots, last_reading, *_forecast(state, time)), index

    def without(self, index: Ints) -> "SlowState":
        """Forget what is peculiar to these knots, which a faulty gauge has misled."""
        last_reading = self.last_reading.copy()
        last_reading[index] = -math.inf
        return replace(self, last_reading=last_reading)._with_knots(
            np.empty(0, np.int64), self.time
        )

    def _with_knots(self, keys: Ints, time: float) -> "SlowState":
        """The same distribution, kriged to these keys and to the knots with recent readings."""
        old = self.knots
        remembered = self.last_reading > time - _FORGOTTEN_S
        if old.holds(keys) and remembered.all():
            return self
        wanted = np.union1d(old.keys[remembered], keys)
        if np.array_equal(wanted, old.keys):
            return self
        new = Knots(wanted)
        both = Knots(np.union1d(wanted, old.keys))
        rows, columns = np.searchsorted(both.keys, wanted), np.searchsorted(both.keys, old.keys)
        cross = both.correlation[np.ix_(rows, columns)]
        weights = cross @ old.precision

        def carry(values: Floats) -> Floats:
            coefficients, g, b = (values[block] for block in blocks(len(old)))
            return np.concatenate([coefficients, weights @ g, weights @ b])

        covariance = np.ascontiguousarray(carry(carry(self.covariance).T))
        for block in blocks(len(new))[1:]:
            covariance[block, block] += new.correlation - weights @ cross.T
        last_reading = np.full(len(both), -math.inf)
        last_reading[columns] = self.last_reading
        mirror(covariance)
        return SlowState(self.time, new, last_reading[rows], carry(self.mean), covariance)

    def save(self) -> State:
        return {
            "time": self.time,
            "knots": self.knots.points,
            "heard": self.last_reading,
            "mean": self.mean,
            "covariance_triangle": self.covariance[np.tri(len(self.mean), dtype=bool)],
        }

    @classmethod
    def restore(cls, state: State) -> Self:
        size = len(state["mean"])
        covariance = np.zeros((size, size))
        covariance[np.tri(size, dtype=bool)] = state["covariance_triangle"]
        mirror(covariance)
        knots = Knots(Knots.keys_of(state["knots"]))
        return cls(state["time"], knots, state["heard"], state["mean"], covariance)


@lru_cache(1)
def _forecast(state: SlowState, time: float) -> tuple[Floats, Floats]:
    """The mean and covariance at `time`. Cached, as each reading solves its step again."""
    _, g, b = blocks(len(state.last_reading))
    phi = math.exp((state.time - time) / model.MEMORY_S)
    phi_g = math.exp((state.time - time) / model.BIAS_MEMORY_S)
    decay = np.full(len(state.mean), phi)
    decay[g] = phi_g
    covariance = state.covariance * decay
    covariance *= decay[:, None]
    covariance[:COEFFICIENTS, :COEFFICIENTS] += (1 - phi**2) * _IDENTITY
    covariance[g, g] += (1 - phi_g**2) * state.knots.correlation
    covariance[b, b] += (1 - phi**2) * state.knots.correlation
    return decay * state.mean, covariance


def blocks(knots: int) -> tuple[slice, slice, slice]:
    """Where the state holds β and a, where g, and where b."""
    middle = COEFFICIENTS + knots
    return slice(COEFFICIENTS), slice(COEFFICIENTS, middle), slice(middle, middle + knots)


@compiled
def mirror(matrix: Floats) -> None:
    """Copy the lower triangle onto the upper, in blocks that stay in the cache."""
    for left in range(0, len(matrix), 32):
        for i in range(left, len(matrix)):
            for j in range(left, min(left + 32, i)):
                matrix[j, i] = matrix[i, j]
