"""Checks on the arguments of the public functions. A `ValueError` names the faulty argument."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Floats


def positive(name: str, value: float, *, or_zero: bool = False) -> float:
    """A finite number above 0."""
    if not (math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        raise ValueError(f"{name} must be {'0 or more' if or_zero else 'positive'}, not {value}")
    return float(value)


def finite(name: str, values: ArrayLike) -> Floats:
    """An array of floats with no NaN or infinity."""
    array = np.asarray(values, float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def readings(name: str, values: ArrayLike) -> Floats:
    """An array of floats, with NaN for each reading that is missing or masked."""
    array: Floats = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if np.isinf(array).any():
        raise ValueError(f"{name} must be finite, or NaN where missing")
    return array


def positions(name: str, values: ArrayLike) -> Floats:
    """Positions as (n, dimensions). An (n,) array is taken as positions along a line."""
    array = finite(name, values)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n,) or (n, dimensions), not {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def not_degrees(name: str, points: Floats) -> None:
    """Refuse (n, 2) positions that could be degrees, and as metres would all lie within 10 m."""
    if len(points) and np.abs(points).max() <= 360 and 0 < np.ptp(points, axis=0).max() < 10:
        raise ValueError(f"{name} must be in metres on a plane, but these look like degrees")


def target_positions(values: ArrayLike, dimensions: int) -> tuple[Floats, tuple[int, ...]]:
    """Flatten (..., dimensions) to (m, dimensions). Also returns (...), the results' shape."""
    array = finite("targets", values)
    if dimensions == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        array = array[..., None]
    if array.shape[-1:] != (dimensions,):
        raise ValueError(
            f"targets must have shape (..., {dimensions}) to match the stations, not {array.shape}"
        )
    return array.reshape(-1, dimensions), array.shape[:-1]


def noise_variances(noise: ArrayLike, count: int) -> Floats:
    """(count,) error variances, given one for each reading or one for all."""
    array = finite("noise", noise)
    if array.shape not in ((), (count,)) or (array < 0).any():
        raise ValueError(f"noise must be one variance of 0 or more, or {count} of them")
    return np.broadcast_to(array, (count,))


def covariates(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """(places, 1 + terms): a constant, then the terms given as `shape` or as (*shape, terms)."""
    array = finite(name, values)
    if array.shape == shape:
        array = array[..., None]
    if array.shape[:-1] != shape:
        raise ValueError(f"{name} must have shape {shape}, or that and terms, not {array.shape}")
    return np.insert(array.reshape(math.prod(shape), array.shape[-1]), 0, 1.0, axis=1)
