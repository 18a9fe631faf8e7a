"""A StationXML channel's response: what it senses, its gain, and the poles that limit its band."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from fieldcast.stream.formats.payloads import number
from fieldcast.stream.model.places import SHORT_PERIOD_HZ, Gain, SensedUnit, axis, sensed_by
from fieldcast.stream.model.units import LENGTH, motion_unit

log = logging.getLogger(__name__)

_DERIVATIVES = {"m": 0, "m/s": 1, "m/s2": 2}
"""How many times displacement is differentiated to give each unit."""
_SAME_GAIN = 0.05
"""The stages' gains bear out the overall sensitivity if their product is within this share."""
_HIGHEST_CORNER_HZ = 50.0
"""A pole above this limits the top of a sensor's band, and not its foot. A judgement."""


class _Unit(NamedTuple):
    """An SI unit of motion, and the size in it of the unit that the file names."""

    name: str
    size: float


class _Roots(NamedTuple):
    """The zeros and poles of the analogue stages, in radians a second."""

    zeros: list[complex]
    poles: list[complex]


def read_gains(station: str, channel: Element) -> list[Gain]:
    """The gain as stated, and after it the true one where the rest of the response shows another.

    There is none for a channel that gives no sensitivity, or senses something other than motion.
    """
    overall, code = channel.find("{*}Response/{*}InstrumentSensitivity"), channel.get("code", "")
    if overall is None:
        return []
    value = number(overall.findtext("{*}Value"), "InstrumentSensitivity")
    stated = _input_unit(overall)
    if not (value and stated) or (stated.name == "m" and not axis(code)):
        return []
    name = f"channel {code} of {station}"
    if overall.findtext("{*}OutputUnits/{*}Name", "").strip().lower() in ("v", "volt", "volts"):
        log.warning("StationXML gives %s in volts, not counts: it is left out", name)
        return []
    hertz = number(overall.findtext("{*}Frequency"), "Frequency") or 0.0
    staged = _input_unit(channel.find("{*}Response/{*}Stage/*[{*}InputUnits]"))
    unit = stated
    if staged and staged != stated:
        is_mislabelled = staged.name != stated.name != sensed_by(code)
        unit = staged if is_mislabelled and _stages_bear_out(channel, value) else stated
        log.warning(
            "StationXML gives %s in two units: its sensitivity is per %s, and its first stage per "
            "%s. The sensitivity is taken to be per %s",
            name,
            *map(_described, (stated, staged, unit)),
        )
    gain = _true_gain(name, code, value / unit.size, unit.name, hertz, staged, _roots(channel))
    if stated.name == "m":
        return [replace(gain, in_fingerprint=False)] if gain else []
    as_stated = Gain(value / stated.size, _sensed(stated.name))
    if gain is None or (gain.counts, gain.unit) == (as_stated.counts, as_stated.unit):
        return [gain or as_stated]
    return [as_stated, replace(gain, in_fingerprint=False)]


def write_response(channel: Element, gain: Gain) -> None:
    """As much as `read_gains` needs."""
    response = SubElement(channel, "Response")
    sensitivity = SubElement(response, "InstrumentSensitivity")
    _add_texts(sensitivity, Value=gain.counts, Frequency=gain.frequency_hz if gain.poles else 1)
    _add_units(sensitivity, gain)
    if not gain.poles:
        return
    stage = SubElement(response, "Stage", number="1")
    roots = SubElement(stage, "PolesZeros")
    _add_units(roots, gain)
    _add_texts(
        roots,
        PzTransferFunctionType="LAPLACE (RADIANS/SECOND)",
        NormalizationFactor=1 / gain.share_of_passband,
        NormalizationFrequency=gain.frequency_hz,
    )
    for tag, values in (("Zero", [(0, 0)] * len(gain.poles)), ("Pole", gain.poles)):
        for real, imaginary in values:
            _add_texts(SubElement(roots, tag), Real=real, Imaginary=imaginary)
    _add_texts(SubElement(stage, "StageGain"), Value=gain.counts, Frequency=gain.frequency_hz)


def _true_gain(
    name: str,
    code: str,
    counts: float,
    unit: str,
    hertz: float,
    staged: _Unit | None,
    roots: _Roots,
) -> Gain | None:
    """The gain in the unit to which the sensor's response is flat.

    A response may be given from any unit of motion. From displacement, an accelerometer's then has
    two zeros at the origin, and a seismometer's has three or more.
    """
    at_origin = roots.zeros.count(0)
    from_displacement = at_origin + _DERIVATIVES[staged.name if staged else unit]
    by_zeros = "m/s" if from_displacement > 2 else "m/s2" if from_displacement == 2 else None
    sensed = sensed_by(code) or (by_zeros if unit == "m" else unit)
    if sensed != unit:
        if sensed and sensed == by_zeros and hertz > 0:
            counts /= (2 * math.pi * hertz) ** (_DERIVATIVES[sensed] - _DERIVATIVES[unit])
            unit = sensed
        elif unit == "m":
            log.warning(
                "StationXML gives %s per metre of displacement, without the frequency and zeros "
                "that would turn that into velocity or acceleration: it is left out",
                name,
            )
            return None
        else:
            log.warning(
                "StationXML gives %s in the unit %s, which is used, but its code is that of a "
                "sensor of %s",
                *(name, unit, sensed),
            )
    poles = _corner_poles(roots, from_displacement - 1) if unit == by_zeros == "m/s" else ()
    return Gain(counts, _sensed(unit), poles=poles, frequency_hz=hertz if poles else 0.0)


def _corner_poles(roots: _Roots, count: int) -> tuple[tuple[float, float], ...]:
    """The `count` poles at the foot of a seismometer's band; none if it has no plain high-pass."""
    poles = sorted(roots.poles, key=abs)[:count]
    if len(poles) >= 2 and abs(poles[1]) < 2 * math.pi * SHORT_PERIOD_HZ:
        poles = poles[:2]  # Some files list a zero too many for a broadband sensor.
    elif len(poles) < count or any(0 < abs(zero) < abs(poles[-1]) for zero in roots.zeros):
        return ()
    is_stable = all(pole.real < 0 for pole in poles)
    is_paired = abs(sum(poles).imag) < 1e-3 * abs(sum(poles))
    if not (is_stable and is_paired and abs(poles[-1]) < 2 * math.pi * _HIGHEST_CORNER_HZ):
        return ()
    return tuple((pole.real, pole.imag) for pole in poles)


def _roots(channel: Element) -> _Roots:
    roots = _Roots([], [])
    for stage in channel.iterfind("{*}Response/{*}Stage/{*}PolesZeros"):
        kind = stage.findtext("{*}PzTransferFunctionType", "").upper()
        if "LAPLACE" in kind:
            scale = 2 * math.pi if "HERTZ" in kind else 1.0
            roots.zeros.extend(scale * _complex(each) for each in stage.iterfind("{*}Zero"))
            roots.poles.extend(scale * _complex(each) for each in stage.iterfind("{*}Pole"))
    return roots


def _complex(root: Element) -> complex:
    real, imaginary = (number(root.findtext("{*}" + tag), tag) for tag in ("Real", "Imaginary"))
    return complex(real or 0, imaginary or 0)


def _stages_bear_out(channel: Element, value: float) -> bool:
    stages = channel.iterfind("{*}Response/{*}Stage/{*}StageGain/{*}Value")
    product = math.prod(number(stage.text, "StageGain") or 1 for stage in stages)
    return math.isclose(abs(product), abs(value), rel_tol=_SAME_GAIN)


def _input_unit(element: Element | None) -> _Unit | None:
    text = "" if element is None else element.findtext("{*}InputUnits/{*}Name", "")
    if motion := motion_unit(text):
        return _Unit(*motion)
    size = (LENGTH | {"um": 1e-6, "nm": 1e-9}).get(text.strip().lower())
    return _Unit("m", size) if size else None


def _described(unit: _Unit) -> str:
    return unit.name if unit.size == 1 else f"{unit.size:g} {unit.name}"


def _sensed(unit: str) -> SensedUnit:
    return "m/s" if unit == "m/s" else "m/s2"


def _add_texts(parent: Element, **texts: object) -> None:
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)


def _add_units(parent: Element, gain: Gain) -> None:
    for tag, unit in (("InputUnits", gain.unit.replace("s2", "s**2")), ("OutputUnits", "count")):
        _add_texts(SubElement(parent, tag), Name=unit)
