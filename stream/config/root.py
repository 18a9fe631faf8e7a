"""The whole config file."""

from pydantic import Field

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.dask import DaskSettings
from fieldcast.stream.config.http import HttpSettings
from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.config.state import StateSettings
from fieldcast.stream.config.table import Name, Table


class Config(Table):
    """The top-level tables, with the settings of each area under its name."""

    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)
    state: StateSettings = Field({}, validate_default=True)
    dask: DaskSettings = Field(default_factory=DaskSettings)
    areas: dict[Name, AreaSettings] = Field(min_length=1)
