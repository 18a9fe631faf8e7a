"""Learn a wave field from an array's records, and score one by leaving each station out.

The constants are judgements. docs/accuracy.md has the results with them on two real arrays.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.covariance import distances
from fieldcast.estimators.waves import spectra
from fieldcast.estimators.waves.fields import (
    Complexes,
    WaveField,
    WaveMixture,
    in_plane,
    train_coherency,
)

_ITERATIONS = 12
"""Steps of the fit. Stopping early keeps the shares smooth where the records say little."""
_FLOOR = 1e-4
"""The spectrum's floor, as a share of its mean. Frequencies down there count as incoherent."""
_LEAST_INCOHERENT = 1e-3
"""The share of power that is always left incoherent, so that kriging stays well conditioned."""
_UNCORRELATED = 0.1
"""Nearest neighbours with a mean correlation under this cannot show a correlation length."""
_NUGGETS = 1e-3, 0.03, 0.1, 0.2, 0.4, 0.6
"""The shares of the variance that are tried as the exponential model's nugget."""
_TRAIN_GRIDS, _TRAIN_STEP = ((1.5, 6), (0.5, 4)), 2.5
"""Each grid of moving trains has a coherence length, in apertures, and a radius, in steps of
wavenumber. A step is this many radians per coherence length, so that the trains just overlap."""
_PASSAGE_GAIN = 0.1
"""The correlation that aligning the records must gain to be worth a fit of its own."""


def fit_wave_field(
    points: ArrayLike, records: ArrayLike, *, max_lag: int, memory: float = math.inf
) -> WaveField:
    """The field that best explains (n, samples) records of mean 0, NaN where missing.

    At each frequency, power is shared among wave trains from all sides by maximum likelihood.
    That is done on the records as they are and aligned for their strongest wave, which may take
    twice `max_lag` samples to cross; the fit that predicts the stations better is kept. Data
    `memory` samples older than the newest count 1/e as much.
    """
    x, y = checks.positions("points", points), checks.readings("records", records)
    if y.ndim != 2 or len(y) != len(x) or y.shape[1] < 8:
        raise ValueError(f"records must have shape ({len(x)}, 8 or more samples), not {y.shape}")
    if not (max_lag >= 0 and memory > 0):
        raise ValueError("max_lag must be 0 or more, and memory positive")
    moving = np.nan_to_num(y).any(axis=1)
    x, y = in_plane(x)[moving], y[moving]
    if len(np.unique(x, axis=0)) < 2:
        raise ValueError("a fit needs records that are not all 0 from two or more positions")
    variance = float(np.nanmean(np.square(y, dtype=float)))
    y = spectra.normalised(y)
    length, trains = spectra.segment_length(y), _trains(x)
    slowness, gain = spectra.best_slowness(x, y, 2 * max_lag)
    fits = []
    for s in [np.zeros(2), slowness][: 1 + (gain > _PASSAGE_GAIN)]:
        observed = spectra.cross_spectra(y, length, x @ s, memory)
        power = mean_spectrum(observed)
        field = WaveMixture(variance * power, s, trains, _shares(x, trains, observed, power))
        unexplained = leave_one_out(coherency_between(field, x), observed)
        fits.append((unexplained.mean(), field))
    return min(fits, key=lambda fit: fit[0])[1]


def mean_spectrum(observed: Complexes) -> Floats:
    """The stations' mean spectrum, scaled to a variance of 1."""
    power = np.einsum("fii->f", observed).real
    power = power + (_FLOOR * power.mean() or 1)
    return np.asarray(2 * (len(power) - 1) * power / (power[1:] + power[:-1]).sum())


def coherency_between(field: WaveField, points: Floats) -> Complexes:
    """(frequencies, n, n) the field's coherency between each pair of points."""
    return field.coherency(_offsets(points)).reshape(-1, len(points), len(points))


def leave_one_out(model: Complexes, observed: Complexes) -> Floats:
    """(..., n) the share of each station's power that the others leave unexplained.

    `observed` is (..., frequencies, n, n). `model` is the coherency at each, or (1, n, n) for all.
    """
    precision = np.linalg.inv(model + _FLOOR * np.eye(model.shape[-1]))
    residual = precision / np.einsum("fii->fi", precision)[:, :, None]
    error = (residual @ observed * residual.conj()).real.sum(axis=(-3, -1))
    total = np.einsum("...fii->...i", observed).real
    return np.asarray(np.divide(error, total, out=np.ones_like(total), where=total > 0))


def fit_exponential(points: Floats, correlation: Floats, prior: float) -> tuple[float, float]:
    """The likeliest scale and share of nugget for (n, n) zero-lag correlations.

    Uncorrelated stations show only that the scale is short, and then the `prior` scale stands.
    """
    d = distances(points, points)
    closest, nearest = d[d > 0].min(), np.where(d > 0, d, np.inf).argmin(axis=1)
    if correlation[np.arange(len(d)), nearest].mean() < _UNCORRELATED:
        return min(prior, float(closest) / 3), 0.0
    scales = np.geomspace(closest / 3, 100 * d.max(), 32)
    s, nugget = (v.reshape(-1, 1, 1) for v in np.meshgrid(scales, _NUGGETS))
    model = (1 - nugget) * np.exp(-d / s) + nugget * np.eye(len(d))
    deviance = np.linalg.slogdet(model)[1] + (np.linalg.inv(model) * correlation).sum(axis=(1, 2))
    return s[deviance.argmin()].item(), nugget[deviance.argmin()].item()


def correlation_time(power: Floats) -> float:
    """The lag, in samples, at which the autocorrelation of this spectrum first falls to 1/e."""
    c = np.fft.irfft(power)[: len(power)]
    c /= c[0]
    lag = int(np.argmax(c < 1 / math.e))
    return lag - float((1 / math.e - c[lag]) / (c[lag - 1] - c[lag])) if lag else len(c)


def _offsets(points: Floats) -> Floats:
    return (points[None] - points[:, None]).reshape(-1, 2)


def _trains(points: Floats) -> Floats:
    """(K, 3) wave trains: standing ones of all lengths, and the grids of moving ones."""
    d = distances(points, points)
    aperture, spacing = d.max(), np.median(np.where(d > 0, d, np.inf).min(axis=1))
    trains = [(length, 0.0, 0.0) for length in np.geomspace(spacing / 2, 8 * aperture, 8)]
    for apertures, count in _TRAIN_GRIDS:
        length = apertures * aperture
        axis, step = range(-count, count + 1), _TRAIN_STEP / length
        disc = [(i, j) for i in axis for j in axis if 0 < i * i + j * j <= count**2 + 1]
        trains += [(length, i * step, j * step) for i, j in disc]
    return np.array(trains)


def _shares(points: Floats, trains: Floats, observed: Complexes, power: Floats) -> Floats:
    """Each train's share of the power, by multiplicative steps up the Whittle likelihood."""
    n, live = len(points), power > 2 * _FLOOR
    r = observed[live]
    r = n * r / np.maximum(np.einsum("fii->f", r).real, 1e-300)[:, None, None]
    parts = np.vstack([train_coherency(trains, _offsets(points)), np.eye(n).ravel()])
    # A Hermitian matrix is held whole by the sum of its real and imaginary parts, and the trace of
    # a product of two is the dot product of those sums.
    flat = parts.real + parts.imag
    w = np.full((len(r), len(parts)), 1 / len(parts))
    standing = np.r_[~trains[:, 1:].any(axis=1), True]
    w[:, standing] += 1 / standing.sum()
    for _ in range(_ITERATIONS):
        s = (w @ flat).reshape(-1, n, n) + 1e-4 * np.eye(n)
        precision = np.linalg.inv((0.5 + 0.5j) * s + (0.5 - 0.5j) * s.transpose(0, 2, 1))
        both = np.array([precision @ r @ precision, precision])
        seen, expected = (both.real + both.imag).reshape(2, len(r), n * n) @ flat.T
        w = np.maximum(w * seen / expected, 1e-12)
    shares = np.zeros((len(power), len(trains)), np.float32)
    shares[live] = (1 - _LEAST_INCOHERENT) * w[:, :-1] / w.sum(axis=1, keepdims=True)
    return shares
