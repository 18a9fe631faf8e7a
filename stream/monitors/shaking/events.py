"""One earthquake, with its stations' peaks, its hypocentre and its model."""

from dataclasses import asdict, dataclass, field, fields
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.measures import has_any
from fieldcast.estimators.shaking.posterior import LEAST_FITTED, ShakingModel
from fieldcast.stream.model.observations import Hypocentre
from fieldcast.stream.monitors.shaking.peak_table import StationTable

SLOW_WAVES_KM_S = 2.5
"""Slower than S waves in the crust, so that strong shaking has come by then."""
_ARRIVAL_S = 10.0
"""Strong shaking is awaited for this long after slow waves were due."""


@dataclass(eq=False)
class Event:
    """One earthquake: its times, its stations' peaks, and the model that its maps are made with.

    `active` is when the ground last moved, and `time` that of the newest data considered.
    `first` is the row of the station that triggered first, or None while all peaks are reported
    ones. `revision` counts all changes, `changes` those that call for a refit, and `fitted` is
    `changes` as it was for `model`. `screened` counts the stations at the last check of them all.
    `felt` says that a peak has passed the trigger. An event is published once it has an `id`.
    """

    number: int
    start: float
    active: float
    time: float
    id: str = ""
    end: float | None = None
    first: int | None = None
    felt: bool = False
    hypocentre: Hypocentre | None = None
    revision: int = 0
    changes: int = 0
    fitted: int = 0
    screened: int = 0
    model: ShakingModel = field(default_factory=ShakingModel)
    table: StationTable = field(default_factory=StationTable)

    @property
    def is_open(self) -> bool:
        return bool(self.id) and self.end is None

    @property
    def needs_fit(self) -> bool:
        if self.changes == self.fitted:
            return False
        return bool(has_any(self.table.mapped_levels()).sum() >= LEAST_FITTED)

    def measure(self, rows: list[int], values: Floats, withheld: list[bool], time: float) -> None:
        self.changes += self.table.measure(rows, values, withheld, time)
        self.revision += 1

    def waves_due(self, points: Floats) -> Floats:
        """When the strong waves have surely reached each of (n, 2) `points`, in km."""
        km = (
            np.zeros(len(points))
            if self.first is None
            else np.hypot(*(points - points[self.first]).T)
        )
        return np.asarray(self.start + _ARRIVAL_S + km / SLOW_WAVES_KM_S)

    def mark_changed(self) -> None:
        self.revision, self.changes = self.revision + 1, self.changes + 1

    def save(self) -> State:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {
            "hypocentre": asdict(self.hypocentre) if self.hypocentre else None,
            "model": self.model.save(),
            "table": self.table.save(),
        }

    @classmethod
    def restored(cls, state: State) -> Self:
        table = StationTable.restored(state["table"])
        hypocentre = Hypocentre(**state["hypocentre"]) if state["hypocentre"] else None
        model = ShakingModel.restore(state["model"])
        parts: State = {"hypocentre": hypocentre, "model": model, "table": table}
        return cls(**state | parts)
