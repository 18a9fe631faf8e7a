"""A map's value at one place, with an interval worked out from its mean and standard deviation."""

import math
from typing import Any

from fieldcast.estimators.scores import Z95
from fieldcast.stream.formats.maps.palettes import estimate_layer
from fieldcast.stream.model.products import Field
from fieldcast.stream.model.quantities import threshold
from fieldcast.stream.specs import describe


def point(field: Field, lat: float, lon: float) -> dict[str, Any] | None:
    """None off the grid, and where there is no estimate."""
    row, column = (float(index) + 0.5 for index in field.grid.locate(lat, lon))
    if not (0 <= row < field.grid.ny and 0 <= column < field.grid.nx):
        return None
    cell = {name: float(layer[int(row), int(column)]) for name, layer in field.layers.items()}
    mean, std = cell["mean"], cell["std"]
    if not (math.isfinite(mean) and math.isfinite(std)):
        return None
    q05, q95 = interval(field.quantity, mean, std)
    chances = [(threshold(name), value) for name, value in cell.items()]
    return {
        "estimate": cell[estimate_layer(field)],
        "mean": mean,
        "std": std,
        "q05": q05,
        "q95": q95,
        "exceedance": [
            [level, p] for level, p in chances if level is not None and math.isfinite(p)
        ],
    }


def interval(quantity: str, mean: float, std: float) -> tuple[float, float]:
    """The central 90% interval, under the distribution that the monitor assumes."""
    distribution = describe(quantity).distribution
    if distribution == "normal":
        return mean - Z95 * std, mean + Z95 * std
    if distribution == "cut at zero" or mean <= 0:
        return max(mean - Z95 * std, 0), mean + Z95 * std
    sigma = math.sqrt(math.log1p((std / mean) ** 2))
    median = mean * math.exp(-(sigma**2) / 2)
    return median * math.exp(-Z95 * sigma), median * math.exp(Z95 * sigma)
