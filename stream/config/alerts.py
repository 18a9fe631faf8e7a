"""`[areas.<name>.alerts.<rule>]`: when to raise an alert."""

from typing import Literal, Self

from pydantic import Field, model_validator

from fieldcast.stream.config.table import ConfigPath, Table

Severity = Literal["advisory", "warning", "emergency"]


class AlertRule(Table):
    """A rule that raises an alert when a quantity is likely to pass `threshold`.

    It is active once that probability has been at least `probability` for `hold_s`, and clears once
    it has been under `clear_probability` for `clear_hold_s`.
    """

    quantity: str
    threshold: float
    site: str | None = None
    polygon: ConfigPath | None = None
    probability: float = Field(0.5, gt=0, le=1)
    clear_probability: float | None = Field(None, gt=0, le=1)
    hold_s: float = Field(0, ge=0)
    clear_hold_s: float = Field(0, ge=0)
    stale_s: float | None = Field(None, gt=0)
    severity: Severity = "warning"

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.site is not None and self.polygon is not None:
            raise ValueError("give site or polygon, not both")
        if self.quantity == "discharge" and self.site is None:
            raise ValueError("a discharge alert needs site, the id of a flow station")
        if self.clears_under > self.probability:
            raise ValueError("clear_probability must not be above probability")
        return self

    @property
    def clears_under(self) -> float:
        return self.clear_probability or self.probability / 2
