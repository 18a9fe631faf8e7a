"""The interface that every monitor has. Live running, recovery and replay all drive this one path.

The rules:

- The state after a sequence of observations depends on that sequence alone: not on when or how
  often `products` and `save` were called, nor on how long background work took.
- An observation is checked by every monitor before any monitor is updated with it. So `check`
  holds all of a monitor's reasons to refuse, and `update` refuses nothing.
- `update` is cheap, and `products` does the work that only readers need. Under load the service
  applies many observations for one call of `products`; in recovery it makes no call at all.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.observations import Observation, Outcome
from fieldcast.stream.model.products import Deferred, Product


class Monitor(ABC):
    """Turns an area's observations into products. It is used by one thread."""

    def check(self, observation: Observation) -> None:  # noqa: B027
        """Raise `BadInput` if the observation is wrong, which keeps it from every monitor.

        Raise `UnusableInput` if it is sound, and only this monitor cannot use it. A check may
        flag the sender, but changes no estimate and no clock. The station is known by now.
        """

    @abstractmethod
    def update(self, observation: Observation) -> Outcome:
        """Apply one observation. One for an earlier station and time is a correction."""

    @abstractmethod
    def products(self, *, fields: bool) -> Iterator[Product | Deferred]:
        """What has changed since the last call, the most urgent first; grids only if `fields`."""

    @abstractmethod
    def save(self) -> State:
        """A copy of the state, which later observations leave alone."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Continue from `save`, on a new monitor. Its current products count as changed.

        Sites, thresholds and alert rules may differ from those at `save`. Any other change to
        the setup rebuilds the monitor from the journal instead.
        """

    def on_product(self, product: Product) -> None:  # noqa: B027
        """Receive what a `Deferred` of this area gave. It must not change any estimate."""

    def finish(self) -> None:  # noqa: B027
        """The input has ended: refit, and release whatever was waiting for later data."""
