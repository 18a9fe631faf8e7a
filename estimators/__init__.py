"""The mathematics: arrays in, arrays out, with no I/O, clock or config.

Only the names here are public. Each is imported on first use, as scipy and numba load slowly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fieldcast.estimators.covariance import (
        Anisotropic,
        Covariance,
        Exponential,
        Gaussian,
        Matern,
        Nugget,
    )
    from fieldcast.estimators.hybrid import Hybrid
    from fieldcast.estimators.kriging import (
        Estimate,
        drift_kriging,
        ordinary_kriging,
        simple_kriging,
    )
    from fieldcast.estimators.likelihood import fit_covariance
    from fieldcast.estimators.merging.cosgs import CoSgs
    from fieldcast.estimators.merging.scene import Scene
    from fieldcast.estimators.scores import coverage, crps, mean_error, rmse
    from fieldcast.estimators.shaking.cokriging import (
        GaussianVariable,
        LognormalVariable,
        MixedCokriging,
    )
    from fieldcast.estimators.shaking.meter import peak_measures
    from fieldcast.estimators.simulation import (
        HybridSimulation,
        Simulation,
        simulate_hybrid,
        simulate_lagged,
    )
    from fieldcast.estimators.waves.fields import TravellingWave
    from fieldcast.estimators.waves.fitting import fit_wave_field

_MODULES = (
    "covariance",
    "kriging",
    "likelihood",
    "hybrid",
    "scores",
    "simulation",
    "waves.fields",
    "waves.fitting",
    "merging.scene",
    "merging.cosgs",
    "shaking.cokriging",
    "shaking.meter",
)

__all__ = [
    "Anisotropic",
    "CoSgs",
    "Covariance",
    "Estimate",
    "Exponential",
    "Gaussian",
    "GaussianVariable",
    "Hybrid",
    "HybridSimulation",
    "LognormalVariable",
    "Matern",
    "MixedCokriging",
    "Nugget",
    "Scene",
    "Simulation",
    "TravellingWave",
    "coverage",
    "crps",
    "drift_kriging",
    "fit_covariance",
    "fit_wave_field",
    "mean_error",
    "ordinary_kriging",
    "peak_measures",
    "rmse",
    "simple_kriging",
    "simulate_hybrid",
    "simulate_lagged",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in (import_module(f"{__name__}.{each}") for each in _MODULES):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
