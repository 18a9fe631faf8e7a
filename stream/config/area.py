"""`[areas.<name>]`: stations, a grid, and the monitors that run on them."""

from typing import TYPE_CHECKING, Annotated, TypeVar

from pydantic import Field, create_model

from fieldcast.stream.config.alerts import AlertRule
from fieldcast.stream.config.devices import DeviceSettings
from fieldcast.stream.config.grid import GridSettings
from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.config.table import ConfigPath, Name, Table
from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.specs import MONITORS, MonitorName, monitor_of, spec

T = TypeVar("T", bound=Table)

MONITOR_TABLES = {key: table for name in MONITORS for key, table in spec(name).tables.items()}
"""The tables that the monitors declare, by their keys in the config."""
_TABLE_KEYS = {table: key for key, table in MONITOR_TABLES.items()}


class AreaSettings(Table):
    """One area's table of the config. It also has a key for each of `MONITOR_TABLES`."""

    monitors: tuple[MonitorName, ...] = Field(("rain",), min_length=1)
    stations: ConfigPath | None = None
    inventory: ConfigPath | None = None
    sites: ConfigPath | None = None
    basin: ConfigPath | None = None
    outlines: tuple[ConfigPath, ...] = ()
    parameters: ConfigPath | None = None
    accept_stations: bool = True
    recorded_time: bool = False
    """Whether it is fed a recording, whose stamps are not to be compared with the wall clock."""
    sensors: dict[str, Annotated[str, Field(pattern=r"^\w*\.?\w*$", min_length=1)]] = Field(
        default_factory=dict
    )
    """The sensor to prefer at each seismic station, or at `*` for all: `10.HN`, `10` or `HN`."""
    tables: TableSettings = Field(default_factory=TableSettings)
    grid: GridSettings = Field(default_factory=GridSettings)
    thresholds: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    radar: RadarSettings = Field(default_factory=RadarSettings)
    devices: tuple[DeviceSettings, ...] = ()
    alerts: dict[Name, AlertRule] = Field(default_factory=dict)

    def table(self, kind: type[T]) -> T:
        """A monitor's own settings, such as `table(RainSettings)`."""
        found: T = getattr(self, _TABLE_KEYS[kind])
        return found

    def running(self) -> list[MonitorName]:
        """The listed monitors and those that they need, the most urgent first."""
        wanted = set(self.monitors)
        for name in reversed(MONITORS):
            wanted.update(spec(name).needs if name in wanted else ())
        return sorted(wanted, key=lambda name: (spec(name).hazard == "flood", MONITORS.index(name)))

    def published(self) -> list[str]:
        """The quantities that the area publishes as fields, site estimates or forecasts."""
        return [quantity for name in self.monitors for quantity in spec(name).published(self)]

    def fields(self) -> list[str]:
        """The published quantities that are mapped."""
        return [each for each in self.published() if spec(monitor_of(each)).before_first_map]


if not TYPE_CHECKING:
    AreaSettings = create_model(
        "AreaSettings",
        __base__=AreaSettings,
        __module__=__name__,
        **{key: (table, Field(default_factory=table)) for key, table in MONITOR_TABLES.items()},
    )
