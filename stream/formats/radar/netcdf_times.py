"""When a CF variable's frames were measured, and over how long."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.radar.attributes import Dataset, Variable
from fieldcast.stream.formats.radar.fallbacks import time_in_name
from fieldcast.stream.formats.radar.image import period_s
from fieldcast.stream.formats.radar.units import parse_period
from fieldcast.stream.model.errors import BadInput

_MOMENT = re.compile(
    r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[ T_]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([-+]?)(\d\d?):?(\d\d)?)?",
    re.I,
)
_FRACTIONS = {"milliseconds": 1e-3, "ms": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_NOT_THE_END = re.compile(r"start|begin|reference|base|bnds|bounds", re.I)
ISSUE_TIMES = ("forecast_reference_time", "reftime", "issue_time", "init_time", "analysis_time")
LEADS = ("forecast_period", "lead_time", "leadtime")
"""The names under which files give the time at which a forecast was issued, and its lead."""


class FrameTime(NamedTuple):
    """One frame's place along the time axis, and its times as `Image` has them."""

    index: int  # type: ignore[assignment]
    time: float | None
    interval_s: float | None
    end: float | None


def along(dataset: Dataset, dimension: str) -> Variable | None:
    """The variable that gives the times along a dimension."""
    return _most_likely(v for v in _time_variables(dataset) if v.dimensions == (dimension,))


def frame_times(
    dataset: Dataset, rain: Variable, t: int | None, usual_s: float | None
) -> list[FrameTime]:
    """In order of time. An interval comes from bounds, a start, `usual_s` or else the spacing."""
    if t is None:
        variable = _most_likely(v for v in _time_variables(dataset) if v.array.size == 1)
    else:
        variable = along(dataset, rain.dimensions[t])
    if variable is None:
        return [_from_attributes(dataset, rain)]
    times = ends = _seconds(variable, variable.coordinates().ravel())
    if not len(times):
        raise BadInput("the NetCDF file has no frames")
    starts = [
        found
        for found in _time_variables(dataset)
        if re.search("start|begin", found.name, re.I) and found.array.shape == variable.array.shape
    ]
    if (bounds := dataset.bounds(variable)) is not None:
        edges = _seconds(variable, bounds)
        ends, intervals = edges.max(axis=1), np.ptp(edges, axis=1)
    elif starts:
        intervals = times - _seconds(starts[0], starts[0].coordinates().ravel())
    else:
        intervals = np.zeros(len(times))
    gaps = np.diff(np.unique(ends))
    spacing = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else None
    usual = _stated_interval(rain) or usual_s or spacing
    return [
        FrameTime(
            i, float(times[i]), float(intervals[i]) if intervals[i] > 0 else usual, float(ends[i])
        )
        for i in np.argsort(ends, kind="stable").tolist()
    ]


def lead_s(dataset: Dataset, rain: Variable, t: int | None, frame: FrameTime) -> float | None:
    """How long after it was issued a frame is valid, if the file says so."""
    axis = () if t is None else rain.dimensions[t : t + 1]

    def own_value(variable: Variable) -> Floats:
        return variable.coordinates().ravel()[[frame.index if variable.array.size > 1 else 0]]

    def named(names: tuple[str, ...]) -> Iterator[Variable]:
        for each in dataset.variables.values():
            is_named = each.name.lower() in names or each.attributes.text("standard_name") in names
            if is_named and (each.array.size == 1 or each.dimensions == axis):
                yield each

    for variable in named(LEADS):
        if size := parse_period(variable.attributes.text("units")):
            return float(own_value(variable)[0]) * size
    for variable in named(ISSUE_TIMES):
        if " since " in variable.attributes.text("units").lower():
            return period_s(float(_seconds(variable, own_value(variable))[0]), frame.time)
    issued = rain.attributes.text(*ISSUE_TIMES) or dataset.attributes.text(*ISSUE_TIMES)
    times = along(dataset, axis[0]) if axis else None
    if not issued and times and "forecast" in times.attributes.text("long_name").lower():
        issued = times.attributes.text("units").lower().partition(" since ")[2]  # As pysteps does.
    return period_s(moment(issued), frame.time)


def _time_variables(dataset: Dataset) -> list[Variable]:
    variables = dataset.variables.values()
    return [found for found in variables if " since " in found.attributes.text("units").lower()]


def _most_likely(candidates: Iterable[Variable]) -> Variable | None:
    def rank(variable: Variable) -> tuple[bool, ...]:
        standard = variable.attributes.text("standard_name")
        return bool(_NOT_THE_END.search(variable.name + standard)), standard != "time"

    return min(candidates, key=rank, default=None)


def _seconds(variable: Variable, values: Floats) -> Floats:
    """Whole epoch seconds: days or hours in floating point are never exact."""
    units = variable.attributes.text("units")
    step, _, origin = units.lower().partition(" since ")
    size, zero = _FRACTIONS.get(step) or parse_period(step), moment(origin)
    if size is None or zero is None:
        raise BadInput(f"the time unit {units[:60]!r} is not like 'seconds since 1970-01-01'")
    calendar = variable.attributes.text("calendar").lower()
    if calendar not in _CALENDARS:
        raise BadInput(f"the calendar {calendar[:40]!r} is not that of real observations")
    if calendar != "proleptic_gregorian" and int(origin.split("-")[0]) < 100:
        zero -= 2 * 86400  # The standard calendar is Julian that far back.
    if not (np.abs(values) < 1e11 / size).all():
        raise BadInput(f"{variable.name[:60]!r} has a missing or impossible time")
    return np.round(values * size + zero)


def moment(text: str) -> float | None:
    """Epoch seconds from a time as UDUNITS writes it, in UTC unless it gives an offset."""
    if not (match := _MOMENT.fullmatch(text.strip())):
        return time_in_name(text)
    try:
        day = datetime(int(match[1]), int(match[2]), int(match[3]), tzinfo=UTC)
    except ValueError:
        return None
    hours, minutes, seconds = (float(part or 0) for part in match.group(4, 5, 6))
    offset = (int(match[8] or 0) * 60 + int(match[9] or 0)) * (-1 if match[7] == "-" else 1)
    since = timedelta(hours=hours, minutes=minutes - offset, seconds=seconds)
    return day.timestamp() + since.total_seconds()


def _stated_interval(rain: Variable) -> float | None:
    """From `time: sum (5 min)`. CF's own `interval:` is the spacing of what was summed."""
    match = re.search(
        r"time: *(?:sum|mean) *\((\d+ *[a-z]+)\)", rain.attributes.text("cell_methods")
    )
    return parse_period(match[1]) if match else None


def _from_attributes(dataset: Dataset, rain: Variable) -> FrameTime:
    start, end = (
        moment(rain.attributes.text(*names) or dataset.attributes.text(*names))
        for names in (
            ("time_coverage_start", "start_time"),
            ("time_coverage_end", "end_time", "valid_time", "nominal_time", "time"),
        )
    )
    interval = period_s(start, end) or _stated_interval(rain)
    return FrameTime(0, start if end is None else end, interval, None)
