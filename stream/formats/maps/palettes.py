"""Each quantity's legend, shared by the page and by the map files."""

from dataclasses import dataclass

from fieldcast.stream.model.products import Estimates, Field
from fieldcast.stream.model.quantities import threshold
from fieldcast.stream.specs import describe, monitor_of, spec

_RAIN = "#d3e6f6 #b7d7f1 #96c4ea #6eabe0 #4789d0 #57b98c #f7e04f #f79b2e #e83b28 #a50f68"
_SHAKING = "#dfe6ff #bfccff #a0e6ff #80ffff #7aff93 #ffff00 #ffc800 #ff9100 #ff0000 #a00000"
_SPREAD = "#e9e3f3 #d9cfec #c6b6e2 #b29bd6 #9d7fc9 #8863ba #7249a8 #5c3292 #461e77 #300f57"
_CHANCE = "#fff3b8 #fedd7c #feb24c #fd8d3c #f4502a #cf1622 #800026"
# The Japan Meteorological Agency's colours for its intensity classes.
_JMA = "#f2f2ff #00aaff #0041ff #fae696 #ffe600 #ff9900 #ff2800 #a50021 #b40068"
_JMA_CLASSES = ("1", "2", "3", "4", "5−", "5+", "6−", "6+", "7")

_SPREAD_STEPS = (2.5, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)
"""The classes of a standard deviation, in fifths of the lowest class of its quantity."""


@dataclass(frozen=True, slots=True)
class Legend:
    """A map's colour classes. Class `i` starts at `edges[i]`; lower values have no colour.

    With `named`, a label names its class. Otherwise it marks the class's lower edge.
    """

    title: str
    unit: str
    edges: tuple[float, ...]
    colours: tuple[str, ...]
    labels: tuple[str, ...]
    named: bool = False


def estimate_layer(product: Field | Estimates) -> str:
    """The statistic that is shown. A lognormal's mean grows with its spread, so its median is."""
    has_median = isinstance(product, Estimates) or "median" in product.layers
    return "median" if has_median and _is_lognormal(product.quantity) else "mean"


def estimate_name(quantity: str, layer: str) -> str:
    """What to call the mean or the median. Where they are far apart, it says which it is."""
    return layer.capitalize() if layer == "median" or _is_lognormal(quantity) else "Estimate"


def layer_unit(quantity: str, layer: str) -> str:
    return describe(quantity).unit if threshold(layer) is None else "1"


def printed_unit(quantity: str) -> str:
    return describe(quantity).unit.replace("s2", "s²").replace("m3", "m³")


def legend(quantity: str, layer: str = "mean") -> Legend:
    shown = printed_unit(quantity)
    if (level := threshold(layer)) is not None:
        percents = (5, 10, 20, 30, 50, 70, 90)
        chances, labels = tuple(p / 100 for p in percents), tuple(map(str, percents))
        return Legend(f"Chance over {level:g} {shown}", "%", chances, (*_CHANCE.split(),), labels)
    described = describe(quantity)
    title, edges, is_jma = described.title, described.classes, described.unit == "JMA"
    if layer == "std":
        if is_jma:
            edges = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
        else:
            edges = tuple(edges[0] * step / 5 for step in _SPREAD_STEPS)
        return _numbered("Standard deviation", shown, edges, _SPREAD)
    if is_jma:
        return Legend(title, shown, edges, (*_JMA.split(),), _JMA_CLASSES, named=True)
    if _is_lognormal(quantity):
        title = f"{title}, {layer}"
    colours = _RAIN if spec(monitor_of(quantity)).hazard == "flood" else _SHAKING
    return _numbered(title, shown, edges, colours)


def _is_lognormal(quantity: str) -> bool:
    return describe(quantity).distribution == "lognormal"


def _numbered(name: str, shown: str, edges: tuple[float, ...], colours: str) -> Legend:
    return Legend(name, shown, edges, (*colours.split(),), tuple(f"{edge:g}" for edge in edges))
