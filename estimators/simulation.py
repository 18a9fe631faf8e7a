"""Conditional simulation: waveforms at targets that agree with the records and with the field.

Both functions take:

    points        (n, dimensions) station positions, or (n,) along a line
    records       (n, samples) of mean 0 on one time base, NaN where missing
    targets       (T, dimensions) or (T,) positions
    realisations  the number of conditional samples, N
    seed          the same seed gives the same samples
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.covariance import Covariance
from fieldcast.estimators.waves.autoregression import ErrorProcess
from fieldcast.estimators.waves.lagged import LagCovariance, LaggedKriging
from fieldcast.estimators.waves.markov import MarkovKriging

_HYBRID_BLOCK, _LAGGED_BLOCK = 256, 1024
"""Samples worked on at once, so that long records need little memory."""
_MOST_UNKNOWNS = 12_000
"""The size of the largest dense system that is accepted, which takes over a gigabyte."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """The conditional `mean` and `variance`, (T, samples), and (N, T, samples) `samples`."""

    mean: Floats
    variance: Floats
    samples: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(self.variance)


@dataclass(frozen=True, eq=False)
class HybridSimulation(Simulation):
    """A simulation with its (n, samples) `drive`: each station's input, `u(k|k) - u(k|k-1)`."""

    drive: Floats


def simulate_hybrid(
    covariance: Covariance,
    points: ArrayLike,
    records: ArrayLike,
    targets: ArrayLike,
    *,
    rate_hz: float,
    time_scale: float,
    noise: ArrayLike = 0.0,
    realisations: int = 1,
    seed: int | None = None,
) -> HybridSimulation:
    """Kiyono and Suzuki's method, for `covariance(d) · exp(-|τ| / time_scale)`, τ in seconds.

    It uses no sample later than the one that it estimates. `noise` is a reading's error variance.
    """
    x, y, places = _checked(points, records, targets, realisations)
    steps = checks.positive("rate_hz", rate_hz) * checks.positive("time_scale", time_scale)
    r = checks.noise_variances(noise, len(x))
    kriging = MarkovKriging(covariance, math.exp(-1 / steps), x, places, r)
    rng = np.random.default_rng(seed)
    state = kriging.start(realisations, rng)
    starts = range(0, y.shape[1], _HYBRID_BLOCK)
    blocks = [kriging.advance(state, y[:, k : k + _HYBRID_BLOCK], rng) for k in starts]
    mean, variance, errors, drive = (np.concatenate(part, -1) for part in zip(*blocks, strict=True))
    return HybridSimulation(mean, variance, mean + errors, drive)


def simulate_lagged(
    covariance: LagCovariance,
    points: ArrayLike,
    records: ArrayLike,
    targets: ArrayLike,
    *,
    max_lag: int,
    realisations: int = 1,
    seed: int | None = None,
) -> Simulation:
    """Oshimo, Noda and Hoshiya's method, for any stationary covariance in space and time.

    `covariance(offsets, lags)` takes (p, dimensions) offsets and (L,) lags in samples, and gives
    (p, L) `E[u(x, k) u(x + offset, k + lag)]`. Each estimate uses `max_lag` samples before and
    after it, which must cover a wave's passage across the stations and targets.
    """
    x, y, places = _checked(points, records, targets, realisations)
    if not (isinstance(max_lag, int | np.integer) and max_lag >= 0):
        raise ValueError(f"max_lag must be a whole number of samples, 0 or more, not {max_lag}")
    if max(len(x), len(places)) * (2 * max_lag + 1) > _MOST_UNKNOWNS:
        raise ValueError(
            f"stations or targets times lags are past {_MOST_UNKNOWNS:,}: "
            "use fewer, or a smaller max_lag at a lower rate"
        )
    order = max(max_lag, 1)
    kriging = LaggedKriging(covariance, x, places, np.arange(-max_lag, max_lag + 1), order)
    padded = np.pad(y, ((0, 0), (max_lag, max_lag)), constant_values=np.nan)
    starts = range(0, y.shape[1], _LAGGED_BLOCK)
    blocks = [kriging.estimate(padded[:, k : k + _LAGGED_BLOCK + 2 * max_lag]) for k in starts]
    mean, variance = (np.hstack(part) for part in zip(*blocks, strict=True))
    rng = np.random.default_rng(seed)
    memory = rng.standard_normal((realisations, order * len(places)))
    errors, _ = ErrorProcess(kriging).draw(memory, np.pad(mean, ((0, 0), (order, 0))), rng)
    return Simulation(mean, variance, mean + np.sqrt(variance) * errors)


def _checked(
    points: ArrayLike, records: ArrayLike, targets: ArrayLike, realisations: int
) -> tuple[Floats, Floats, Floats]:
    x, y = checks.positions("points", points), checks.readings("records", records)
    if y.ndim != 2 or len(y) != len(x) or not y.size:
        raise ValueError(f"records must have shape ({len(x)}, samples), not {y.shape}")
    places, _ = checks.target_positions(targets, x.shape[1])
    if not len(places):
        raise ValueError("targets must hold at least one position")
    if not (isinstance(realisations, int | np.integer) and realisations >= 0):
        raise ValueError(f"realisations must be a whole number, 0 or more, not {realisations}")
    return x, y, places
