"""Run recorded observations through an area, at full speed and never looking ahead."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter

from fieldcast.stream.formats.case import Stamped
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Outcome
from fieldcast.stream.model.products import Deferred, Product
from fieldcast.stream.monitors.area import Area


@dataclass
class OutcomeCounts:
    """How many observations had each outcome so far, and why any were refused."""

    outcomes: Counter[Outcome] = field(default_factory=Counter)
    refusals: Counter[str] = field(default_factory=Counter)


def replay(
    area: Area,
    observations: Iterable[Stamped],
    *,
    fields: bool = False,
    counts: OutcomeCounts | None = None,
) -> Iterator[Product]:
    """The products after each time stamp, and the final ones."""
    counts = counts or OutcomeCounts()
    for _, group in groupby(observations, key=itemgetter(0)):
        for time, observation in group:
            try:
                counts.outcomes[area.update(observation, time)] += 1
            except BadInput as error:
                counts.outcomes[Outcome.REJECTED] += 1
                counts.refusals[str(error)] += 1
        yield from _products(area, fields)
    if not counts.outcomes[Outcome.ACCEPTED]:
        causes = [cause for cause, _ in counts.refusals.most_common(1)]
        raise BadInput(f"no reading could be used: {causes[0] if causes else 'there are none'}")
    area.finish()
    yield from _products(area, fields)


def _products(area: Area, fields: bool) -> Iterator[Product]:
    deferred = []
    for product in area.products(fields=fields):
        if isinstance(product, Deferred):
            deferred.append(product)
        else:
            yield product
    for work in deferred:
        for product in work.compute():
            area.on_product(product)
            yield product
