"""Hold estimated blocks until they are read, and join them into `Wave` products."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fieldcast.stream.model.products import Wave
from fieldcast.stream.monitors.waves.component import SiteMotion

_MOST_BYTES = 32 * 2**20
"""The most that a buffer holds. Past this, the oldest blocks are dropped."""
_BLOCKS_PER_WAVE = 20
"""The most blocks in one product, which keeps messages small after a backlog."""


@dataclass(frozen=True, slots=True, eq=False)
class EstimatedBlock:
    """One block's `motions`, by channel code. Only the first `length` samples are published."""

    time: float
    length: int
    rate_hz: float
    unit: str
    delay_s: float
    method: str
    motions: dict[str, SiteMotion]

    @property
    def size(self) -> int:
        return sum(layer.nbytes for motion in self.motions.values() for layer in motion)

    def continues(self, other: "EstimatedBlock") -> bool:
        mine, theirs = ((b.rate_hz, b.unit, b.delay_s, b.method, *b.motions) for b in (self, other))
        return mine == theirs and abs((self.time - other.time) * self.rate_hz - other.length) < 0.01


class WaveBuffer:
    """A bounded queue of one group's estimated blocks."""

    def __init__(self, sites: Sequence[str]) -> None:
        self._sites = sites
        self._blocks: deque[EstimatedBlock] = deque()
        self._size = 0

    def put(self, block: EstimatedBlock) -> None:
        self._blocks.append(block)
        self._size += block.size
        while self._size > _MOST_BYTES and len(self._blocks) > 1:
            self._pop()

    def waves(self) -> Iterator[Wave]:
        while self._blocks:
            run = [self._pop()]
            while (
                self._blocks and len(run) < _BLOCKS_PER_WAVE and self._blocks[0].continues(run[-1])
            ):
                run.append(self._pop())
            yield from self._join(run)

    def _pop(self) -> EstimatedBlock:
        self._size -= self._blocks[0].size
        return self._blocks.popleft()

    def _join(self, run: Sequence[EstimatedBlock]) -> Iterator[Wave]:
        first = run[0]
        layers = [
            {
                code: np.concatenate([b.motions[code][i][..., : b.length] for b in run], axis=-1)
                for code in first.motions
            }
            for i in range(len(SiteMotion._fields))
        ]
        for number, site in enumerate(self._sites):
            mean, std, samples = (
                {c: x[..., number, :] for c, x in each.items()} for each in layers
            )
            about = first.time, first.rate_hz, first.unit, first.delay_s, first.method
            yield Wave(site, *about, mean, std, samples)
