"""Finds a channel's gain, and converts its counts or velocity to acceleration."""

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.model.errors import UnusableInput
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Gain, Station

AXES = "h1", "h2", "z"
_AS_GIVEN = {"m/s2": Gain(1.0, "m/s2"), "m/s": Gain(1.0, "m/s")}


def gain_of(waveform: Waveform, station: Station) -> Gain:
    """What turns the samples into SI units. Counts with no gain raise `UnusableInput`."""
    if waveform.unit != "counts":
        return _AS_GIVEN[waveform.unit]
    gain = station.gain(waveform.channel, waveform.time, waveform.location)
    if gain is None or not gain.counts:
        raise UnusableInput(
            f"channel {waveform.channel!r} of station {station.id!r} is in counts and has no gain: "
            "give counts_per_m_s2 in the stations table, or its sensitivity in StationXML"
        )
    return gain


def acceleration(waveform: Waveform, gain: Gain, previous: float | None) -> Floats:
    """The samples in m/s², with the sensor's offset still in them.

    Velocity is differenced, which delays it by half a sample. That needs `previous`, the raw
    sample before these; None after a gap.
    """
    samples = np.asarray(waveform.samples, dtype=float)
    if gain.unit == "m/s":
        steps = np.diff(samples, prepend=samples[0] if previous is None else previous)
        return np.asarray(steps * (waveform.rate_hz / gain.counts))
    return np.asarray(samples / gain.counts)
