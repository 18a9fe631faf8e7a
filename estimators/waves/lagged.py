"""Kriging from every station over a window of lags, for a covariance that is not separable.

Equations (1) to (5), (11) and (12) of Oshimo, Noda and Hoshiya.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.kriging import factor

LagCovariance = Callable[[Floats, Ints], Floats]
"""From (p, dimensions) offsets and (L,) lags, the (p, L) `E[u(x, k) u(x + offset, k + lag)]`."""

_FLOOR = 1e-6
"""White noise added to the field, as a share of its variance, to keep smooth records solvable."""


def _lag_table(covariance: LagCovariance, a: Floats, b: Floats, reach: int) -> Floats:
    """(len(a), len(b), 2·reach + 1) covariances in FFT order, so that a lag is its own index."""
    offsets = (b[None] - a[:, None]).reshape(-1, a.shape[1])
    lags = np.r_[0 : reach + 1, -reach:0]
    table = np.array(covariance(offsets, lags), float)
    if table.shape != (len(offsets), len(lags)) or not np.isfinite(table).all():
        raise ValueError(
            "covariance(offsets, lags) must give finite values, (offsets, lags) of them"
        )
    return table.reshape(len(a), len(b), -1)


class LaggedKriging:
    """Kriging of each target from the stations' samples at ascending, symmetric `lags`.

    `moments` is (order + 1, 2T, 2T): the covariance of the T estimates and their T errors with
    themselves 0 to `order` samples later. `own` is the field's autocovariance at those lags.
    """

    def __init__(
        self, covariance: LagCovariance, points: Floats, targets: Floats, lags: Ints, order: int
    ) -> None:
        # Stations at one position are one record, their mean.
        points, shared = np.unique(points, axis=0, return_inverse=True)
        self._sharing = (shared.ravel() == np.arange(len(points))[:, None]).astype(float)
        self._lags, self.reach = lags, int(lags[-1])
        n, places = len(points), np.vstack([points, targets])
        c = _lag_table(covariance, places, places, 2 * self.reach + order)
        c[(places[:, None] == places).all(axis=-1), 0] *= 1 + _FLOOR
        self.own = c[0, 0, : order + 1]
        size = n * len(lags)
        gram = c[:n, :n, lags - lags[:, None]].transpose(0, 2, 1, 3).reshape(size, size)
        self._root = factor(gram)
        right = c[n:, :n, lags].reshape(len(targets), size).T
        self._weights = cho_solve((self._root, True), right, check_finite=False)
        self.variance = self._zero_at_stations(self.own[0] - (self._weights * right).sum(axis=0))
        self.moments = self._moments(c, n, order)

    def estimate(self, records: Floats) -> tuple[Floats, Floats]:
        """(targets, B) mean and variance, from (n, reach + B + reach) samples, NaN in gaps."""
        seen = ~np.isnan(records)
        with np.errstate(invalid="ignore"):
            merged = self._sharing @ np.where(seen, records, 0) / (self._sharing @ seen)
        times = np.arange(self.reach, records.shape[1] - self.reach)
        x = merged[:, self._lags[:, None] + times].reshape(-1, len(times))
        variance = np.repeat(self.variance[:, None], len(times), axis=1)
        if seen.all():
            return self._weights.T @ x, variance
        missing = np.isnan(x)
        x[missing] = 0
        mean = self._weights.T @ x
        alike: dict[bytes, list[int]] = {}
        for k in np.flatnonzero(missing.any(axis=0)).tolist():
            alike.setdefault(missing[:, k].tobytes(), []).append(k)
        for columns in alike.values():
            weights, lost = self._without(missing[:, columns[0]])
            mean[:, columns] = weights.T @ x[:, columns]
            variance[:, columns] = self._zero_at_stations(self.variance + lost)[:, None]
        return mean, variance

    @cached_property
    def _precision(self) -> Floats:
        return np.asarray(cho_solve((self._root, True), np.eye(len(self._root))))

    def _without(self, missing: Bools) -> tuple[Floats, Floats]:
        """The exact weights where the window lacks some samples, and the variance that adds."""
        rows = self._precision[missing]
        shift = np.linalg.solve(rows[:, missing], self._weights[missing])
        return self._weights - rows.T @ shift, (self._weights[missing] * shift).sum(axis=0)

    def _zero_at_stations(self, variance: Floats) -> Floats:
        """Only a target at a station has a variance below the floor, and that is rounding error."""
        return np.where(variance < _FLOOR / 2 * self.own[0], 0.0, variance)

    def _moments(self, c: Floats, n: int, order: int) -> Floats:
        """Estimates and errors are filtered records, so their covariances are convolutions."""
        count, length = len(c) - n, c.shape[-1]
        filters = np.zeros((2, count, len(c), length))
        filters[0][:, :n, self._lags] = self._weights.T.reshape(count, n, -1)
        filters[1] = -filters[0]
        filters[1, :, n:, 0] = np.eye(count)
        h = np.fft.rfft(filters.reshape(2 * count, len(c), length)).transpose(2, 0, 1)
        spectra = h @ np.fft.rfft(c).transpose(2, 0, 1) @ h.conj().transpose(0, 2, 1)
        return np.fft.irfft(spectra, length, axis=0)[: order + 1]
