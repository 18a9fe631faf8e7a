"""An area's stations: those of the config, and those added or moved while it runs."""

import dataclasses
import difflib

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.places import Gain, Station, StationKind

_SUGGEST_UP_TO = 300
"""With more stations than this, looking for a similar id would slow the stream."""


class Stations:
    """The stations that an area accepts readings from."""

    def __init__(self, setup: AreaSetup) -> None:
        self._accepts_changes = setup.settings.accept_stations
        self.by_id = {station.id: station for station in setup.stations}
        self.changed: dict[str, Station] = {}

    def require(self, name: str, kind: StationKind) -> None:
        """Raise `BadInput` unless this station is known, and may send readings of this kind."""
        station = self.by_id.get(name)
        if station is None:
            few = len(self.by_id) <= _SUGGEST_UP_TO
            close = difflib.get_close_matches(name, self.by_id, 1, 0.8) if few else []
            hint = f"did you mean {close[0]!r}?" if close else "add it to the stations file"
            raise BadInput(f"unknown station {name!r}: {hint}")
        if station.kind not in (kind, None):
            raise BadInput(f"{name!r} is a {station.kind} station, and this is a {kind} reading")

    def completed(self, station: Station) -> Station:
        """A station from a message, with what the message leaves out taken from its old entry."""
        if not self._accepts_changes:
            raise BadInput("stations cannot be added or moved here: accept_stations is false")
        known = self.by_id.get(station.id)
        if known is None:
            if len(self.by_id) >= limits.STATIONS:
                raise BadInput(f"the area is at its limit of {limits.STATIONS:,} stations")
            return station
        return dataclasses.replace(
            station,
            kind=station.kind or known.kind,
            vs30=station.vs30 or known.vs30,
            gains=station.gains or known.gains,
        )

    def place(self, station: Station) -> None:
        self.by_id[station.id] = self.changed[station.id] = station

    def save(self) -> State:
        return {"changed": [dataclasses.asdict(station) for station in self.changed.values()]}

    def restore(self, state: State) -> None:
        for saved in state["changed"]:
            self.place(restored_station(saved))


def restored_station(saved: State) -> Station:
    """The inverse of `dataclasses.asdict`."""
    gains = {key: tuple(Gain(**g) for g in each) for key, each in saved["gains"].items()}
    return dataclasses.replace(Station(**saved), gains=gains)
