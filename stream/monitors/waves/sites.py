"""Sites that are simulated together, so that their samples are correlated as the ground is."""

import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fieldcast.estimators.arrays import State
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Wave
from fieldcast.stream.monitors.seismic.channels import AXES
from fieldcast.stream.monitors.waves.blocks import Channel, TimeBase
from fieldcast.stream.monitors.waves.channel_qc import Faults
from fieldcast.stream.monitors.waves.component import Motion, Track
from fieldcast.stream.monitors.waves.intake import Intake
from fieldcast.stream.monitors.waves.layout import MOST_STATIONS, Layout
from fieldcast.stream.monitors.waves.refit import METHODS
from fieldcast.stream.monitors.waves.spec import WavesSettings

# JOINED: Estimated blocks that wait to be read, and their joining into products.

_MOST_BYTES = 32 * 2**20
_BLOCKS_A_WAVE = 20


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """The first `length` samples of `motions`, which are by channel code."""

    time: float
    length: int
    rate_hz: float
    unit: str
    delay_s: float
    method: str
    motions: dict[str, Motion]

    @property
    def size(self) -> int:
        return sum(layer.nbytes for motion in self.motions.values() for layer in motion)

    def continues(self, other: "Block") -> bool:
        mine, theirs = ((b.rate_hz, b.unit, b.delay_s, b.method, *b.motions) for b in (self, other))
        return mine == theirs and abs((self.time - other.time) * self.rate_hz - other.length) < 0.01


class Outbox:
    """If nobody reads it, the oldest blocks are dropped."""

    def __init__(self, sites: Sequence[str]) -> None:
        self._sites = sites
        self._blocks: deque[Block] = deque()
        self._size = 0

    def put(self, block: Block) -> None:
        self._blocks.append(block)
        self._size += block.size
        while self._size > _MOST_BYTES and len(self._blocks) > 1:
            self._pop()

    def waves(self) -> Iterator[Wave]:
        while self._blocks:
            run = [self._pop()]
            while self._blocks and len(run) < _BLOCKS_A_WAVE and self._blocks[0].continues(run[-1]):
                run.append(self._pop())
            yield from self._join(run)

    def _pop(self) -> Block:
        self._size -= self._blocks[0].size
        return self._blocks.popleft()

    def _join(self, run: Sequence[Block]) -> Iterator[Wave]:
        first = run[0]
        layers = [
            {
                code: np.concatenate([b.motions[code][i][..., : b.length] for b in run], axis=-1)
                for code in first.motions
            }
            for i in range(len(Motion._fields))
        ]
        for number, site in enumerate(self._sites):
            mean, std, samples = (
                {c: x[..., number, :] for c, x in each.items()} for each in layers
            )
            about = first.time, first.rate_hz, first.unit, first.delay_s, first.method
            yield Wave(site, *about, mean, std, samples)


class Group:
    def __init__(self, setup: AreaSetup, sites: Sequence[Site], executor: Executor) -> None:
        self._setup, self._sites, self._executor = setup, sites, executor
        self._settings = setup.settings.table(WavesSettings)
        self.name = "\n".join(site.id for site in sites)
        self.outbox = Outbox([site.id for site in sites])
        self.place(setup.stations)
        self.restart()

    def place(self, stations: Iterable[Station]) -> None:
        self.layout = Layout(self._setup, self._sites, stations)

    def restart(self) -> None:
        sparing = "shaking" in self._setup.settings.monitors
        self._tracks = {
            axis: Track(self._settings, self._executor, len(self._sites), sparing=sparing)
            for axis in AXES
        }

    def faults(self) -> Faults:
        return {key: why for track in self._tracks.values() for key, why in track.faults.items()}

    def advance(self, intake: Intake, base: TimeBase, unit: str, end: float) -> None:
        """Work on the block that `intake` has just read. Nothing from `end` on is given out."""
        channels = {axis: self._present(intake, axis, base) for axis in AXES}
        for axis, track in self._tracks.items():
            track.review(channels[axis], self.layout, base, intake.blocks)
        number, method = intake.blocks - 1 - base.ahead, self._method()
        ready = {axis: track for axis, track in self._tracks.items() if track.model}
        if number < 0 or not ready:
            return
        time = base.start(number)
        # Seeded by what it is, a block needs no stored generator, and no other group affects it.
        seed = self._settings.seed, zlib.crc32(self.name.encode()), abs(round(time * 1e3))
        rng = np.random.default_rng(seed)
        motions = {
            track.code: track.estimate(channels[axis], self.layout, base, method, rng)
            for axis, track in ready.items()
        }
        margin = max((c.margin_s(base) for each in channels.values() for c in each), default=0)
        delay = (1 + base.ahead) * base.block_s + margin
        length = round(min((end - time) * base.rate_hz, base.block))
        self.outbox.put(Block(time, length, base.rate_hz, unit, delay, method, motions))

    def save(self) -> State:
        return {axis: track.save() for axis, track in self._tracks.items()}

    def restore(self, state: State) -> None:
        for axis, track in self._tracks.items():
            track.restore(state[axis])

    def _present(self, intake: Intake, axis: str, base: TimeBase) -> list[Channel]:
        """The nearest channels with any sample that bears on the block."""
        found = (intake.channels.get((station, axis)) for station in self.layout.stations)
        return [c for c in found if c and c.record.silent < base.span][:MOST_STATIONS]

    def _method(self) -> str:
        """Until either has been scored, the one whose parameters were given, or else the hybrid."""
        if self._settings.method != "auto":
            return self._settings.method
        scores = [track.model["errors"] for track in self._tracks.values() if track.model]
        if not any(scores):
            return "lagged" if self._settings.coherence_m else "hybrid"
        return min(METHODS, key=lambda method: sum(each[method][0] for each in scores if each))
