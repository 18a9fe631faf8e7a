"""What each kind of equipment sends, and the units that a device's numbers may be in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from fieldcast.stream.model.units import ACCELERATION, LENGTH, SPEED

Measure = Literal[
    "counter",
    "depth",
    "rate",
    "discharge",
    "stage",
    "pga",
    "pgv",
    "pgd",
    "si",
    "intensity",
    "waveform",
]
PresetName = Literal[
    "rtl_433",
    "ecowitt2mqtt",
    "weewx",
    "things_stack",
    "chirpstack",
    "tasmota",
    "esphome",
    "openeew",
    "raspberry_shake",
]

_DEPTH = {"mm": 1.0, "cm": 10.0, "in": 25.4, "tips": 1.0}

UNITS: Mapping[Measure, Mapping[str, float]] = {
    "counter": _DEPTH,
    "depth": _DEPTH,
    "rate": {"mm/h": 1.0, "cm/h": 10.0, "in/h": 25.4, "mm/min": 60.0, "tips/min": 60.0},
    "discharge": {"m3/s": 1.0, "l/s": 0.001, "m3/h": 1 / 3600, "ft3/s": 0.3048**3},
    "stage": LENGTH,
    "pga": ACCELERATION,
    "pgv": SPEED,
    "pgd": LENGTH,
    "si": SPEED,
    "intensity": {"JMA": 1.0},
    "waveform": {"counts": 1.0} | ACCELERATION | SPEED,
}
"""The size of each in fieldcast's own unit. Tips are then multiplied by `tip_mm`."""


@dataclass(frozen=True, slots=True)
class Preset:
    """The defaults of a device mapping for one kind of equipment.

    `values` are the paths to try in order, each with the unit that its name implies, if any. They
    lie under `inside`. A message with none of them is another sensor's, and is passed over.
    """

    measure: Measure | None = None
    unit: str | None = None
    station: str | None = None
    values: Mapping[str, str | None] = field(default_factory=dict)
    inside: str | None = None
    times: tuple[str, ...] = ()
    minutes: tuple[str, ...] = ()
    """Paths to the length of the interval."""
    channels: Mapping[str, str] = field(default_factory=dict)
    rate: str | None = None
    stamps_last_sample: bool = False


_ECOWITT_TOTALS = ("totalrain", "yearlyrain", "monthlyrain", "weeklyrain", "dailyrain")

PRESETS: Mapping[PresetName, Preset] = {
    "rtl_433": Preset(
        "counter", station="{id}", values={"rain_mm": "mm", "rain_in": "in"}, times=("time",)
    ),
    # The total that resets least often comes first. With --raw-data the names end in `in`.
    "ecowitt2mqtt": Preset(
        "counter",
        "in",
        values={
            **dict.fromkeys((*_ECOWITT_TOTALS, "yrain_piezo", "drain_piezo")),
            **{f"{name}in": "in" for name in _ECOWITT_TOTALS},
        },
    ),
    "weewx": Preset(
        "depth",
        values={"rain_mm": "mm", "rain_cm": "cm", "rain_in": "in", "rain": None},
        times=("dateTime",),
        minutes=("interval_minute", "interval"),
    ),
    "things_stack": Preset(
        station="{end_device_ids.device_id}",
        inside="uplink_message.decoded_payload",
        times=("uplink_message.received_at", "received_at"),
    ),
    "chirpstack": Preset(
        station="{deviceInfo.deviceName}", inside="object", times=("time", "publishedAt")
    ),
    "tasmota": Preset("counter", "tips", values={"COUNTER.C1": None}, times=("Time",)),
    "esphome": Preset("counter"),
    "openeew": Preset(
        "waveform",
        "gal",
        station="{device_id}",
        times=("device_t",),
        channels={"BNZ": "x", "BN1": "y", "BN2": "z"},
        rate="sr",
        stamps_last_sample=True,
    ),
    "raspberry_shake": Preset("waveform", "counts", times=("time",)),
}
