"""Keeps each ended earthquake's final maps and station table, in a folder named for it."""

import shutil
from pathlib import Path

from fieldcast.stream.formats.records import write_peaks
from fieldcast.stream.formats.topics import escape
from fieldcast.stream.model.products import Earthquake
from fieldcast.stream.service.storage.files import PARTIAL, sync, write_whole


def keep_earthquake(folder: Path, earthquake: Earthquake, summary: bytes, most: int) -> None:
    """`summary` is its published message. It is written last, and so marks a whole set of files."""
    from fieldcast.stream.formats.maps.netcdf import write_fields

    own = folder / escape(earthquake.id)
    marker = own / "summary.json"
    if marker.exists() and marker.read_bytes() == summary:
        return  # A restart gives the last earthquake again.
    own.mkdir(parents=True, exist_ok=True)
    write_peaks(own / f"peaks.csv{PARTIAL}", earthquake.peaks)
    if earthquake.fields:
        write_fields(own / f"maps.nc{PARTIAL}", earthquake.fields)
    for name in ("peaks.csv", "maps.nc"):
        if (partial := own / (name + PARTIAL)).exists():
            sync(partial)
            partial.replace(own / name)
    write_whole(marker, summary)
    kept = [path for path in folder.iterdir() if path.is_dir()]
    for old in sorted(kept, key=lambda path: (path.stat().st_mtime_ns, path.name))[:-most]:
        shutil.rmtree(old)
