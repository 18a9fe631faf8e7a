"""The error of lagged kriging, drawn given its own past and the past estimates.

Equations (7) to (10) of Oshimo, Noda and Hoshiya. The paper finishes each target and adds it to
the stations, which on a stream would add a window of delay for every target. Here the targets take
turns within each sample: each is drawn given the past of all, and the present of those before it.
"""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.kriging import factor
from fieldcast.estimators.waves.lagged import LaggedKriging

_RIDGE = 1e-8
"""Added to the errors' variance of 1, to keep their covariance positive definite."""
_ESTIMATE_RIDGE = 1e-2
"""Added to that of past estimates, as a share of the field's variance. They are nearly collinear,
and real ones have power where the model has none. The size is a judgement."""
_DECAY_SAMPLES, _DECAYED = 2000, 0.01
"""The recursion counts as stable if errors of size 1 fall below this in so many samples."""


class ErrorProcess:
    """Errors of variance 1 at the T targets of `kriging`, as an autoregression of order p.

    A realisation's `memory` is its last p·T errors, whitened. So standard normal draws start it
    in equilibrium, and it carries over to a process of other coefficients with no transient.
    """

    def __init__(self, kriging: LaggedKriging) -> None:
        count, order = len(kriging.variance), len(kriging.moments) - 1
        # A target at a station errs only in a gap of the record, and then as the field does.
        moments = kriging.moments.copy()
        for exact in count + np.flatnonzero(kriging.variance == 0):
            moments[:, exact] = moments[:, :, exact] = 0
            moments[:, exact, exact] = kriging.own
        spread = np.sqrt(np.r_[np.full(count, kriging.own[0]), moments[0].diagonal()[count:]])
        self._unit = float(spread[0])
        moments /= np.outer(spread, spread)
        joint = np.concatenate([moments[:0:-1].transpose(0, 2, 1), moments])
        ages = np.arange(order + 1)
        # Ordered as [errors, estimates], then by age, then by target.
        blocks = joint[order + ages[:, None] - ages].reshape(
            order + 1, order + 1, 2, count, 2, count
        )
        size = (order + 1) * count
        full = blocks[:, :, ::-1, :, ::-1].transpose(2, 0, 3, 4, 1, 5).reshape(2 * size, 2 * size)
        full += np.diag(np.repeat([_RIDGE, _ESTIMATE_RIDGE], size))
        self._root = factor(full[count:size, count:size])
        self._regress(full, count, np.r_[count:size, size + count : 2 * size])
        if not self._is_stable():  # On its own past alone, it always is.
            self._regress(full, count, np.r_[count:size])

    def draw(
        self, memory: Floats, estimates: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """(N, T, B) errors and the next (N, p·T) memory, given (T, p + B) estimates up to now."""
        count, size = self._on_errors.shape
        order = size // count
        length = estimates.shape[1] - order
        forcing = rng.standard_normal((len(memory), length, count)) @ self._innovation.T
        if self._on_estimates.size:
            past = estimates.T[np.arange(length)[:, None] + np.arange(order)[::-1]]
            forcing += past.reshape(length, size) @ self._on_estimates.T / self._unit
        newest_first = np.hstack(
            [forcing[:, ::-1].reshape(-1, length * count), memory @ self._root.T]
        )
        _recur(self._on_errors, newest_first)
        memory = solve_triangular(self._root, newest_first[:, :size].T, lower=True).T
        errors = newest_first[:, :-size].reshape(-1, length, count)[:, ::-1]
        return errors.transpose(0, 2, 1), memory

    def _regress(self, full: Floats, count: int, given: Ints) -> None:
        """Regress the present errors, the first `count` rows of `full`, on the rows `given`."""
        b = full[given, :count]
        q = cho_solve((factor(full[np.ix_(given, given)]), True), b).T
        self._on_errors = np.ascontiguousarray(q[:, : len(self._root)])
        self._on_estimates = q[:, len(self._root) :]
        self._innovation = factor(full[:count, :count] - q @ b, _RIDGE)

    def _is_stable(self) -> bool:
        """Whether a typical past dies away with no forcing."""
        count, size = self._on_errors.shape
        past = self._root @ np.random.default_rng(0).standard_normal(size)
        free = np.r_[np.zeros(_DECAY_SAMPLES * count), past][None]
        _recur(self._on_errors, free)
        return bool(np.abs(free[0, :size]).max() < _DECAYED)


@vectorised
def _recur(coefficients: Floats, series: Floats) -> None:
    """Add its regression on the past to each sample. Rows run from the newest sample back."""
    count, size = coefficients.shape
    for r in range(len(series)):
        for now in range(series.shape[1] - size - count, -1, -count):
            past = series[r, now + count : now + count + size]
            for t in range(count):
                total = 0.0
                for j in range(size):
                    total += coefficients[t, j] * past[j]
                series[r, now + t] += total
