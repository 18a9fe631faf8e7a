"""The shaking monitor's settings and declaration."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from pydantic import Field

from fieldcast.stream.config.table import Table
from fieldcast.stream.model.observations import Hypocentre, PeakReading, Waveform
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.quantities import SHAKING_UNITS
from fieldcast.stream.monitors.spec import MonitorSpec, Quantity, Resources

if TYPE_CHECKING:
    from fieldcast.stream.config.setup import AreaSetup
    from fieldcast.stream.monitors.monitor import Monitor


class ShakingSettings(Table):
    """The `shaking` table of an area's config."""

    trigger_m_s2: float = Field(0.01, gt=0, le=10)
    """A station is moving above this acceleration, or four times its own noise if that is more."""
    min_stations: int = Field(2, ge=1, le=10)
    """How many neighbouring stations must move together to start an event."""
    quiet_s: float = Field(15, ge=2, le=600)
    """An event ends once its stations have been still for this long."""
    late_s: float = Field(10, ge=0, le=120)
    """How long a channel waits for a missing packet before it goes on without it."""
    clock_s: float = Field(30, ge=5, le=3600)
    """A station whose stamps are further than this from the network's is flagged."""


def _classes(least: float) -> tuple[float, ...]:
    return tuple(round(least * step, 6) for step in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000))


_JMA_CLASSES = (0.5, 1.5, 2.5, 3.5, 4.5, 5.0, 5.5, 6.0, 6.5)
_MEASURES = {
    "intensity": ("Seismic intensity", "Seismic intensity now", _JMA_CLASSES, 4.5),
    "pga": ("Peak acceleration", "Acceleration now", _classes(0.01), 1.0),
    "pgv": ("Peak velocity", "Velocity now", _classes(0.001), 0.2),
    "pgd": ("Peak displacement", "Displacement now", _classes(0.001), 0.1),
    "si": ("Spectrum intensity", "Spectrum intensity now", _classes(0.001), 0.3),
}
"""The titles of each measure's peak and present value, its colour classes and its threshold."""


def _quantities() -> dict[str, Quantity]:
    """Each measure as an earthquake's peak, and as the present shaking."""
    peaks, present = {}, {}
    for order, (name, (title, title_now, classes, threshold)) in enumerate(_MEASURES.items()):
        button = "Intensity" if name == "intensity" else name.upper()
        peaks[name] = Quantity(
            SHAKING_UNITS[name],
            title,
            classes,
            (threshold,),
            "Event peak",
            button,
            order,
            True,
            "normal" if name == "intensity" else "lognormal",
        )
        present[f"{name}_now"] = replace(
            peaks[name],
            title=title_now,
            group="Now",
            order=order + len(_MEASURES),
            is_event_peak=False,
        )
    return peaks | present


class ShakingSpec(MonitorSpec):
    """Maps of present and peak shaking, from waveforms or from peaks that stations report."""

    hazard = "earthquake"
    inputs = Waveform, PeakReading, Hypocentre, Station
    case_files = "peaks.csv", "waveforms"
    tables: ClassVar = {"shaking": ShakingSettings}
    quantities: ClassVar = _quantities()
    validation = "fieldcast.stream.offline.validate.shaking:SHAKING"
    before_first_map = "One appears when the ground moves."

    def build(self, setup: AreaSetup, resources: Resources) -> dict[str, Monitor]:
        from fieldcast.stream.monitors.shaking.monitor import ShakingMonitor

        return {"shaking": ShakingMonitor(setup, resources.executor, resources.seismic_clock)}


SPEC = ShakingSpec()
