"""The model's variances, learned from the innovations as the stream goes by.

For a part θC of the innovations' covariance S, the likelihood is level where θ² αᵀCα, the part's
sum of squares, equals θ · θ tr(S⁻¹C), θ times its degrees of freedom; α is S⁻¹v. Both are added up
over the wet gauges of past steps, and their ratio is shrunk towards the prior.

That sets the weights. The width of the intervals is set by regressing the size of the gauges'
leave-one-out errors on how heavy the predicted rain was.
"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.update import Evidence, Update

_PRIOR_DEGREES = np.array([10.0, 10.0, 10.0, 40.0, 40.0])
"""One step says less of the slow fields, and a single wrong gauge sways them more."""
_LEAST_VARIANCE = 0.05
"""As a share of the prior, so that readings with no error at all leave the proportions alone."""
_PRIOR_READINGS = 5.0
_PRIOR_SPREAD = np.array([1.0, 1.5])
_LEAST_SPREAD = 0.4
_LEAST_GAUGES = 3
_MEMORY_READINGS = 800.0
"""Evidence fades as more comes, so that a small network remembers several storms..."""
_MEMORY_S = 10 * 86400.0
"""...and with time, so that a new season starts afresh."""
_SD_A_MEAN_ERROR = math.sqrt(math.pi / 2)
"""A Gaussian's. Sizes are fitted and not squares, which a few large errors would rule."""
_SURPRISE = 5.0
"""One reading's error counts for at most this many standard deviations."""


@dataclass(frozen=True, eq=False)
class Learning:
    """`squares` and `degrees` have one value for each of `model.PRIOR_VARIANCES`.

    `errors` (2,) and `readings` (2, 2) are the normal equations of the spread. `time` is that
    of the last rain.
    """

    time: float
    squares: Floats
    degrees: Floats
    errors: Floats
    readings: Floats

    @classmethod
    def fresh(cls) -> Self:
        nothing = np.zeros(len(model.PRIOR_VARIANCES))
        return cls(-math.inf, nothing, nothing, np.zeros(2), np.zeros((2, 2)))

    @cached_property
    def variances(self) -> Floats:
        """Their proportions only: their common scale is left to the spread."""
        relative = self.squares / model.PRIOR_VARIANCES + _LEAST_VARIANCE * self.degrees
        common = (_LEAST_VARIANCE + relative.sum()) / (1 + self.degrees.sum())
        shares = (_PRIOR_DEGREES + relative / common) / (_PRIOR_DEGREES + self.degrees)
        variances: Floats = model.PRIOR_VARIANCES * shares
        return variances

    @cached_property
    def spread(self) -> Floats:
        """(2,): the factors on the model's standard deviations, in light and in heavy rain."""
        common = (_PRIOR_READINGS + self.errors.sum()) / (_PRIOR_READINGS + self.readings.sum())
        prior = _PRIOR_READINGS / 5
        spread = np.linalg.solve(
            self.readings + prior * np.eye(2), self.errors + prior * common * _PRIOR_SPREAD
        )
        return np.maximum(spread, max(common / 2, _LEAST_SPREAD))

    def is_outweighed(self, evidence: Evidence) -> bool:
        """Whether this step alone says more than all before it."""
        return bool(_weights(evidence).sum() > 2 * (_PRIOR_READINGS + self.readings.sum()))

    def after(self, update: Update, elapsed_s: float) -> "Learning":
        """With what this step says; it comes `elapsed_s` after the one before."""
        weights, time = _weights(update.evidence), update.prior.time
        count = float(weights.sum())
        if not count:
            return self
        fading = math.exp((self.time - time) / _MEMORY_S - min(count / _MEMORY_READINGS, 0.3))
        olds = self.squares, self.degrees, self.errors, self.readings
        news = *_parts(update, weights, elapsed_s, self.spread.max()), *_errors(update, weights)
        return Learning(time, *(fading * old + new for old, new in zip(olds, news, strict=True)))

    def save(self) -> State:
        return asdict(self)


def _weights(evidence: Evidence) -> Floats:
    """Dry weather says nothing about the errors in rain.

    Nor do one or two gauges without radar: they are predicted from their own past.
    """
    telling = evidence.wet & evidence.used
    if np.count_nonzero(evidence.used) < _LEAST_GAUGES:
        telling &= evidence.drift.cover > 0.5
    weights: Floats = telling / (1 + 10 * evidence.gauges.doubt)
    return weights


def _parts(
    update: Update, weights: Floats, elapsed_s: float, spread: float
) -> tuple[Floats, Floats]:
    """Each part is scale · C · scale. Of g and b, it is what has been added since the last step."""
    s, A = update.evidence.scale, update.precision
    slow = update.prior.knots.correlation[update.index][:, update.index]
    memories = (model.BIAS_MEMORY_S, model.MEMORY_S)
    scales = [s * variance**0.5 for variance in update.fast] + [
        loading * math.sqrt(-math.expm1(-2 * elapsed_s / memory))
        for loading, memory in zip(update.loadings, memories, strict=True)
    ]
    limit = _SURPRISE * spread * np.sqrt(A.diagonal())
    dual = np.minimum(np.maximum(update.dual, -limit), limit)
    squares, degrees = np.empty((2, len(scales)))
    points = update.evidence.gauges.points
    fast = (wendland.correlations(points, support) for support in model.FAST_SUPPORTS_M)
    for k, (scale, C) in enumerate(zip(scales, chain(fast, [slow, slow]), strict=True)):
        squares[k] = (weights * scale * dual) @ (C @ (scale * dual))
        degrees[k] = (weights * scale) @ ((A * C) @ scale)
    return update.variances * np.maximum(squares, 0), np.maximum(degrees, 0)


def _errors(update: Update, weights: Floats) -> tuple[Floats, Floats]:
    mean, std = update.left_out
    heavy = model.heaviness(mean)
    basis = np.array([1 - heavy, heavy])
    size = _SD_A_MEAN_ERROR * np.abs(update.evidence.gauges.rate - mean) / std
    return basis @ (weights * np.minimum(size, _SURPRISE**2)), (basis * weights) @ basis.T
