"""The waves monitor's settings and declaration."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Literal, Self

from pydantic import Field, model_validator

from fieldcast.stream.config.table import Table
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Station
from fieldcast.stream.monitors.spec import MonitorSpec, Resources

if TYPE_CHECKING:
    from fieldcast.stream.config.setup import AreaSetup
    from fieldcast.stream.monitors.monitor import Monitor


class WavesSettings(Table):
    """The `waves` table of an area. A parameter that is not given is learned from the stream."""

    method: Literal["auto", "hybrid", "lagged"] = "auto"
    """`auto` uses whichever has lately predicted the stations better."""
    realisations: int = Field(3, ge=0, le=100)
    """Conditional samples for each site and channel."""
    seed: int = Field(0, ge=0, lt=2**63)
    late_s: float = Field(2, ge=0, le=600)
    """How long a station is waited for, beyond twice the length of its packets."""
    window_s: float = Field(1, gt=0, le=10)
    """How far the lagged method may look back and ahead. It must cover a wave's passage."""
    refit_s: float = Field(5, ge=1, le=3600)
    """Seconds of data between refits."""

    scale_m: float | None = Field(None, ge=1e-3, le=1e8)
    """The hybrid's correlation length."""
    time_scale_s: float | None = Field(None, ge=1e-6, le=1e4)
    """The hybrid's correlation time."""

    coherence_m: float | None = Field(None, ge=1e-3, le=1e8)
    """The lagged method's coherence length at 1 Hz. It shrinks in proportion to frequency."""
    velocity_m_s: float | None = Field(None, ge=1)
    """The waves' apparent speed across the ground."""
    azimuth_deg: float | None = Field(None, ge=-360, le=360)
    """Where they come from, clockwise from north."""

    @model_validator(mode="after")
    def _passage_is_whole(self) -> Self:
        if (self.velocity_m_s is None) != (self.azimuth_deg is None):
            raise ValueError("give both velocity_m_s and azimuth_deg, or neither")
        if self.velocity_m_s and not self.coherence_m:
            raise ValueError("velocity_m_s needs coherence_m too")
        return self


class WavesSpec(MonitorSpec):
    """Waveforms at sites where no sensor stands, from the records of the stations around them."""

    hazard = "earthquake"
    inputs = Waveform, Station
    case_files = ("waveforms",)
    tables: ClassVar = {"waves": WavesSettings}
    replayed_by_default = False
    validation = "fieldcast.stream.offline.validate.waves:WAVES"

    def build(self, setup: AreaSetup, resources: Resources) -> dict[str, Monitor]:
        from fieldcast.stream.monitors.waves.monitor import WavesMonitor

        return {"waves": WavesMonitor(setup, resources.executor, resources.seismic_clock)}

    def check_setup(self, setup: AreaSetup) -> None:
        if not setup.sites:
            raise BadInput("sites: the waves monitor needs the places at which to give waveforms")


SPEC = WavesSpec()
