"""What is known of a storm before any gauge reads it. Times are hours from its start, places km."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.covariance import Covariance, Gaussian


@dataclass(frozen=True)
class StormPrior:
    """The mean and covariance of Rodriguez-Iturbe and Eagleson's storm.

    Cells are born at a rate that falls as exp(-βt), and each fades as exp(-αt).
    For the rain rate in mm/h, with t₁ ≥ t₂ and α ≠ β ≠ 2α:

        mean       = depth · αβ/(α-β) · (exp(-βt) - exp(-αt))
        covariance = variance · β/(2α-β) · exp(-α(t₁-t₂)) · (exp(-βt₂) - exp(-2αt₂)) · correlation
    """

    depth_mm: float
    variance: float
    alpha: float
    beta: float
    correlation: Covariance

    @classmethod
    def of_cells(
        cls,
        intensity_mm_h: float = 60.0,
        cells_per_km2: float = 0.016,
        cell_km2: float = 30.0,
        alpha: float = 1.5,
        beta: float = 0.396,
    ) -> Self:
        """Gaussian cells of area 2πD² and exponential peak. The defaults are Takasao et al.'s."""
        cover = cells_per_km2 * cell_km2
        spread = Gaussian(scale=2 * math.sqrt(cell_km2 / (2 * math.pi)))
        return cls(intensity_mm_h * cover / alpha, intensity_mm_h**2 * cover, alpha, beta, spread)

    def mean(self, time: ArrayLike) -> Floats:
        a, b, t = self.alpha, self.beta, np.maximum(time, 0.0)
        rate: Floats = self.depth_mm * a * b / (a - b) * (np.exp(-b * t) - np.exp(-a * t))
        return rate

    def covariance(self, time: ArrayLike, other: ArrayLike) -> Floats:
        """Between two times at one place. The times broadcast."""
        a, b, first = self.alpha, self.beta, np.maximum(np.minimum(time, other), 0.0)
        born = self.variance * b / (2 * a - b) * (np.exp(-b * first) - np.exp(-2 * a * first))
        covariance: Floats = born * np.exp(-a * np.abs(np.subtract(time, other)))
        return covariance
