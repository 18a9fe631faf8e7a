"""Writes a network design as a table, as GeoJSON and as a map."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldcast.stream.formats.maps.geojson import collection
from fieldcast.stream.formats.tables import write_table
from fieldcast.stream.model.projection import unproject
from fieldcast.stream.offline.design.network import Design, Gauge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"rain": "o", "flow": "^"}
_NEW = "#d1330f"


def rows(design: Design) -> list[dict[str, Any]]:
    """No gauges, the existing ones, and then each addition on top of those before it."""
    nowhere = dict.fromkeys(_identity(design, Gauge("", np.zeros(2))))
    steps = [("no gauges", nowhere, design.ungauged), ("existing", nowhere, design.existing)]
    steps += [(f"add {n}", _identity(design, g), v) for n, (g, v) in enumerate(design.added, 1)]
    return [{"network": name, **about, **_scores(design, v)} for name, about, v in steps]


def table(design: Design) -> str:
    lines = [[*rows(design)[0]], *([*row.values()] for row in rows(design))]
    cells = [["" if cell is None else str(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    body = [
        "  ".join(c.ljust(w) for c, w in zip(line, widths, strict=True)).rstrip() for line in cells
    ]
    return "\n".join([_headline(design), *body])


def write_design(folder: Path, design: Design) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    steps = rows(design)
    write_table(folder / "design.csv", [*steps[0]], ([*row.values()] for row in steps))
    (folder / "design.geojson").write_text(json.dumps(_geojson(design)) + "\n", encoding="utf-8")
    _draw(folder / "design.png", design)


def _headline(design: Design) -> str:
    return (
        f"The mean flood peaks {design.peak_h * 60:.1f} min into the storm, at "
        f"{design.peak_m3_s:,.1f} m3/s; it is forecast at {design.issue_h * 60:.1f} min."
    )


def _identity(design: Design, gauge: Gauge) -> dict[str, Any]:
    about: dict[str, Any] = {"id": gauge.name, "kind": gauge.kind}
    if design.layout.plane is None:
        return about | {"distance_km": round(float(gauge.point[0]), 3)}
    lat, lon = unproject(design.layout.plane.crs, *(1000 * gauge.point))
    return about | {"lat": round(float(lat), 5), "lon": round(float(lon), 5)}


def _scores(design: Design, variance: float) -> dict[str, float]:
    std, ratio = float(f"{variance**0.5:.4g}"), round(float(variance / design.ungauged), 4)
    return {"std_m3_s": std, "variance_ratio": ratio}


def _geojson(design: Design) -> dict[str, Any]:
    """A candidate's figures are for adding it alone. On the paper's line, geometries are null."""
    layout = design.layout
    listed: list[tuple[Gauge, dict[str, Any]]]
    listed = [(gauge, {"role": "existing"}) for gauge in layout.existing]
    for rank, (gauge, variance) in enumerate(design.added, 1):
        listed.append((gauge, {"role": "added", "rank": rank, **_scores(design, variance)}))
    for gauge, variance in zip(layout.candidates, design.alone.tolist(), strict=True):
        listed.append((gauge, {"role": "candidate", **_scores(design, variance)}))
    features = []
    for gauge, role in listed:
        about = _identity(design, gauge)
        point = layout.plane and {
            "type": "Point",
            "coordinates": [about.pop("lon"), about.pop("lat")],
        }
        features.append((point, about | role))
    return collection(features)


def _draw(path: Path, design: Design) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6.5 if design.layout.plane else 4.5), layout="constrained")
    axes = figure.subplots()
    (_draw_basin if design.layout.plane else _draw_line)(axes, design)
    axes.set_title(_headline(design).replace("m3/s", "m³/s"), fontsize=10)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def _draw_basin(axes: "Axes", design: Design) -> None:
    layout, added = design.layout, [gauge for gauge, _ in design.added]
    for ring in layout.rings:
        axes.plot(*ring.T, color="0.3", linewidth=1)
    if layout.candidates:
        x, y = np.transpose([gauge.point for gauge in layout.candidates])
        gain = 100 * (1 - design.alone / max(design.existing, 1e-30))
        dots = axes.scatter(x, y, 170, gain, marker="s", cmap="YlGnBu", vmin=0, linewidths=0)
        axes.figure.colorbar(dots, shrink=0.8, label="Variance removed by one more gauge here, %")
    for gauges, colour, size, age in ((layout.existing, "k", 8, ""), (added, _NEW, 12, "new ")):
        for kind, marker in _MARKERS.items():
            if points := [gauge.point for gauge in gauges if gauge.kind == kind]:
                x, y = np.transpose(points)
                axes.plot(x, y, marker, color=colour, ms=size, mec="w", label=f"{age}{kind} gauge")
    for rank, gauge in enumerate(added, 1):
        x, y = gauge.point
        axes.text(x, y, str(rank), color="w", size=8, ha="center", va="center_baseline")
    axes.set(xlabel="km east", ylabel="km north", aspect="equal")


def _draw_line(axes: "Axes", design: Design) -> None:
    layout = design.layout
    for kind, marker in _MARKERS.items():
        pairs = zip(layout.candidates, design.alone / design.ungauged, strict=True)
        if curve := [(gauge.point[0], ratio) for gauge, ratio in pairs if gauge.kind == kind]:
            axes.plot(*np.transpose(curve), marker=marker, label=f"one more {kind} gauge")
    for n, gauge in enumerate(layout.existing):
        axes.axvline(gauge.point[0], color="0.6", linestyle=":", label=None if n else "existing")
    for n, (gauge, _) in enumerate(design.added):
        axes.axvline(gauge.point[0], color=_NEW, linestyle="--", label=None if n else "chosen")
    axes.set(xlabel="km from the outlet", ylabel="Variance, over that with no gauges")
