"""Find the stations whose records disagree with their neighbours'.

No fitted field is used, since one is flexible enough to explain a reversed sensor away. The records
are aligned for their strongest wave, and each pair is compared with others about as far apart.
The limits are judgements.
"""

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.estimators.covariance import distances
from fieldcast.estimators.waves import spectra

_NEIGHBOURS = 3
"""A station must agree with one of this many nearest stations."""
_SIMILAR_DISTANCE = 0.9, 1.7
"""The range of distances, as multiples of a pair's own, of the pairs that it is compared with."""
_CORRELATED = 0.5
"""The median correlation that those pairs must exceed, for a station to be expected to agree."""
_LEAST_PERIODS = 20
"""Records shorter than this many typical periods are not checked."""


def discordant(points: Floats, records: Floats, max_lag: int, limits: Floats) -> Bools:
    """(n,) whether a station's correlation is under its limit with each of its nearest neighbours.

    That counts only where other stations so far apart are well correlated, and the records are
    long enough to tell.
    """
    y, found = spectra.normalised(records), np.zeros(len(points), bool)
    d = distances(points, points)
    if len(points) <= _NEIGHBOURS or not d.any():
        return found
    slowness, _ = spectra.best_slowness(points, y, 2 * max_lag)
    observed = spectra.cross_spectra(y, spectra.segment_length(y), points @ slowness, np.inf)
    typical = spectra.frequency_below(np.einsum("fii->f", observed).real, 0.5)
    if typical * y.shape[1] < _LEAST_PERIODS:
        return found
    c = observed.real.sum(axis=0)
    c /= np.sqrt(np.outer(c.diagonal(), c.diagonal())) + 1e-30
    for i in range(len(points)):
        others = np.flatnonzero(np.arange(len(points)) != i)
        near = others[np.argsort(d[i, others], kind="stable")[:_NEIGHBOURS]]
        if c[i, near].max() < limits[i]:
            among = np.ix_(others, others)
            low, high = d[i, near[[0, -1]]] * _SIMILAR_DISTANCE
            alike = c[among][(d[among] > low) & (d[among] <= high)]
            found[i] = len(alike) >= 2 * _NEIGHBOURS and np.median(alike) > _CORRELATED
    return found
