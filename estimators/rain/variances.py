"""The model's variances, learned from the innovations as the stream goes by.

For a part θC of the innovations' covariance S, the likelihood is level where θ² αᵀCα, the part's
sum of squares, equals θ · θ tr(S⁻¹C), θ times its degrees of freedom; α is S⁻¹v. Both are added up
over the wet gauges of past steps, and their ratio is shrunk towards the prior.

That sets the weights. The width of the intervals is set by regressing the size of the gauges'
leave-one-out errors on how heavy the predicted rain was. The constants are judgements, made with
the three rain recordings of docs/accuracy.md in view.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.update import JointUpdate, Measurements

_PRIOR_DEGREES = np.array([10.0, 10.0, 10.0, 40.0, 40.0])
"""The prior variances' weights, in degrees of freedom. Those of g and b are larger because one step
says less of the slow fields, and a single wrong gauge sways them more."""
_MIN_VARIANCE = 0.05
"""As a share of the prior, so that readings with no error at all leave the proportions alone."""
_PRIOR_READINGS = 5.0
"""The model's own standard deviations count for as much as this many readings."""
_PRIOR_SPREAD = np.array([1.0, 1.5])
_PRIOR_SPREAD_READINGS = 1.0
"""The prior proportion of the factors for light and for heavy rain, and its weight."""
_MIN_SPREAD = 0.4
"""Standard deviations are never scaled by less than this, nor by under half the mean factor."""
_MIN_GAUGES = 3
_MIN_COVER = 0.5
"""With fewer gauges than this, only those with this much radar cover are learned from."""
_EXTRA_VARIANCE_PENALTY = 10
"""A reading that does not fit its step has the weight 1 / (1 + this × its extra variance)."""
_MEMORY_READINGS = 800.0
_MAX_FADING = 0.3
_MEMORY_S = 10 * 86400.0
"""The sums fade to 1/e over this many wet readings, so that a small network remembers several
storms, but by at most `_MAX_FADING` in the exponent for one step. They also fade with time."""
_SD_PER_MEAN_ERROR = math.sqrt(math.pi / 2)
"""A Gaussian's. Absolute errors are fitted, since a few large errors would dominate squares."""
_MAX_ERROR = 5.0
"""In standard deviations: the most that one error counts for in the variances. In the spread, it
counts for at most the square of this."""


@dataclass(frozen=True, eq=False)
class LearnedVariances:
    """Fading sums over past wet steps, which give the variances and the width of the intervals.

    `squares` and `degrees` have one value for each of `model.PRIOR_VARIANCES`. `errors` (2,) and
    `readings` (2, 2) are the normal equations of the spread. `time` is that of the last rain.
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
        """The model's variances. Only their proportions are learned: `spread` sets their scale."""
        relative = self.squares / model.PRIOR_VARIANCES + _MIN_VARIANCE * self.degrees
        common = (_MIN_VARIANCE + relative.sum()) / (1 + self.degrees.sum())
        shares = (_PRIOR_DEGREES + relative / common) / (_PRIOR_DEGREES + self.degrees)
        variances: Floats = model.PRIOR_VARIANCES * shares
        return variances

    @cached_property
    def spread(self) -> Floats:
        """(2,): the factors on the model's standard deviations, in light and in heavy rain."""
        common = (_PRIOR_READINGS + self.errors.sum()) / (_PRIOR_READINGS + self.readings.sum())
        prior = _PRIOR_SPREAD_READINGS
        spread = np.linalg.solve(
            self.readings + prior * np.eye(2), self.errors + prior * common * _PRIOR_SPREAD
        )
        return np.maximum(spread, max(common / 2, _MIN_SPREAD))

    def is_outweighed(self, measured: Measurements) -> bool:
        """Whether this step has over twice the weight of all earlier ones and the prior."""
        return bool(_weights(measured).sum() > 2 * (_PRIOR_READINGS + self.readings.sum()))

    def after(self, update: JointUpdate, elapsed_s: float) -> "LearnedVariances":
        """The sums with this step added; it comes `elapsed_s` after the one before."""
        weights, time = _weights(update.measured), update.prior.time
        count = float(weights.sum())
        if not count:
            return self
        fading = math.exp(
            (self.time - time) / _MEMORY_S - min(count / _MEMORY_READINGS, _MAX_FADING)
        )
        olds = self.squares, self.degrees, self.errors, self.readings
        news = *_parts(update, weights, elapsed_s, self.spread.max()), *_errors(update, weights)
        return LearnedVariances(
            time, *(fading * old + new for old, new in zip(olds, news, strict=True))
        )


def _weights(measured: Measurements) -> Floats:
    """Each gauge's weight in the sums. Dry weather says nothing about the errors in rain.

    Nor do one or two gauges without radar, since they are predicted from their own past.
    """
    informative = measured.wet & measured.used
    if np.count_nonzero(measured.used) < _MIN_GAUGES:
        informative &= measured.drift.cover > _MIN_COVER
    weights: Floats = informative / (1 + _EXTRA_VARIANCE_PENALTY * measured.gauges.extra_variance)
    return weights


def _parts(
    update: JointUpdate, weights: Floats, elapsed_s: float, spread: float
) -> tuple[Floats, Floats]:
    """Each part's sum of squares and degrees of freedom. For g and b, only what is new counts."""
    s, A = update.measured.scale, update.precision
    slow = update.prior.knots.correlation[update.index][:, update.index]
    memories = (model.BIAS_MEMORY_S, model.MEMORY_S)
    scales = [s * variance**0.5 for variance in update.fast] + [
        loading * math.sqrt(-math.expm1(-2 * elapsed_s / memory))
        for loading, memory in zip(update.loadings, memories, strict=True)
    ]
    limit = _MAX_ERROR * spread * np.sqrt(A.diagonal())
    dual = update.dual.clip(-limit, limit)
    squares, degrees = np.empty((2, len(scales)))
    points = update.measured.gauges.points
    fast = (wendland.correlations(points, support) for support in model.FAST_SUPPORTS_M)
    for k, (scale, C) in enumerate(zip(scales, chain(fast, [slow, slow]), strict=True)):
        squares[k] = (weights * scale * dual) @ (C @ (scale * dual))
        degrees[k] = (weights * scale) @ ((A * C) @ scale)
    return update.variances * np.maximum(squares, 0), np.maximum(degrees, 0)


def _errors(update: JointUpdate, weights: Floats) -> tuple[Floats, Floats]:
    """This step's terms of the normal equations of the spread."""
    mean, std = update.left_out
    heavy = model.heavy_share(mean)
    basis = np.array([1 - heavy, heavy])
    size = _SD_PER_MEAN_ERROR * np.abs(update.measured.gauges.rate - mean) / std
    return basis @ (weights * np.minimum(size, _MAX_ERROR**2)), (basis * weights) @ basis.T
