"""Fit a covariance model to readings by restricted maximum likelihood."""

import dataclasses
import math
from collections.abc import Collection, Iterator
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.covariance import Covariance, distances
from fieldcast.estimators.kriging import check_trend, factor

Model = TypeVar("Model", bound=Covariance)

_Snapshots = tuple[Floats, Floats, Floats, Floats]
"""Snapshots that share their stations: positions, (n, snapshots) values, noise and covariates."""


def fit_covariance(
    model: Model,
    points: ArrayLike,
    values: ArrayLike,
    *,
    mean: float | None = None,
    drift: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    fixed: Collection[str] = ("smoothness",),
) -> Model:
    """A model of the same form as `model`, with the parameters that make `values` most likely.

    `points`, `noise` and `drift` are as for kriging. `values` is (n,), or (snapshots, n) for
    independent times, with NaN where missing. Unless `mean` is given, each snapshot has its own
    unknown mean and drift coefficients. Parameters named in `fixed` keep their values.
    """
    from scipy.optimize import minimize

    groups = _group_snapshots(points, values, mean, drift, noise)
    every = list(_parameters(model))
    if unknown := set(fixed) - {name for name, _ in every} - {"smoothness"}:
        raise ValueError(f"fixed names {sorted(unknown)}, which the model does not have")
    free = [(name, value) for name, value in every if name not in fixed]
    if not free:
        return model
    variance = float(np.mean([_residual_variance(y, f) for _, y, _, f in groups]))
    if variance <= 1e-24 * np.mean([np.mean(y * y) for _, y, _, _ in groups]):
        raise ValueError("the values do not vary about their mean, so no covariance can be fitted")
    span = max(float(distances(x, x).max()) for x, *_ in groups) or 1.0
    bounds = np.array([_bounds(name, value, span, variance) for name, value in free])

    def build(theta: Floats) -> Model:
        return cast(Model, _with_parameters(model, iter(theta), fixed))

    def cost(theta: Floats) -> float:
        candidate = build(theta)
        return sum(_deviance(candidate, *g) for g in groups) / sum(g[1].size for g in groups)

    # A guess in the wrong units starts on a plateau, so also start from the data's own scales.
    given = [_encode(name, value) for name, value in free]
    typical = {"scale": span / 5, "variance": variance / 2}
    natural = [_encode(name, typical.get(name, value)) for name, value in free]
    fits = [
        minimize(cost, np.clip(start, *bounds.T), method="L-BFGS-B", bounds=bounds)
        for start in (given, natural)
    ]
    return build(min(fits, key=lambda fit: fit.fun).x)


def _group_snapshots(
    points: ArrayLike,
    values: ArrayLike,
    mean: float | None,
    drift: ArrayLike | None,
    noise: ArrayLike,
) -> list[_Snapshots]:
    x, y = checks.positions("points", points), np.atleast_2d(checks.readings("values", values))
    n = len(x)
    if y.shape[1:] != (n,):
        raise ValueError(f"values must have shape ({n},) or (snapshots, {n}), not {y.shape}")
    if mean is not None and drift is not None:
        raise ValueError("give mean or drift, not both")
    r = checks.noise_variances(noise, n)
    f = (
        np.ones((n, int(mean is None)))
        if drift is None
        else checks.covariates("drift", drift, (n,))
    )
    y = y - checks.finite("mean", mean or 0.0)
    present = ~np.isnan(y)
    groups = [
        (x[seen], y[(present == seen).all(axis=1)][:, seen].T, r[seen], f[seen])
        for seen in np.unique(present, axis=0)
        if seen.sum() >= f.shape[1] + 2
    ]
    if not groups:
        raise ValueError(f"a fit needs {f.shape[1] + 2} or more readings at one time")
    for *_, terms in groups:
        check_trend(terms)
    return groups


def _residual_variance(y: Floats, f: Floats) -> float:
    basis = np.linalg.qr(f)[0]
    return float(np.mean((y - basis @ (basis.T @ y)) ** 2))


def _deviance(model: Covariance, x: Floats, y: Floats, r: Floats, f: Floats) -> float:
    """Minus twice the restricted log likelihood, up to a constant."""
    c = model.between(x, x)
    # Exact readings that differ at one position would be impossible under any model. Here each
    # has a nugget of its own instead: the model's covariance just short of distance 0.
    origin = np.zeros((1, x.shape[1]))
    shared = (distances(x, x) == 0) & ~np.eye(len(x), dtype=bool)
    c[shared] = model.between(origin, origin + 1e-150).item()
    lower = factor(c, r)
    white = solve_triangular(lower, np.hstack([f, y]), lower=True, check_finite=False)
    (basis, triangle), z = np.linalg.qr(white[:, : f.shape[1]]), white[:, f.shape[1] :]
    log_det = 2 * np.log(np.abs([*lower.diagonal(), *triangle.diagonal()])).sum()
    return float(y.shape[1] * log_det + np.sum((z - basis @ (basis.T @ z)) ** 2))


def _fields(model: Any) -> Iterator[tuple[str, Any]]:
    if dataclasses.is_dataclass(model):
        yield from ((field.name, getattr(model, field.name)) for field in dataclasses.fields(model))


def _parameters(model: Covariance) -> Iterator[tuple[str, float]]:
    for name, value in _fields(model):
        if isinstance(value, Covariance):
            yield from _parameters(value)
        elif isinstance(value, Real):
            yield name, float(value)


def _with_parameters(model: Any, theta: Iterator[float], fixed: Collection[str]) -> Any:
    """The model with its free parameters replaced, in the order of `_parameters`."""
    changes = {}
    for name, value in _fields(model):
        if isinstance(value, Covariance):
            changes[name] = _with_parameters(value, theta, fixed)
        elif isinstance(value, Real) and name not in fixed:
            code = next(theta)
            changes[name] = math.degrees(code) % 180 if name == "angle" else math.exp(code)
    return dataclasses.replace(model, **changes) if changes else model


def _encode(name: str, value: float) -> float:
    """A parameter as the optimiser sees it: an angle in radians, any other as its logarithm."""
    return math.radians(value % 180) if name == "angle" else math.log(max(value, 1e-300))


def _bounds(name: str, value: float, span: float, variance: float) -> tuple[float, float]:
    """Encoded limits, set wide around the data's own scales only to keep the search finite."""
    if name == "angle":
        return -2 * math.pi, 3 * math.pi
    low, high = {
        "scale": (span * 1e-5, span * 100),
        # A factor of a product has no unit, so 1 is always in range.
        "variance": (min(variance * 1e-8, 1), max(variance * 1e4, 1)),
        "ratio": (0.01, 100),
        "smoothness": (0.1, 10),
    }.get(name, (value * 1e-4, value * 1e4))
    return _encode(name, low), _encode(name, high)
