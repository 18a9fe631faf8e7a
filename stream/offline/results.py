"""Write a replay's products to a folder of tables, maps and waveforms."""

from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import miniseed
from fieldcast.stream.formats.estimates import EstimatesWriter
from fieldcast.stream.formats.maps.palettes import estimate_layer
from fieldcast.stream.formats.records import write_peaks
from fieldcast.stream.formats.tables import write_table
from fieldcast.stream.formats.topics import escape
from fieldcast.stream.formats.waveforms import joined
from fieldcast.stream.model import products
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.times import iso
from fieldcast.stream.specs import describe

if TYPE_CHECKING:
    from fieldcast.stream.formats.maps.netcdf import FieldWriter


class ResultsWriter:
    """Writes products of every kind. What it has is written even if the replay is cut short."""

    def __init__(self, folder: Path, setup: AreaSetup) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._setup = setup
        self._estimates = EstimatesWriter(folder / "estimates.csv")
        self._series: dict[Path, FieldWriter] = {}
        self._highest: dict[str, tuple[float, products.Field]] = {}
        self._waves: dict[Path, list[Waveform]] = {}
        self._flags: list[products.Flag] = []
        self.written: set[str] = {"estimates.csv"}
        """The files and folders at its top."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._estimates.close()
        for series in self._series.values():
            series.close()
        for path, waveforms in self._waves.items():
            with path.open("wb") as file:
                for run in joined(waveforms):
                    file.writelines(miniseed.write_records(run))
        if self._flags:
            rows = ([iso(f.time), f.station, f.check, int(f.raised), f.reason] for f in self._flags)
            header = ["time", "station", "check", "raised", "reason"]
            write_table(self._path("flags.csv"), header, rows)
        for quantity, (_, field) in self._highest.items():
            self._draw(quantity, field)

    def add(self, product: products.Product) -> None:
        match product:
            case products.Estimates() | products.Forecast():
                self._estimates.append(product)
            case products.Field():
                self._append(self._path("fields", f"{product.quantity}.nc"), product)
                self._keep_if_highest(product)
            case products.Ensemble():
                self._append(self._path("ensemble", f"{product.quantity}.nc"), product)
            case products.Wave():
                self._add_wave(product)
            case products.RecordPeaks():
                write_peaks(self._path("peaks.csv"), product.peaks)
            case products.Flag():
                self._flags.append(product)

    def _path(self, *parts: str) -> Path:
        path = self._folder.joinpath(*parts)
        path.parent.mkdir(parents=True, exist_ok=True)
        self.written.add(parts[0] + "/" * (len(parts) > 1))
        return path

    def _append(self, path: Path, product: products.Field | products.Ensemble) -> None:
        from fieldcast.stream.formats.maps.netcdf import FieldWriter

        if path not in self._series:
            self._series[path] = FieldWriter(path)
        self._series[path].append(product)

    def _keep_if_highest(self, field: products.Field) -> None:
        """The picture shows the wettest or most shaken moment; of an event's peaks, the last."""
        level = _level(field)
        best, kept = self._highest.get(field.quantity, (level, field))
        if level >= best or field.time == kept.time or (field.event and field.event == kept.event):
            self._highest[field.quantity] = level, field

    def _draw(self, quantity: str, field: products.Field) -> None:
        from fieldcast.stream.formats.maps.png import field_png

        outlines = [np.array(ring) for ring in self._setup.basin.rings] if self._setup.basin else []
        picture = field_png(field, self._setup.stations, outlines)
        self._path("fields", f"{quantity}.png").write_bytes(picture)

    def _add_wave(self, wave: products.Wave) -> None:
        """Realisations are told apart by their location codes, from `00`."""
        name = f"{escape(wave.site)}.mseed"
        for channel, mean in wave.mean.items():
            traces = [(("waves", name), "", mean), (("waves", "std", name), "", wave.std[channel])]
            for number, sample in enumerate(wave.samples.get(channel, ())):
                traces.append((("waves", "samples", name), f"{number:02}", sample))
            for parts, location, values in traces:
                trace = Waveform(
                    wave.site, channel, wave.time, wave.rate_hz, "counts", values, location
                )
                self._waves.setdefault(self._path(*parts), []).append(trace)


def _level(field: products.Field) -> float:
    """How wet or shaken a map is as a whole."""
    values = field.layers[estimate_layer(field)].astype(float)
    if describe(field.quantity).unit == "JMA":
        values = 10 ** (values / 2)  # Intensity is twice the logarithm of an acceleration.
    return float(np.nansum(values))
