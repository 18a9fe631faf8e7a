"""Quality checks on the channels of one axis, each on its own and against its neighbours.

Where the stations predict each other, they must agree closely. Where they do not, as across a
region, one may rightly shake far harder than the next for a while, and only a gross and lasting
difference counts. The limits are judgements.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.covariance import distances
from fieldcast.stream.model.products import Check
from fieldcast.stream.monitors.waves.blocks import ResampledChannel

FailedChecks = dict[tuple[str, Check], str]
"""The reason for each failure, by station and check."""

_NEIGHBOURS = 5
"""A channel's level is compared with the median of this many nearest, itself included."""
_COHERENT = 0.7
"""Stations count as coherent if the others leave less than this share of the median one's power
unexplained."""
_COHERENT_GAIN, _INCOHERENT_GAIN = (5.0, 20), (30.0, 120)
"""The ratio of levels that fails the gain check, and the blocks over most of which it must hold."""
_SPIKE = 30.0
"""Among coherent stations, a block this many times stronger than at any neighbour is a spike."""


def check_channels(
    channels: Sequence[ResampledChannel], points: Floats, model: State | None, blocks: int
) -> FailedChecks:
    """The checks that fail now. Spikes are sought in the last `blocks`, which an estimate uses."""
    found: list[tuple[ResampledChannel, Check, str]] = []
    for channel in channels:
        for source in filter(None, (channel.partner, channel)):
            if source.health.dead:
                found.append((source, "stuck", "holds one value"))
            if source.health.clipped:
                found.append((source, "range", "is clipped"))
        if model and channel.station in model["discordant"]:
            reason = "disagrees with its neighbours: check its polarity, orientation and clock"
            found.append((channel, "neighbours", reason))
    if len(channels) > 2:
        coherent = model is not None and model["unexplained"] < _COHERENT
        found += _check_amplitudes(channels, points, coherent, blocks)
    return {(c.station, check): f"channel {c.code} {reason}" for c, check, reason in found}


def _check_amplitudes(
    channels: Sequence[ResampledChannel], points: Floats, coherent: bool, blocks: int
) -> Iterator[tuple[ResampledChannel, Check, str]]:
    limit, memory = _COHERENT_GAIN if coherent else _INCOHERENT_GAIN
    levels = np.array([channel.history.levels for channel in channels])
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
