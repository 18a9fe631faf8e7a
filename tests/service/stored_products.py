"""Recovers a stored state in this process, and gives its products as named arrays."""

import json
import tarfile
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w

from fieldcast.stream.config.load import load_config
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.model.products import Earthquake, Estimates, Field, Forecast, Wave
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service.storage.journal import open_journal
from fieldcast.stream.service.storage.snapshots import Snapshots
from fieldcast.stream.service.worker import JournalledArea

FOLDER = Path(__file__).with_name("stored")
AREAS = "valley", "bay"
RECOVERIES = "with-journal", "snapshot-only"
_INTERVAL = "mean", "std", "q05", "q95"
_PEAKS = "pga", "pgv", "intensity"


class Raising:
    """Stands in for the service's `Faults`, so that a failed restore fails the test."""

    def report(self, _, error):
        raise error

    restore_failed = report


def extract(format, folder):
    """Unpack a stored state, give it a config, and return its manifest."""
    with tarfile.open(FOLDER / f"format-{format}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "fieldcast.toml").write_text(tomli_w.dumps({"areas": manifest["areas"]}))
    return manifest


def recover(folder, name, faults=None):
    """The area once it has all its journal, and whether it started from a snapshot."""
    setup, state = load_area(name, load_config(folder).areas[name]), folder / "state/areas" / name
    journalled = JournalledArea(setup, partial(Area, setup), faults or Raising(), lambda *_: None)
    with closing(open_journal(state, 2**30)) as journal:
        restored = journalled.recover(Snapshots(state), journal)
        while journalled.position < journal.head:
            entries, journalled.position = journal.read(journalled.position)
            for _, message in entries:
                *_, reason = journalled.apply(message)
                assert not reason
    return journalled, restored


def recovered_products(format, folder, name, recovery):
    extract(format, folder)
    if recovery == "snapshot-only":
        for path in folder.glob("state/areas/*/journal.*"):
            path.unlink()
    journalled, restored = recover(folder, name)
    assert restored, "the snapshot's fingerprint no longer matches its config"
    area = journalled.area
    products = list(area.products(fields=True))
    area.finish()  # With no new packet, only this brings out the waveform that the snapshot holds.
    products += [each for each in area.products(fields=True) if isinstance(each, Wave)]
    return {
        f"{recovery}/{name}/{key}": np.asarray(values)
        for product in products
        for key, values in _arrays(product)
    }


def _arrays(it):
    match it:
        case Field():
            name, parts = f"map/{it.quantity}", {key: it.layers[key] for key in ("mean", "std")}
        case Estimates():
            name, parts = f"sites/{it.quantity}", {key: getattr(it, key) for key in _INTERVAL}
        case Forecast():
            name = f"river/{it.station}"
            parts = {key: getattr(it, key) for key in ("lead_s", *_INTERVAL)}
        case Earthquake():
            peaks = [peak for _, peak in it.peaks]
            name, parts = "earthquake", {"stations": [peak.station for peak in peaks]}
            parts |= {key: np.array([getattr(p, key) for p in peaks], float) for key in _PEAKS}
        case Wave():
            name, parts = f"wave/{it.site}", {}
            for code in it.mean:
                parts |= {f"{code}/mean": it.mean[code], f"{code}/std": it.std[code]}
        case _:
            return []
    return [(f"{name}/{key}", values) for key, values in {"time": it.time, **parts}.items()]
