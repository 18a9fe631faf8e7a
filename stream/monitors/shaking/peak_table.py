"""Each station's peaks in one earthquake."""

import math
from dataclasses import asdict, dataclass, field
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints, State
from fieldcast.estimators.shaking.measures import MEASURES, MOST, levels

_NOISE_FLOOR = np.array([1e-3, 3e-5, 1e-5, 3e-5, -2.0])
"""In SI units, far below what anyone feels. Smaller peaks are noise, and are raised to it."""
_GROWTH = 0.05
"""A level has grown when it rises by this: about 5% of a peak."""
_EVERY = slice(None)


def measured_levels(values: Floats) -> Floats:
    """(stations, 5) levels. A station with one impossible measure loses its others too."""
    impossible = (values > MOST).any(axis=1, keepdims=True)
    return levels(np.maximum(np.where(impossible, np.nan, values), _NOISE_FLOOR))


def rests_on_a_bound(*sources: tuple[Floats, Bools]) -> Bools:
    """Which stations have a lower bound that no exact peak reaches.

    Each source is (stations, 5) peaks, with the stations whose peaks there are lower bounds.
    """
    if not any(is_bound.any() for _, is_bound in sources):
        return np.zeros(len(sources[0][1]), bool)
    exact = np.fmax.reduce([np.where(mask[:, None], np.nan, peaks) for peaks, mask in sources])
    bounds = np.fmax.reduce([np.where(mask[:, None], peaks, np.nan) for peaks, mask in sources])
    return np.asarray((~np.isnan(bounds) & ~(bounds <= exact)).any(axis=1))


def split_bounds(levels: Floats, is_bound: Bools) -> tuple[Floats, Floats | None]:
    """The exact levels, and the lower bounds if there are any."""
    if not is_bound.any():
        return levels, None
    return np.where(is_bound[:, None], np.nan, levels), np.where(is_bound[:, None], levels, np.nan)


def _no_peaks() -> Floats:
    return np.empty((0, len(MEASURES)))


@dataclass(eq=False)
class StationTable:
    """Each station's peaks in one earthquake, measured here or reported by it. NaN is unknown."""

    measured: Floats = field(default_factory=_no_peaks)
    rose: Floats = field(default_factory=lambda: np.empty(0))
    """When the measured peaks last grew."""
    reported: Floats = field(default_factory=_no_peaks)
    """The newest report, which the station may yet correct."""
    reported_at: Floats = field(default_factory=lambda: np.empty(0))
    earlier: Floats = field(default_factory=_no_peaks)
    """The greatest of its other reports."""
    withheld: Bools = field(default_factory=lambda: np.empty(0, bool))
    """A fault of the instrument keeps its measured peaks off the map."""
    outlier: Bools = field(default_factory=lambda: np.empty(0, bool))
    """Its neighbours contradict it."""
    growing: Bools = field(default_factory=lambda: np.empty(0, bool))
    """Stronger waves may yet reach it or its neighbours, so it cannot be checked."""
    cause: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The `Cause` for which its measured peaks are lower bounds."""
    reported_bound: Bools = field(default_factory=lambda: np.empty(0, bool))
    earlier_bound: Bools = field(default_factory=lambda: np.empty(0, bool))
    """Its newest report gives lower bounds, and one of its others did."""
    onset: Floats = field(default_factory=lambda: np.empty(0))
    """When its record began to move."""
    still_until: Floats = field(default_factory=lambda: np.empty(0))
    """It has shown nothing but noise up to this time; minus infinity once it has moved."""
    silent: Bools = field(default_factory=lambda: np.empty(0, bool))
    """It is still although stations near it shake, so its sensor is in doubt."""

    def make_room(self, count: int) -> None:
        for name, column in list(vars(self).items()):
            blank = math.nan if column.ndim == 2 else -math.inf if column.dtype == float else 0
            added = np.full((count - len(column), *column.shape[1:]), blank, column.dtype)
            setattr(self, name, np.concatenate([column, added]))

    @property
    def reporting(self) -> Bools:
        return np.isfinite(self.reported_at)

    @property
    def count(self) -> int:
        """How many stations have given peaks."""
        return int(np.count_nonzero(self.reporting | np.isfinite(self.rose)))

    @property
    def still(self) -> Bools:
        return self.still_until > -math.inf

    @property
    def is_bound(self) -> Bools:
        """The stations whose peaks are only lower bounds."""
        return self.silent | rests_on_a_bound(
            (self.measured, self.cause > 0),
            (self.reported, self.reported_bound),
            (self.earlier, self.earlier_bound),
        )

    def peaks(self) -> Floats:
        sound = np.where(np.isnan(measured_levels(self.measured)), np.nan, self.measured)
        return np.fmax(sound, np.fmax(self.reported, self.earlier))

    def levels(self, rows: Ints | slice = _EVERY) -> Floats:
        """The greater of the reported levels and the measured ones that are not withheld."""
        measured = measured_levels(self.measured[rows])
        measured[self.withheld[rows]] = np.nan
        return np.fmax(measured, levels(np.fmax(self.reported[rows], self.earlier[rows])))

    def mapped_levels(self) -> Floats:
        return np.where(self.outlier[:, None], np.nan, self.levels())

    def readings(self) -> tuple[Floats, Floats | None]:
        """The mapped levels that are exact, and those that are lower bounds if there are any."""
        return split_bounds(self.mapped_levels(), self.is_bound)

    def measure(self, rows: list[int], values: Floats, withheld: list[bool], time: float) -> bool:
        """Enter measured peaks. True if any has grown, or is newly withheld or released."""
        before = measured_levels(self.measured[rows])
        self.measured[rows] = np.fmax(self.measured[rows], values)
        after = measured_levels(self.measured[rows])
        rose = ((after > before + _GROWTH) | (np.isnan(before) != np.isnan(after))).any(axis=1)
        self.rose[np.compress(rose, rows)] = time
        changed = rose.any() or (self.withheld[rows] != withheld).any()
        self.withheld[rows] = withheld
        return bool(changed)

    def report(self, row: int, time: float, values: Floats, is_bound: bool) -> None:
        """Peaks with the stamp of the station's newest report correct it; others can only add."""
        if time < self.reported_at[row]:
            self.earlier[row] = np.fmax(self.earlier[row], values)
            self.earlier_bound[row] |= is_bound
        elif time == self.reported_at[row]:
            self.reported[row] = np.where(np.isnan(values), self.reported[row], values)
            self.reported_bound[row] = is_bound
        else:
            self.earlier[row] = np.fmax(self.earlier[row], self.reported[row])
            self.reported[row], self.reported_at[row] = values, time
            self.earlier_bound[row] |= self.reported_bound[row]
            self.reported_bound[row] = is_bound

    def forget_reports(self, before: float) -> None:
        """Drop the stations whose newest report is older."""
        old = self.reported_at < before
        self.reported[old] = self.earlier[old] = np.nan
        self.reported_at[old] = self.still_until[old] = -math.inf
        self.outlier[old] = self.reported_bound[old] = self.earlier_bound[old] = False

    def save(self) -> State:
        return asdict(self)

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(**{name: column.copy() for name, column in state.items()})
