"""One replay of a case by one method, with some stations withheld."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.case import Case, Stamped
from fieldcast.stream.model.observations import Observation
from fieldcast.stream.model.products import Product
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.offline.replay import replay
from fieldcast.stream.offline.validate.pairs import Pairs


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """One fold of one method. A random method has several trials of it, numbered by `repeat`."""

    folder: Path
    setup: AreaSetup
    method: str
    withheld: frozenset[str] = frozenset()
    repeat: int = 0
    band_hz: tuple[float, float] | None = None
    """Waveforms are filtered to this band first."""

    def recorded(self) -> Iterator[Stamped]:
        return Case(self.folder).stamped(self.setup)

    def is_withheld(self, observation: Observation) -> bool:
        return getattr(observation, "station", None) in self.withheld

    def reduced_setup(self, **tables: Mapping[str, Any]) -> AreaSetup:
        """The setup with the withheld stations as its sites, and `tables`' keys overridden."""
        stations, settings = self.setup.stations, self.setup.settings
        changed = {name: getattr(settings, name).model_copy(update=tables[name]) for name in tables}
        return replace(
            self.setup,
            settings=settings.model_copy(update=changed),
            stations=[s for s in stations if s.id not in self.withheld],
            sites=[s.as_site() for s in stations if s.id in self.withheld],
        )

    def replay(self, setup: AreaSetup, observations: Iterable[Stamped]) -> Iterator[Product]:
        """The products of `setup`, which is shown nothing from the withheld stations."""
        return replay(Area(setup), (pair for pair in observations if not self.is_withheld(pair[1])))


@dataclass(frozen=True, slots=True)
class Validation:
    """How one monitor is validated.

    `methods` maps each name to its number of repeats; those with one are compared by default.
    `withheld_kinds` are the kinds of observation whose stations are withheld in turn, if any are.
    `needs` tests for the observations without which a method is not compared by default.
    """

    methods: Mapping[str, int]
    withheld_kinds: tuple[type, ...]
    run: Callable[[Trial], list[Pairs]]
    needs: Mapping[str, Callable[[Observation], bool]] = field(default_factory=dict)
    filters_band: bool = False
    """Whether `--band` applies."""
