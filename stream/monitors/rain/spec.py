"""The rain monitor's settings and declaration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from fieldcast.stream.config.table import Table
from fieldcast.stream.model.observations import GaugeReading, RadarFrame
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.quantities import window_quantity, window_s
from fieldcast.stream.monitors.spec import MonitorSpec, Quantity, Resources

if TYPE_CHECKING:
    from fieldcast.stream.config.area import AreaSettings
    from fieldcast.stream.config.setup import AreaSetup
    from fieldcast.stream.monitors.monitor import Monitor


_LONGEST_WINDOW_H = 240


class RainSettings(Table):
    """An area's `rain` table."""

    method: Literal["hybrid", "cosgs", "cokriging", "dynamic_window", "radar"] = "hybrid"
    """How gauges and radar are merged."""
    windows_h: tuple[Annotated[float, Field(gt=0, le=_LONGEST_WINDOW_H)], ...] = Field(
        (1, 3, 24), max_length=12
    )
    """The lengths of the rolling totals, in hours; they are kept sorted."""
    late_s: float = Field(7200, ge=0, le=86400)
    """How far behind the newest input a reading or frame may be, and still be applied."""

    @field_validator("windows_h")
    @classmethod
    def _are_whole_minutes(cls, windows_h: tuple[float, ...]) -> tuple[float, ...]:
        # A window is named by its minutes, so two that differ by less would share a topic.
        if any(
            hours * 60 < 4.9 or abs(hours * 60 - round(hours * 60)) > 0.1 for hours in windows_h
        ):
            raise ValueError("each window must be a whole number of minutes, and 5 or more")
        return tuple(sorted({round(hours * 60) / 60 for hours in windows_h}))


class EnsembleSettings(Table):
    """An area's `ensemble` table."""

    members: int = Field(0, ge=0, le=1000)
    """How many to publish for each radar step."""
    seed: int = Field(0, ge=0, lt=2**63)
    """The same seed and input give the same members."""
    averaged: int = Field(20, ge=1, le=1000)
    """How many members make the estimate when `rain.method` is "cosgs"."""
    few_gauges: int = Field(2, ge=0)
    """In an hour with this many wet gauges or fewer, the radar passes through unchanged."""


_RATE_CLASSES = (0.1, 0.5, 1, 2, 5, 10, 20, 30, 50, 80)
_TOTAL_CLASSES = {
    1: _RATE_CLASSES,
    6: (0.2, 1, 2, 5, 10, 20, 40, 60, 100, 150),
    float("inf"): (0.5, 2, 5, 10, 20, 40, 60, 100, 150, 250),
}
"""Colour classes in mm, for totals of up to this many hours."""
_TOTAL_THRESHOLDS = {"rain_1h": (10, 30), "rain_3h": (30, 60), "rain_24h": (50, 100)}


class RainSpec(MonitorSpec):
    """Rain rate and rolling totals from gauges and radar, and ensembles if they are asked for."""

    hazard = "flood"
    inputs = GaugeReading, RadarFrame, Station
    case_files = "gauges.csv", "radar.nc", "radar"
    tables: ClassVar = {"rain": RainSettings, "ensemble": EnsembleSettings}
    quantities: ClassVar = {
        "rain_rate": Quantity("mm/h", "Rain rate", _RATE_CLASSES, (10, 50), "Rain", "Rate")
    }
    validation = "fieldcast.stream.offline.validate.rain:RAIN"
    before_first_map = "Waiting for the first reading."

    def build(self, setup: AreaSetup, resources: Resources) -> dict[str, Monitor]:
        from fieldcast.stream.monitors.rain.monitor import RainMonitor

        settings = setup.settings
        if settings.table(RainSettings).method == "hybrid":
            rain = RainMonitor(setup, resources.flood_clock)
        else:
            from fieldcast.stream.monitors.rain.other_methods import MergingMonitor

            rain = MergingMonitor(setup, resources.flood_clock)
        built: dict[str, Monitor] = {"rain" if "rain" in settings.monitors else "basin_rain": rain}
        if settings.table(EnsembleSettings).members:
            from fieldcast.stream.monitors.rain.ensemble import EnsembleMonitor

            built["ensemble"] = EnsembleMonitor(setup, rain, resources.map)
        return built

    def published(self, settings: AreaSettings) -> list[str]:
        windows_h = settings.table(RainSettings).windows_h
        return [*self.quantities, *(window_quantity(3600 * hours) for hours in windows_h)]

    def quantity(self, name: str) -> Quantity | None:
        if (seconds := window_s(name)) is None:
            return super().quantity(name)
        length = f"{seconds // 60} min" if seconds % 3600 else f"{seconds // 3600} h"
        classes = next(edges for hours, edges in _TOTAL_CLASSES.items() if seconds <= 3600 * hours)
        thresholds = _TOTAL_THRESHOLDS.get(name, ())
        return Quantity("mm", f"Rain in {length}", classes, thresholds, "Rain", length, seconds)

    def extra_warm_up(self, settings: AreaSettings) -> tuple[str, ...]:
        """The other merging methods share their compiled code with ensembles."""
        is_hybrid = settings.table(RainSettings).method == "hybrid"
        return ("ensemble",) if settings.table(EnsembleSettings).members or not is_hybrid else ()


SPEC = RainSpec()
