"""`[areas.<name>.radar]`: how radar files are found and turned into rain rates."""

from typing import Literal

from pydantic import Field, field_validator

from fieldcast.stream.config.table import ConfigPath, Table
from fieldcast.stream.model.projection import parse_crs


class RadarSettings(Table):
    """The `radar` table. Keys from `unit` on supply what a file omits, and never overrule it."""

    folder: ConfigPath | None = None
    """Watched for new files."""
    zr_a: float = Field(200.0, ge=10, le=5000)
    """Z = a R^b, with Z in mm⁶/m³ and R in mm/h. The defaults are Marshall and Palmer's."""
    zr_b: float = Field(1.6, ge=1, le=3)
    hail_cap_dbz: float = Field(55.0, ge=30, le=100)
    """A stronger echo is taken for hail, and counts as this one."""
    variable: str | None = None
    """Which of a file's images to read, by the name that `fieldcast inspect` shows."""
    ignore_forecast_labels: bool = False
    """Take every map as measured, for a product that is wrongly labelled as a forecast."""

    unit: Literal["mm/h", "mm", "dBZ", "in/h", "in"] | None = None
    interval_s: float | None = Field(None, ge=10, le=86400)
    """The time that a depth covers, or from one snapshot to the next."""
    time_in_name: str | None = None
    """A `strptime` pattern for the part of the file's name that gives its time, in UTC."""
    scale: float = Field(1.0, gt=0)
    """A value is `scale * stored + offset`."""
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    """Stored numbers that mean unknown."""
    no_echo: tuple[float, ...] = ()
    """Stored numbers that mean dry."""
    crs: str | None = None

    @field_validator("crs")
    @classmethod
    def _is_a_system(cls, crs: str) -> str:
        if crs is not None:
            parse_crs(crs)
        return crs

    @field_validator("time_in_name")
    @classmethod
    def _gives_a_time(cls, pattern: str | None) -> str | None:
        if pattern is None:
            return None
        codes = [part[:1] for part in pattern.split("%")[1:]]
        known = set(codes) <= set("YymdjHMS") and len(set(codes)) == len(codes)
        if not (known and {"Y", "y"} & set(codes) and {"d", "j"} & set(codes) and "H" in codes):
            raise ValueError("give the year, day and hour, with %Y %y %m %d %j %H %M %S once each")
        return pattern
