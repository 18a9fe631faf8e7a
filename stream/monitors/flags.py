"""Which quality checks each station is failing, for any monitor."""

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.products import Check, Flag


class Flags:
    """One monitor's raised quality flags. It reports only their changes."""

    def __init__(self, monitor: str) -> None:
        self._monitor = monitor
        self._raised: dict[tuple[str, Check], Flag] = {}
        # By `raised` too, so that a flag that comes and goes between two reports is still seen.
        self._changes: dict[tuple[str, Check, bool], Flag] = {}

    def fail(self, station: str, check: Check, time: float, reason: str) -> None:
        if (station, check) not in self._raised:
            flag = Flag(station, self._monitor, check, time, True, reason)
            self._raised[station, check] = flag
            self._note(flag)

    def clear(self, station: str, check: Check, time: float) -> None:
        if flag := self._raised.pop((station, check), None):
            self._note(Flag(station, self._monitor, check, time, False, flag.reason))

    def changes(self) -> list[Flag]:
        """Flags raised or cleared since the last call, in order."""
        changes, self._changes = self._changes, {}
        return list(changes.values())

    def save(self) -> State:
        return {"raised": [[f.station, f.check, f.time, f.reason] for f in self._raised.values()]}

    def restore(self, state: State) -> None:
        for station, check, time, reason in state["raised"]:
            self.fail(station, check, time, reason)

    def _note(self, flag: Flag) -> None:
        key = flag.station, flag.check, flag.raised
        self._changes.pop(key, None)
        self._changes[key] = flag
