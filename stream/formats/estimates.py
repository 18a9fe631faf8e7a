"""`estimates.csv`: one row for each time, site, quantity and lead."""

import csv
import math
from pathlib import Path

import numpy as np

from fieldcast.stream.formats.tables import guarded
from fieldcast.stream.model.products import WHOLE_WINDOW, Estimates, Forecast
from fieldcast.stream.model.times import iso

_HEADER = ("time", "site", "quantity", "lead_s", "mean", "median", "q05", "q95")


class EstimatesWriter:
    """Writes `estimates.csv`. A product waits for the next time's, as a later one may revise it."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w", encoding="utf-8", newline="")
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(_HEADER)
        self._held: dict[tuple[str, str], Estimates | Forecast] = {}

    def append(self, product: Estimates | Forecast) -> None:
        if isinstance(product, Forecast):
            key = "discharge", product.station
        elif product.covered >= WHOLE_WINDOW:
            key = product.quantity, ""
        else:
            return
        held = self._held.get(key)
        if held is None or product.time >= held.time:
            self._held[key] = product
        if held is not None and product.time > held.time:
            self._write(held)

    def close(self) -> None:
        # The last rows are an earthquake's peaks, and not the calm that followed it.
        last = sorted(self._held.items(), key=lambda it: ("_now" not in it[0][0], it[1].time))
        for _, product in last:
            self._write(product)
        self._file.close()

    def _write(self, product: Estimates | Forecast) -> None:
        if isinstance(product, Forecast):
            station = guarded(product.station)
            keys = [(station, "discharge", round(lead)) for lead in product.lead_s.tolist()]
        else:
            keys = [(guarded(site), product.quantity, 0) for site in product.sites]
        time = iso(product.time)
        values = np.column_stack([product.mean, product.median, product.q05, product.q95])
        self._writer.writerows(
            (time, *key, *[f"{value:.6g}" for value in row])
            for key, row in zip(keys, values.tolist(), strict=True)
            if not all(map(math.isnan, row))  # A place that nothing saw has no row.
        )
