"""Converts a river's stage to discharge, by its gauge's rating table."""

import math
from collections.abc import Sequence

import numpy as np

_EXPONENTS = 1.0, 3.0
"""Limits on the power of the depth above the table: from a deep slot to a shallow V."""


def discharge(rating: Sequence[tuple[float, float]], stage: float) -> float:
    """Linear between the table's ascending (stage, discharge) rows, and down to zero below them.

    The floods that matter most are above the table. There it goes on as a power of the depth, with
    the slope of its last two rows.
    """
    stages, flows = np.transpose(rating)
    low_slope = (flows[1] - flows[0]) / (stages[1] - stages[0])
    if stage < stages[0]:
        return float(max(flows[0] + low_slope * (stage - stages[0]), 0.0))
    if stage <= stages[-1]:
        return float(np.interp(stage, stages, flows))
    slope = (flows[-1] - flows[-2]) / (stages[-1] - stages[-2])
    bed = stages[0] - (flows[0] / low_slope if low_slope else 0.0)
    exponent = float(np.clip(slope * (stages[-1] - bed) / flows[-1], *_EXPONENTS))
    rise = min(stage - stages[-1], 1e3) * slope / (exponent * flows[-1])
    return float(flows[-1] * math.pow(1 + rise, exponent))
