"""The flow monitor's settings and declaration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, ClassVar, cast, get_args

from pydantic import Field

from fieldcast.stream.config.alerts import AlertRule, Severity
from fieldcast.stream.config.table import Table
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import FlowReading, GaugeReading, RadarFrame
from fieldcast.stream.monitors.spec import MonitorSpec, Quantity, Resources

if TYPE_CHECKING:
    from fieldcast.stream.config.setup import AreaSetup
    from fieldcast.stream.monitors.monitor import Monitor

_Discharge = Annotated[float, Field(gt=0)]


class FlowSettings(Table):
    """An area's `flow` table."""

    late_s: float = Field(7200, ge=0, le=86_400)
    """A reading this far behind the newest input is still applied."""
    horizon_h: int = Field(6, ge=6, le=72)
    """The longest lead."""
    levels_m3_s: dict[str, dict[str, _Discharge]] = Field(default_factory=dict)
    """Warning levels, by station and then by name."""
    levels_m: dict[str, dict[str, float]] = Field(default_factory=dict)
    """The same as stages, for stations with a rating table."""

    # The runoff model's constants, which `fit` writes. Those left out take the model's defaults.
    # Shares and time constants are those at a flow of 0.5 mm/h.
    runoff_share: float | None = Field(None, gt=0, lt=1)
    """Of the rain, what reaches the river."""
    share_exponent: float | None = Field(None, ge=0, le=1)
    """The odds of that share grow as this power of the flow."""
    slow_share: float | None = Field(None, gt=0, lt=1)
    """Of the runoff, what passes the slow store."""
    quick_h: float | None = Field(None, ge=0.01, le=1e4)
    """The quick store's time constant."""
    quick_exponent: float | None = Field(None, ge=0, le=1)
    """It shortens as this power of the flow."""
    slow_h: float | None = Field(None, ge=0.1, le=1e5)
    """The slow store's time constant."""
    delay_scale: float | None = Field(None, ge=0.001, le=1000)
    """Multiplies the basin's travel times from the land to each gauge."""
    channel_scale: float | None = Field(None, ge=0.001, le=1000)
    """Multiplies those from gauge to gauge."""
    celerity_exponent: float | None = Field(None, ge=0, le=1)
    """Both shorten as this power of the flow."""
    upstream_weight: float | None = Field(None, ge=0, lt=1)
    """How far an interior gauge speaks for the land above it."""
    rain_persistence_h: float | None = Field(None, ge=0.01, le=100)
    """How long the present rain takes to fade in a forecast."""
    rain_error: float | None = Field(None, ge=0.001, le=100)
    """The model's error in its input, relative to the rain."""
    quick_error: float | None = Field(None, ge=1e-5, le=10)
    """Its error in an hour, relative to the quick store's outflow."""
    slow_error: float | None = Field(None, ge=1e-5, le=10)
    """Its error in an hour, relative to the whole flow."""


class FlowSpec(MonitorSpec):
    """Discharge forecasts at river gauges, from their readings and the rain monitor's rain."""

    hazard = "flood"
    inputs = FlowReading, GaugeReading, RadarFrame
    case_files = ("flow.csv",)
    tables: ClassVar = {"flow": FlowSettings}
    quantities: ClassVar = {"discharge": Quantity("m3/s", "Discharge")}
    needs = ("rain",)
    has_own_places = True
    validation = "fieldcast.stream.offline.validate.flow:FLOW"

    def build(self, setup: AreaSetup, resources: Resources) -> dict[str, Monitor]:
        from fieldcast.stream.monitors.flow.monitor import FlowMonitor
        from fieldcast.stream.monitors.rain.monitor import RainMonitor

        (rain,) = (each for each in resources.built.values() if isinstance(each, RainMonitor))
        return {"flow": FlowMonitor(setup, resources.flood_clock, rain)}

    def alert_rules(self, setup: AreaSetup) -> dict[str, AlertRule]:
        """One for each warning level, named `<station>-<level>`."""
        from fieldcast.stream.monitors.flow.basin import RiverGauges

        if setup.basin is None:
            return {}
        gauges, rules = RiverGauges(setup.basin, setup.settings.table(FlowSettings)), {}
        for station, levels in zip(gauges.names, gauges.levels, strict=True):
            for rank, name in enumerate(sorted(levels, key=levels.__getitem__)):
                rules[f"{station}-{name}"] = AlertRule(
                    quantity="discharge",
                    site=station,
                    threshold=levels[name],
                    severity=_severity(name, rank, len(levels)),
                )
        return rules

    def check_setup(self, setup: AreaSetup) -> None:
        if setup.basin is None:
            raise BadInput("basin: the flow monitor needs a basin file")


def _severity(level: str, rank: int, count: int) -> Severity:
    """By a level's name if that is a severity, and else by its place among the gauge's levels."""
    if level.lower() in get_args(Severity):
        return cast(Severity, level.lower())
    if count > 2 and rank == count - 1:
        return "emergency"
    return "advisory" if count > 1 and rank == 0 else "warning"


SPEC = FlowSpec()
