"""What is valid in a config and its files, but is probably not what was meant."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fieldcast.stream.config.load import Config
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.areas import EARTH_RADIUS_KM, unit_vectors
from fieldcast.stream.model.places import Station

_MOST_GAUGES = 2000
"""A rain step costs the cube of an area's gauges: see docs/capacity.md."""
_RADII = 3.0
"""A network's radius is its stations' median distance from its centre. Those within this many
radii are its body, and one that is as far again from the nearest of them stands alone."""
_LEAST_GAP_KM = 30.0
"""A station this near to a compact network is not doubted. A slip of a whole degree is further,
except in longitude near the poles."""
_PAIR_GAP_KM = 500.0
"""Two stations have no radius to judge by. All three figures are a judgement."""
_MOST_NAMED = 10


def area_warnings(setup: AreaSetup) -> list[str]:
    warnings = _lone_stations(setup.stations)
    gauges = sum(station.kind in (None, "rain") for station in setup.stations)
    if gauges > _MOST_GAUGES and "rain" in setup.settings.running():
        warnings.append(
            f"{gauges:,} stations may send rain, and one area can solve about {_MOST_GAUGES:,} "
            "gauges: divide the area, or give the other stations their kind"
        )
    return [f"areas.{setup.name}: {warning}" for warning in warnings]


def state_warnings(config: Config) -> list[str]:
    """An area that is renamed starts afresh, and leaves its state behind."""
    with suppress(OSError):
        return [
            f"{folder} holds the state of an area that is not in the config: if the area was "
            "renamed, rename the folder too; if no process runs it, the folder can be removed"
            for folder in sorted((config.state.dir / "areas").iterdir())
            if folder.is_dir() and folder.name not in config.areas
        ]
    return []


def _lone_stations(stations: Sequence[Station]) -> list[str]:
    if len(stations) < 2:
        return []
    points = unit_vectors([(station.lat, station.lon) for station in stations])
    # Of two stations, either may be the wrong one: the second is named.
    centre = points[np.argmax(points @ np.median(points, axis=0)) if len(points) > 2 else 0]
    from_centre = _km(points @ centre)
    reach = _RADII * float(np.quantile(from_centre, 0.5, method="lower"))
    body = points[from_centre <= reach]
    far_km = max(reach, _LEAST_GAP_KM if len(stations) > 2 else _PAIR_GAP_KM)
    warnings = []
    for index in np.flatnonzero(from_centre > far_km).tolist():
        it = stations[index]
        gap, swapped = _km((body @ unit_vectors([(it.lat, it.lon), (it.lon, it.lat)]).T).max(0))
        if gap > far_km:
            hint = "are lat and lon swapped?" if swapped <= far_km else "is a sign or digit wrong?"
            warnings.append(
                f"station {it.id!r}, at {it.lat:g}, {it.lon:g}, is {gap:,.0f} km from the rest "
                f"of the network: {hint}"
            )
    if (more := len(warnings) - _MOST_NAMED) > 0:
        warnings[_MOST_NAMED:] = [f"{more:,} more stations are far from the rest of the network"]
    return warnings


def _km(cosines: np.ndarray) -> np.ndarray:
    return np.asarray(np.arccos(cosines.clip(-1, 1)) * EARTH_RADIUS_KM)
