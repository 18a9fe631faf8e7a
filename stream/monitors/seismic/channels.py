"""Finds a channel's gain, and converts its counts or velocity to acceleration."""

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats
from fieldcast.stream.model.errors import UnusableInput
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Gain, Station, sensed_by
from fieldcast.stream.monitors.seismic.short_period import PoleCorrection

AXES = "h1", "h2", "z"
_COARSEST_M_S2 = 0.04
"""The step of a 10-bit sensor of ±2 g. A greater least step is a glitch, and no resolution."""
_AS_GIVEN = {"m/s2": Gain(1.0, "m/s2"), "m/s": Gain(1.0, "m/s")}


def gain_of(waveform: Waveform, station: Station) -> Gain:
    """What turns the samples into SI units, and where the channel points.

    Counts with no gain raise `UnusableInput`.
    """
    gain = station.gain(waveform.channel, waveform.time, waveform.location)
    if waveform.unit != "counts":
        given = _AS_GIVEN[waveform.unit]
        if gain is None:
            return given
        return Gain(
            -1.0 if gain.is_reversed else 1.0,
            given.unit,
            axis=gain.axis,
            azimuth_deg=gain.azimuth_deg,
            compass_axis=gain.compass_axis,
        )
    if gain is None or not gain.counts:
        is_seismometer = sensed_by(waveform.channel) == "m/s"
        column = "this seismometer's counts_per_m_s" if is_seismometer else "counts_per_m_s2"
        raise UnusableInput(
            f"channel {waveform.channel!r} of station {station.id!r} is in counts and has no gain: "
            f"give {column} in the stations table, or its sensitivity in StationXML"
        )
    return gain


def acceleration(
    waveform: Waveform,
    gain: Gain,
    previous: float | None,
    correction: PoleCorrection | None = None,
    wraps: Bools | None = None,
) -> Floats:
    """The samples in m/s², with the sensor's offset still in them.

    Velocity is differenced, which delays it by half a sample. That needs `previous`, the raw
    sample before these; None after a gap. A channel that comes in packets keeps one `correction`.
    The leaps from rail to rail at `wraps` are no acceleration of the ground.
    """
    samples: Floats = np.asarray(waveform.samples, dtype=float)
    if gain.unit == "m/s":
        steps = np.diff(samples, prepend=samples[0] if previous is None else previous)
        if wraps is not None:
            steps[wraps] = 0
        if gain.is_short_period:
            correction = correction or PoleCorrection()
            steps = correction.apply(steps, gain, waveform.rate_hz, restart=previous is None)
        return np.asarray(steps * (waveform.rate_hz / gain.counts))
    return samples / gain.counts


def resolution_m_s2(step: float, gain: Gain, rate_hz: float) -> float:
    """The least acceleration that a channel can show, given the least `step` of its samples."""
    return min(abs(step / gain.counts) * (rate_hz if gain.unit == "m/s" else 1), _COARSEST_M_S2)
