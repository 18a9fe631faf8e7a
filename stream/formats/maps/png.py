"""A field as a labelled picture: the estimate beside its uncertainty."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.maps import palettes
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Field
from fieldcast.stream.model.times import iso
from fieldcast.stream.specs import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _FAINT, _NO_DATA = "#16202c", "#66758a", "#c4c9d0"
_NOTICE = "fieldcast supports decisions and does not replace official warnings."
_MOST_PIXELS = 1500
_PANEL_INCHES = 5.2


def field_png(
    field: Field,
    stations: Iterable[Station],
    outlines: Sequence[Floats] = (),
    layer: str | None = None,
) -> bytes:
    """Each of `outlines` is a line of (lat, lon) points. `layer` replaces the estimate."""
    # Not pyplot, which keeps global state and may open a window.
    from matplotlib.figure import Figure

    grid = field.grid
    height_m, width_m = grid.cell_size_m()
    tallness = min(max(grid.ny * height_m / (grid.nx * width_m), 0.3), 1.5)
    size = 2 * _PANEL_INCHES + 1.4, _PANEL_INCHES * tallness + 2
    figure = Figure(figsize=size, dpi=120, layout="constrained")
    places = np.reshape([(station.lat, station.lon) for station in stations], (-1, 2))
    rows, columns = grid.locate(*places.T)
    first = layer if layer and layer != "std" else palettes.estimate_layer(field)
    for axes, shown in zip(figure.subplots(1, 2), (first, "std"), strict=True):
        _paint(axes, field, shown)
        for line in outlines:
            axes.plot(*grid.locate(*np.transpose(line))[::-1], color=_INK, linewidth=0.9)
        dot = float(np.clip(1500 / max(len(places), 1), 3, 18))
        axes.scatter(columns, rows, dot, "white", edgecolors=_INK, linewidths=0.6, zorder=3)
        _graticule(axes, grid)
        # East to the right and north up, whichever way the grid runs.
        axes.set_xlim(*(-0.5, grid.nx - 0.5)[:: 1 if grid.dx > 0 else -1])
        axes.set_ylim(*(-0.5, grid.ny - 0.5)[:: 1 if grid.dy > 0 else -1])
        axes.set_aspect(height_m / width_m)
    figure.suptitle(_heading(field), color=_INK, fontsize=14, weight="bold", parse_math=False)
    figure.supxlabel(f"Circles: stations. Grey: no estimate. {_NOTICE}", color=_FAINT, size=8)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": "fieldcast"})
    return buffer.getvalue()


def _heading(field: Field) -> str:
    when = iso(round(field.time)).replace("T", " ").replace("Z", " UTC")
    share = math.floor(100 * field.covered + 0.1)
    partial = f" ({share}% of the window had input)" if share < 100 else ""
    return f"{describe(field.quantity).title}, {when}{partial}"


def _paint(axes: "Axes", field: Field, layer: str) -> None:
    from matplotlib.colors import BoundaryNorm, ListedColormap

    legend, grid = palettes.legend(field.quantity, layer), field.grid
    step = math.ceil(max(grid.shape) / _MOST_PIXELS)
    values = field.layers[layer][::step, ::step]
    classes = np.searchsorted(np.array(legend.edges, values.dtype), values, side="right") - 1
    count = len(legend.edges)
    image = axes.imshow(
        np.ma.masked_where(np.isnan(values), classes),
        ListedColormap(legend.colours).with_extremes(under="white", bad=_NO_DATA),
        BoundaryNorm(np.arange(count + 1), count),
        origin="lower",
        extent=(-0.5, values.shape[1] * step - 0.5, -0.5, values.shape[0] * step - 0.5),
        interpolation="nearest",
    )
    bar = axes.figure.colorbar(image, ax=axes, location="bottom", shrink=0.85, aspect=30, pad=0.03)
    bar.set_ticks(list(np.arange(count) + 0.5 * legend.named), labels=legend.labels, size=8)
    bar.minorticks_off()
    name = "Uncertainty: standard deviation" if layer == "std" else legend.title
    if layer in ("mean", "median"):
        name = palettes.estimate_name(field.quantity, layer)
    axes.set_title(f"{name} ({legend.unit})", color=_INK, fontsize=11)


def _graticule(axes: "Axes", grid: Grid) -> None:
    """Parallels and meridians, labelled where they cross the left and the bottom edge."""
    from matplotlib.ticker import MaxNLocator

    rows, columns = (np.linspace(-0.5, n - 0.5, 65) for n in grid.shape)
    lat, lon = grid.position(rows[:, None], columns)
    lon = (lon - lon[32, 32] + 180) % 360 - 180 + lon[32, 32]
    left, bottom = 0 if grid.dx > 0 else -1, 0 if grid.dy > 0 else -1
    for axis, degrees, edge, along, sides in (
        (axes.yaxis, lat, lat[:, left], rows, "NS"),
        (axes.xaxis, lon, lon[bottom], columns, "EW"),
    ):
        known = degrees[np.isfinite(degrees)]
        levels = MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]).tick_values(known.min(), known.max())
        other = lon if sides == "NS" else lat
        across = np.linspace(np.nanmin(other), np.nanmax(other), 181)
        ticks = {}
        for level in levels[(levels >= known.min()) & (levels <= known.max())]:
            line = grid.locate(level, across) if sides == "NS" else grid.locate(across, level)
            axes.plot(line[1], line[0], color=_FAINT, linewidth=0.4, alpha=0.45)
            for i in np.flatnonzero((edge[:-1] < level) != (edge[1:] < level)):
                if abs(rise := edge[i + 1] - edge[i]) < 180:
                    at = along[i] + (along[1] - along[0]) * (level - edge[i]) / rise
                    ticks[float(at)] = _degrees(level, sides)
        axis.set_ticks(list(ticks), labels=list(ticks.values()), size=8, color=_FAINT)


def _degrees(value: float, sides: str) -> str:
    value = round((float(value) + 180) % 360 - 180, 6)
    return f"{abs(value):g}°" + ("" if value in (0, -180) else sides[value < 0])
