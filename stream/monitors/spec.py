"""How a monitor declares itself to the config, the page, metrics, replay, validation and warm-up.

Each monitor's package has a `spec.py` that sets `SPEC`. Reading any config imports them all, so
they must not import numba: a declaration imports its monitor only inside `build`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

if TYPE_CHECKING:
    from fieldcast.stream.config.alerts import AlertRule
    from fieldcast.stream.config.area import AreaSettings
    from fieldcast.stream.config.setup import AreaSetup
    from fieldcast.stream.config.table import Table
    from fieldcast.stream.monitors.flood_clock import FloodClock
    from fieldcast.stream.monitors.monitor import Monitor
    from fieldcast.stream.monitors.refit import Mapper
    from fieldcast.stream.monitors.seismic.clock import SeismicClock
    from fieldcast.stream.specs import MonitorName

Hazard = Literal["flood", "earthquake"]


@dataclass(frozen=True, slots=True)
class Quantity:
    """Something that a monitor publishes, as it is shown to people."""

    unit: str
    title: str
    classes: tuple[float, ...] = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
    """The lower edges of a map's colour classes. There are ten, or nine for JMA intensity."""
    thresholds: tuple[float, ...] = ()
    """The chance of passing each is published, unless the config gives other thresholds."""
    group: str = ""
    """The heading over its button on the page; the monitor's name if empty."""
    button: str = ""
    """The button's label; the title if empty."""
    order: float = 0
    """Its place among the monitor's buttons."""
    is_event_peak: bool = False
    """Whether it is an earthquake's peak, which rightly stays the same between earthquakes."""
    distribution: Literal["normal", "cut at zero", "lognormal"] = "cut at zero"
    """The form of its error, from which the page gives an interval. Rain is normal, cut at zero."""


class Resources(NamedTuple):
    """What an area lends to the monitors that it builds."""

    executor: Executor
    """Runs refits in the background."""
    map: Mapper
    """Spreads independent work over a cluster, if the config names one."""
    flood_clock: FloodClock
    """The data time of flood readings, and how much of it late ones can still change."""
    seismic_clock: SeismicClock
    """The data time that the seismic channels agree on."""
    built: Mapping[str, Monitor]
    """The monitors built so far, which include those that this one needs."""


class MonitorSpec(ABC):
    """All that the rest of fieldcast knows about one monitor."""

    hazard: ClassVar[Hazard]
    """Earthquake monitors publish first, and their alerts go stale in a minute, not in hours."""
    inputs: ClassVar[tuple[type, ...]]
    """The kinds of observation that it is given. Counters reach it as `GaugeReading`s."""
    case_files: ClassVar[tuple[str, ...]]
    """A case folder can feed it if the folder holds any of these."""
    tables: ClassVar[Mapping[str, type[Table]]] = {}
    """Its tables under `[areas.<name>]` in the config."""
    quantities: ClassVar[Mapping[str, Quantity]] = {}
    needs: ClassVar[tuple[MonitorName, ...]] = ()
    """Monitors that it takes estimates from. They run even if the config does not list them."""
    replayed_by_default: ClassVar[bool] = True
    """Whether `replay` runs it without `--monitor`, when the case can feed it."""
    has_own_places: ClassVar[bool] = False
    """Whether it estimates at places of its own, so that `replay` need not make up sites."""
    validation: ClassVar[str | None] = None
    """Where `validate` finds its `Validation`, as `module:name`."""
    before_first_map: ClassVar[str | None] = None
    """What the page says while it has no map; None if this monitor draws none."""

    @abstractmethod
    def build(self, setup: AreaSetup, resources: Resources) -> dict[str, Monitor]:
        """The running monitor, with any helpers, by the names under which they are stored."""

    def published(self, settings: AreaSettings) -> list[str]:
        """The quantities that it publishes with these settings."""
        return list(self.quantities)

    def quantity(self, name: str) -> Quantity | None:
        """The quantity of this name, if this monitor publishes it under any settings."""
        return self.quantities.get(name)

    def alert_rules(self, setup: AreaSetup) -> dict[str, AlertRule]:
        """The rules that follow from its settings, with no entry under `alerts`."""
        return {}

    def check_setup(self, setup: AreaSetup) -> None:  # noqa: B027
        """Raise `BadInput`, starting with the config key at fault, if the area lacks something."""

    def extra_warm_up(self, settings: AreaSettings) -> tuple[str, ...]:
        """Tables that switch on compiled code which these settings need and the defaults do not.

        Warm-up runs the demo with its own version of these tables, and defaults for the others.
        """
        return ()
