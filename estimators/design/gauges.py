"""Rain and flow gauges as linear operators on a rain field held at equally spaced times from 0."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from fieldcast.estimators.arrays import Floats

_BANDS, _READINGS = 100, 48
"""The most bands of travel time in a catchment, and readings of a gauge. They bound the work."""


@dataclass(frozen=True, eq=False)
class GaugeOperator:
    """A gauge's readings as weighted sums of the rain field.

    Reading l is the sum over b, c, k of history[l, b, k] · pattern[b, c] · rain(points[c], tₖ).
    Each reading has an independent error of standard deviation `noise`.
    """

    points: Floats
    pattern: Floats
    history: Floats
    noise: float = 0.0


@dataclass(frozen=True, eq=False)
class Catchment:
    """A flow gauge's land: equal cells, whose rain comes `delay_h` later through a store."""

    points: Floats
    area_km2: float
    delay_h: Floats
    storage_h: float = 0.0


def rain_gauge(point: Floats, edges: Floats, times: Floats, noise_mm: float = 0.0) -> GaugeOperator:
    """A gauge that reads the depth in mm between each of the times `edges` and the next."""
    dt = times[1]

    def hat_area(until: Floats) -> Floats:
        u = np.clip((until[:, None] - times) / dt, -1, 1)
        area: Floats = dt * (u - u * np.abs(u) / 2)
        return area

    history = np.diff(hat_area(edges), axis=0)[:, None]
    return GaugeOperator(np.reshape(point, (1, -1)), np.ones((1, 1)), history, noise_mm)


def flow_gauge(
    catchment: Catchment, at: Floats, times: Floats, noise_m3_s: float = 0.0
) -> GaugeOperator:
    """A gauge that reads the discharge in m³/s at the times `at`, were all the rain to run off."""
    cells, dt = len(catchment.points), times[1]
    bands = np.array_split(np.argsort(catchment.delay_h), min(cells, _BANDS))
    pattern = np.zeros((len(bands), cells))
    for row, band in zip(pattern, bands, strict=True):
        row[band] = catchment.area_km2 / cells / 3.6
    fell = at[:, None] - np.array([catchment.delay_h[band].mean() for band in bands])
    history = np.maximum(1 - np.abs(fell[..., None] - times) / dt, 0) * (fell > 0)[..., None]
    if catchment.storage_h:
        kept = catchment.storage_h / (catchment.storage_h + dt)
        history = lfilter([1 - kept], [1, -kept], history[..., ::-1])[..., ::-1].copy()
    return GaugeOperator(catchment.points, pattern, history, noise_m3_s)


def reading_times(interval_h: float, until_h: float) -> Floats:
    """0, and then each reading complete by `until_h`. Of very many, the older are thinned."""
    count = int(until_h / interval_h + 1e-9)
    if count <= _READINGS:
        return np.arange(count + 1) * interval_h
    older = np.rint(np.linspace(0, count - _READINGS // 2, _READINGS // 2 + 1))
    return np.append(older, np.arange(count - _READINGS // 2 + 1, count + 1)) * interval_h
