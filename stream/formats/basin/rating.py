"""Rating tables: a CSV file of `stage_m` and `discharge_m3_s`, or such pairs in a basin file."""

import math
from itertools import pairwise
from pathlib import Path
from typing import Any

from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats.tables import CsvTable
from fieldcast.stream.model.errors import BadInput

_COLUMNS = {"stage_m": ("level_m", "h_m"), "discharge_m3_s": ("flow_m3_s", "q_m3_s")}

Rating = tuple[tuple[float, float], ...]


def read_rating(given: Any, folder: Path, settings: TableSettings | None = None) -> Rating:
    """`given` is a file's name, or a list of [stage, discharge]."""
    if isinstance(given, str):
        table = CsvTable(folder / given, _COLUMNS, _COLUMNS, settings)
        pairs = []
        for row, (stage, flow) in enumerate(zip(*map(table.numbers, _COLUMNS), strict=True)):
            if stage is None or flow is None:
                raise BadInput(f"{table.where(row)}: a row needs both a stage and a discharge")
            pairs.append((stage, flow))
        return _checked(pairs, str(table.path))
    try:
        pairs = [(float(stage), float(flow)) for stage, flow in given]
    except (TypeError, ValueError, OverflowError):
        raise BadInput(
            "a rating is a CSV file's name, or [stage_m, discharge_m3_s] pairs"
        ) from None
    return _checked(pairs, "a rating")


def _checked(pairs: list[tuple[float, float]], what: str) -> Rating:
    rating = sorted(set(pairs))
    if not all(math.isfinite(stage) and 0 <= flow < math.inf for stage, flow in rating):
        raise BadInput(f"{what} has a discharge that is negative, or a value that is no number")
    for (low, less), (high, more) in pairwise(rating):
        if low == high:
            raise BadInput(f"{what} has two discharges for the stage {low:g} m")
        if more < less:
            raise BadInput(f"{what} has less discharge at {high:g} m than at {low:g} m")
    if len(rating) < 2 or rating[-1][1] == rating[-2][1]:
        raise BadInput(f"{what} needs two rows or more, with discharge rising at the top")
    return tuple(rating)
