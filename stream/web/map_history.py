"""One quantity's recent maps, in a bounded amount of memory."""

import math
from dataclasses import dataclass, replace

from fieldcast.stream.model.products import Field
from fieldcast.stream.specs import describe, monitor_of, spec

_MOST_FRAMES = 120


@dataclass(frozen=True, slots=True, eq=False)
class MapFrame:
    """A map, numbered in order of publication. It keeps one cell in `stride` each way."""

    number: int
    field: Field
    published: float
    stride: int = 1

    @property
    def size(self) -> int:
        return sum(layer.nbytes for layer in self.field.layers.values())

    def thinned(self, most_cells: int) -> "MapFrame":
        grid = self.field.grid
        step = math.ceil(math.sqrt(grid.nx * grid.ny / most_cells))
        if step == 1:
            return self
        # The middle cell of each block, so that the map keeps its extent.
        rows, columns = (slice(min(step, n) // 2, None, step) for n in grid.shape)
        grid = replace(
            grid.window(rows, columns),
            dx=grid.dx * step,
            dy=grid.dy * step,
            nx=len(range(grid.nx)[columns]),
            ny=len(range(grid.ny)[rows]),
        )
        layers = {name: layer[rows, columns].copy() for name, layer in self.field.layers.items()}
        field = replace(self.field, grid=grid, layers=layers)
        return replace(self, field=field, stride=self.stride * step)


class MapHistory:
    """The newest map in full, and earlier ones: close together at first, then ever sparser."""

    def __init__(self, first: MapFrame) -> None:
        quantity = first.field.quantity
        is_flood = spec(monitor_of(quantity)).hazard == "flood"
        self._step_s = 60 if is_flood else 1
        self._horizon_s = 24 * 3600 if is_flood or describe(quantity).is_event_peak else 600
        # Shaking has many quantities and smooth maps, so its bytes go further on fewer cells.
        self._most_cells = 100_000 if is_flood else 16_000
        self._newest = first
        self._earlier: list[MapFrame] = []

    def frames(self) -> list[MapFrame]:
        """Oldest first."""
        return [*self._earlier, self._newest]

    def add(self, frame: MapFrame, budget_bytes: int) -> None:
        before, self._newest = self._newest, frame
        now = frame.field.time
        if now // self._step_s == before.field.time // self._step_s:
            return
        kept = [*self._earlier, before.thinned(self._most_cells)]
        kept = [old for old in kept if now - self._horizon_s <= old.field.time < now]
        excess = sum(old.size for old in kept) - budget_bytes
        while kept and (excess > 0 or len(kept) > _MOST_FRAMES):
            excess -= kept.pop(_least_missed([old.field.time for old in kept], now)).size
        self._earlier = kept


def _least_missed(times: list[float], now: float) -> int:
    """The index whose removal leaves the smallest gap for its age. The oldest goes last."""
    after = [*times[1:], now]
    return min(
        range(1, len(times)),
        key=lambda i: (after[i] - times[i - 1]) / (now - times[i]),
        default=0,
    )
