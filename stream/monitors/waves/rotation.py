"""Turns a sensor's horizontal channels to east and north, by their azimuths."""

import math

from fieldcast.estimators.arrays import Floats

_ALIGNED_DEG = 1.0
"""A channel this near a point of the compass is taken to lie along it, which is 2% off at most."""


def is_aligned(azimuth_deg: float, axis: str) -> bool:
    """Whether the channel gives east (`h1`) or north (`h2`) with no help from the other."""
    return abs(share(azimuth_deg, axis)) >= math.cos(math.radians(_ALIGNED_DEG))


def share(azimuth_deg: float, axis: str) -> float:
    """How much of the motion along `h1`, east, or `h2`, north, a channel records."""
    return (math.sin if axis == "h1" else math.cos)(math.radians(azimuth_deg))


def rotated(axis: str, own: Floats, azimuth_deg: float, other: Floats, other_deg: float) -> Floats:
    """The motion along `axis`, from two channels that need not be at right angles."""
    across = "h2" if axis == "h1" else "h1"
    own_across, other_across = share(azimuth_deg, across), share(other_deg, across)
    determinant = share(azimuth_deg, axis) * other_across - share(other_deg, axis) * own_across
    return (own * other_across - other * own_across) / determinant
