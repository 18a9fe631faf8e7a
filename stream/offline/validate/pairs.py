"""Withheld readings beside their estimates, and the scores of those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fieldcast.estimators import scores
from fieldcast.estimators.arrays import Floats
from fieldcast.stream.model.products import Estimates, Forecast


class Subject(NamedTuple):
    """What methods are compared on. `station` and `lead_s` are set for forecasts."""

    quantity: str
    unit: str
    station: str | None = None
    lead_s: float | None = None
    readings: str = "all"


class Prediction(NamedTuple):
    """An estimate of one reading. `best` is scored; the quantiles are NaN with no interval."""

    best: float = np.nan
    q05: float = np.nan
    median: float = np.nan
    q95: float = np.nan

    @classmethod
    def of(cls, product: Estimates | Forecast, index: int) -> Self:
        columns = product.mean, product.q05, product.median, product.q95
        return cls(*(float(column[index]) for column in columns))


@dataclass(frozen=True, slots=True, eq=False)
class Pairs:
    """Readings and their predictions: `observed` is (n,), and `predictions` is (n, 4).

    `baseline` names a reference forecast, such as persistence, if the predictions are its own.
    """

    subject: Subject
    observed: Floats
    predictions: Floats
    baseline: str | None = None

    @classmethod
    def of(
        cls, subject: Subject, rows: Sequence[tuple[float, Prediction]], baseline: str | None = None
    ) -> Self:
        observed = np.array([reading for reading, _ in rows], float)
        predictions = np.reshape([each for _, each in rows], (-1, len(Prediction._fields)))
        return cls(subject, observed, predictions, baseline)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        observed = np.concatenate([part.observed for part in parts])
        predictions = np.concatenate([part.predictions for part in parts])
        return replace(parts[0], observed=observed, predictions=predictions)


class Scores(NamedTuple):
    """The scores of `n` readings. `missing` counts further ones that had no estimate."""

    n: int
    missing: int
    me: float | None = None
    rmse: float | None = None
    crps: float | None = None
    cover90: float | None = None


def score(pairs: Pairs) -> Scores:
    """A method that gives no interval has no coverage, and its CRPS is its absolute error."""
    given = np.isfinite(pairs.predictions[:, 0])
    counts = int(given.sum()), int((~given).sum())
    if not given.any():
        return Scores(*counts)
    observed, (best, low, median, high) = pairs.observed[given], pairs.predictions[given].T
    errors = scores.mean_error(observed, best), scores.rmse(observed, best)
    if np.isnan(median).all():
        return Scores(*counts, *errors, float(scores.crps(observed, best, 0).mean()))
    crps = float(scores.crps_of_quantiles(observed, low, median, high).mean())
    return Scores(*counts, *errors, crps, scores.coverage(observed, low, high))
