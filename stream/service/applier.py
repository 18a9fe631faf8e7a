"""Messages in, outcomes out: the one path of live running and of recovery."""

import logging
from collections.abc import Callable

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message, Observation, Outcome
from fieldcast.stream.model.places import Station
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service.faults import Faults
from fieldcast.stream.service.storage.journal import Journal
from fieldcast.stream.service.storage.snapshots import Snapshots, differences, fingerprint

log = logging.getLogger(__name__)

Heard = Callable[[Observation, float], None]


class Applier:
    """An area's monitors, with all else that follows from the journal up to `position`.

    `totals` counts outcomes since the journal began, and `accepted` says when each kind of message
    last was. `new_stations` collects the messages that must outlast the journal's retention.
    """

    def __init__(
        self, setup: AreaSetup, new_area: Callable[[], Area], faults: Faults, heard: Heard
    ) -> None:
        self.decoder = Decoder(setup)
        self.position = 0
        self.totals = dict.fromkeys(Outcome, 0)
        self.accepted: dict[str, float] = {}
        self.new_stations: dict[str, Message] = {}
        self._new_area = new_area
        self.area = self._new_area()
        self._name = setup.name
        self._fingerprint = fingerprint(setup)
        self._faults = faults
        self._heard = heard

    def apply(self, message: Message, fatal: bool = False) -> tuple[str, Outcome, str]:
        """The message's kind, what became of it and, if it was rejected, why. It never raises.

        Of a message with several observations, those that are sound are applied.
        """
        kind, outcome, reason = "unknown", Outcome.DUPLICATE, ""
        try:
            kind = self.decoder.kind(message.topic)
            if fatal:
                raise BadInput("it crashed the process, and is left unread")
            for observation in self.decoder.decode(message):
                try:
                    taken = self._take(observation, message, kind)
                    if taken is not Outcome.DUPLICATE and outcome is not Outcome.ACCEPTED:
                        outcome = taken
                except BadInput as error:
                    reason = reason or str(error)
        except BadInput as error:
            reason = str(error)
        except Exception as error:
            self._faults.report("decoder", error)
            reason = f"fieldcast failed on it: {error!r:.200}"
        return kind, Outcome.REJECTED if reason else outcome, reason

    def save(self) -> State:
        return {
            "position": self.position,
            "setup": self._fingerprint,
            "totals": {outcome.value: count for outcome, count in self.totals.items()},
            "accepted": dict(self.accepted),
            "area": self.area.save(),
        }

    def recover(self, snapshots: Snapshots, journal: Journal) -> bool:
        """Go to the newest snapshot that can be used, if any, or else to the journal's start."""
        pruned, _ = journal.span()
        changed: list[str] = []
        for state in snapshots.newest_first():
            journal.continue_after(state["position"])
            # The older one may fit where the newer does not, if an edit has been undone.
            if keys := differences(state["setup"], self._fingerprint):
                changed = changed or keys
            elif self._restore(state):
                if self.position < pruned:
                    lost = pruned - self.position
                    log.error("%s: %d messages after the snapshot are gone", self._name, lost)
                return True
        if changed:
            what = ", ".join(changed)
            log.warning("%s: %s changed: rebuilding from the journal", self._name, what)
        self.position, _ = journal.span()
        if self.position:
            log.warning("%s: the journal no longer has its first messages", self._name)
            for message in journal.stations():
                self.apply(message)
        return False

    def _take(self, observation: Observation, message: Message, kind: str) -> Outcome:
        outcome = self.area.update(observation)
        if outcome is Outcome.ACCEPTED:
            self.accepted[kind] = message.received
            if isinstance(observation, Station):
                self.new_stations[observation.id] = message
                observation = self.area.stations[observation.id]
            self._heard(observation, message.received)
        return outcome

    def _restore(self, state: State) -> bool:
        try:
            self.area.restore(state["area"])
        except Exception:
            log.exception("%s: a snapshot cannot be used: recovering without it", self._name)
            self.area = self._new_area()
            return False
        self.position = state["position"]
        self.totals = {outcome: state["totals"][outcome.value] for outcome in Outcome}
        self.accepted = state["accepted"]
        return True
