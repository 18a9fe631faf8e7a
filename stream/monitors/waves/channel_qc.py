"""Which of a group's channels on one axis are unfit to use, judged by their neighbours.

Where the stations predict each other, they must agree closely. Where they do not, as across a
region, one may rightly shake far harder than the next for a while, and only a gross and lasting
difference counts.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.covariance import distances
from fieldcast.stream.model.products import Check
from fieldcast.stream.monitors.waves.blocks import Channel

Faults = dict[tuple[str, Check], str]
"""Reasons, by station and check."""

_NEIGHBOURS = 5
_COHERENT = 0.7
"""The median station's unexplained share, under which the stations predict each other."""
_COHERENT_GAIN = 5.0, 20
_INCOHERENT_GAIN = 30.0, 120
"""A ratio of levels, and the blocks over most of which it must hold."""
_SPIKE = 30.0


def screen(channels: Sequence[Channel], points: Floats, model: State | None, blocks: int) -> Faults:
    """The last `blocks` of the records bear on the next estimate."""
    found: list[tuple[Channel, Check, str]] = []
    for channel in channels:
        if channel.health.dead:
            found.append((channel, "stuck", "holds one value"))
        if channel.health.clipped:
            found.append((channel, "range", "is clipped"))
        if model and channel.station in model["discordant"]:
            reason = "disagrees with its neighbours: check its polarity, orientation and clock"
            found.append((channel, "neighbours", reason))
    if len(channels) > 2:
        coherent = model is not None and model["unexplained"] < _COHERENT
        found += _amplitudes(channels, points, coherent, blocks)
    return {(c.station, check): f"channel {c.code} {reason}" for c, check, reason in found}


def _amplitudes(
    channels: Sequence[Channel], points: Floats, coherent: bool, blocks: int
) -> Iterator[tuple[Channel, Check, str]]:
    limit, memory = _COHERENT_GAIN if coherent else _INCOHERENT_GAIN
    levels = np.array([channel.record.levels for channel in channels])
    d = distances(points, points) - np.eye(len(points))
    # Each is among its own neighbours, so that of three stations the odd one stands out.
    near = d.argsort(axis=1, kind="stable")[:, :_NEIGHBOURS]
    around = _median(levels[:, -memory:][near].transpose(0, 2, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = _median(np.where(around > 0, levels[:, -memory:] / around, np.nan))
    peaks = np.fmax.reduce(levels[:, -blocks:], axis=1, initial=0)
    others = peaks[near[:, 1:]].max(axis=1)
    for channel, ratio, peak, other in zip(channels, ratios, peaks, others, strict=True):
        if ratio == 0:
            yield channel, "stuck", "holds one value"
        elif ratio > limit or ratio < 1 / limit:
            yield channel, "gain", f"reads {ratio:.3g} times as much as its neighbours"
        elif coherent and peak > _SPIKE * other > 0:
            yield channel, "spike", f"jumps to {peak / other:.0f} times its neighbours"


def _median(values: Floats) -> Floats:
    """The upper median along the last axis, leaving NaN out. numpy's own is many times slower."""
    middle = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values), middle, axis=-1)[..., 0]
