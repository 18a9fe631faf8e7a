"""How quantities and their layers are named in topics, payloads and tables."""

import re

SHAKING_UNITS = {"pga": "m/s2", "pgv": "m/s", "pgd": "m", "si": "m/s", "intensity": "JMA"}
"""These name an event's peaks. With `_now` appended, they name the current shaking."""

PEAK_COLUMNS = {
    "pga": "pga_m_s2",
    "pgv": "pgv_m_s",
    "pgd": "pgd_m",
    "si": "si_m_s",
    "intensity": "intensity",
}
"""Each measure's name in payloads and tables."""


def window_quantity(seconds: float) -> str:
    """`rain_1h` for 3600 and `rain_15min` for 900."""
    hours, rest = divmod(round(seconds), 3600)
    return f"rain_{round(seconds / 60)}min" if rest else f"rain_{hours}h"


def window_s(quantity: str) -> int | None:
    """The length of a rolling total; None for any other quantity."""
    found = re.fullmatch(r"rain_(\d+)(h|min)", quantity)
    return int(found[1]) * (3600 if found[2] == "h" else 60) if found else None


def exceedance_layer(threshold: float) -> str:
    """The name of the layer that holds the probability of passing `threshold`: `p_gt_10`."""
    return f"p_gt_{threshold:g}"


def threshold(layer: str) -> float | None:
    """What an exceedance layer gives the probability of passing; None for any other layer."""
    return float(layer.removeprefix("p_gt_")) if layer.startswith("p_gt_") else None
