"""Converts a river's stage to discharge, by its gauge's rating table."""

import math
from collections.abc import Sequence

import numpy as np

_EXPONENTS = 1.0, 3.0
"""Limits on the power of the depth above the table: from a deep slot to a shallow V."""
_SCOUR_M = 5.0
"""A stage may lie this far below the bed that the table implies, or as far as the table is deep."""
_FLOOD_DEPTHS, _FLOOD_RISE_M = 3.0, (10.0, 30.0)
"""A flood may top the table by this many of its depths, within these limits. All are judgements,
and wide, since it costs more to refuse a true flood than to keep a false one."""


def possible_stages(rating: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The lowest and the highest stage that the river could have at this gauge."""
    bed, top = _bed(rating), rating[-1][0]
    rise = float(np.clip(_FLOOD_DEPTHS * (top - bed), *_FLOOD_RISE_M))
    return bed - max(_SCOUR_M, top - bed), top + rise


def _bed(rating: Sequence[tuple[float, float]]) -> float:
    """The stage of no flow, on the line through the table's first two rows."""
    (stage, flow), (next_stage, next_flow) = rating[:2]
    slope = (next_flow - flow) / (next_stage - stage)
    return stage - (flow / slope if slope else 0.0)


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
    exponent = float(np.clip(slope * (stages[-1] - _bed(rating)) / flows[-1], *_EXPONENTS))
    rise = min(stage - stages[-1], 1e3) * slope / (exponent * flows[-1])
    return float(flows[-1] * math.pow(1 + rise, exponent))
