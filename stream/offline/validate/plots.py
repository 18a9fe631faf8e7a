"""Pictures of a validation: scores side by side, and estimates against readings."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fieldcast.stream.offline.validate.comparison import Result
from fieldcast.stream.offline.validate.pairs import Subject

K = TypeVar("K", bound=Hashable)

_SCORES = {"me": "ME", "rmse": "RMSE", "crps": "CRPS", "cover90": "Inside the 90% interval"}
_MOST_ROWS = 24
_MOST_POINTS = 3000
_DPI = 110


def draw(results: Sequence[Result], folder: Path) -> None:
    """Write scores.png and estimates.png, with a row for each subject. Its leads share a row."""
    scored = [result for result in results if result.scores.n]
    by_subject = _grouped(scored, lambda result: result.pairs.subject._replace(lead_s=None))
    rows = list(by_subject.values())[:_MOST_ROWS]
    colours = {method: f"C{k}" for k, method in enumerate(_grouped(scored, lambda r: r.method))}
    _scores(rows, colours).savefig(folder / "scores.png", dpi=_DPI)
    _estimates(rows, colours).savefig(folder / "estimates.png", dpi=_DPI)


def _scores(rows: list[list[Result]], colours: dict[str, str]) -> Figure:
    figure = Figure((13, 2.5 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(_SCORES), squeeze=False)
    for row, panels in zip(rows, grid, strict=True):
        subject = row[0].pairs.subject
        for (key, title), axes in zip(_SCORES.items(), panels, strict=True):
            (_by_lead if subject.lead_s else _by_method)(axes, row, key, colours)
            axes.set_title(title if key == "cover90" else f"{title}, {subject.unit}", fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
        label = _name(subject._replace(lead_s=None))
        panels[0].set_ylabel(label, parse_math=False, fontweight="bold")
        if subject.lead_s:
            panels[1].legend(frameon=False)
    return figure


def _by_method(axes: Axes, row: list[Result], key: str, colours: dict[str, str]) -> None:
    methods = [result.method for result in row]
    values = np.nan_to_num(np.array([getattr(result.scores, key) for result in row], float))
    axes.barh(methods, values, color=[colours[method] for method in methods])
    axes.invert_yaxis()
    axes.tick_params(left=False, labelleft=key == "me")
    if key == "cover90":
        axes.axvline(0.9, color="black", linestyle=":")
        axes.set_xlim(0, 1)


def _by_lead(axes: Axes, row: list[Result], key: str, colours: dict[str, str]) -> None:
    for method, results in _grouped(row, lambda result: result.method).items():
        leads = np.array([result.pairs.subject.lead_s for result in results], float) / 3600
        values = np.array([getattr(result.scores, key) for result in results], float)
        axes.plot(leads, values, ".-", color=colours[method], label=method)
    axes.set_xlabel("Lead, h")
    if key == "cover90":
        axes.axhline(0.9, color="black", linestyle=":")
        axes.set_ylim(0, 1.02)


def _estimates(rows: list[list[Result]], colours: dict[str, str]) -> Figure:
    """Forecasts are shown at their longest lead."""
    figure = Figure((max(3 * len(colours), 5), 3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(colours), squeeze=False, sharex="row", sharey="row")
    for row, panels in zip(rows, grid, strict=True):
        last = {result.method: result.pairs for result in row}
        for method, axes in zip(colours, panels, strict=True):
            if pairs := last.get(method):
                some = slice(None, None, len(pairs.observed) // _MOST_POINTS + 1)
                observed, estimated = pairs.observed[some], pairs.predictions[some, 0]
                axes.plot(observed, estimated, ".", color=colours[method], alpha=0.5, markersize=4)
                axes.axline((observed[0],) * 2, slope=1, color="black", linewidth=0.6)
                axes.set(title=method, xlabel=f"Reading, {pairs.subject.unit}")
        subject = row[-1].pairs.subject
        panels[0].set_ylabel(f"{_name(subject)}\nEstimate, {subject.unit}", parse_math=False)
    return figure


def _name(subject: Subject) -> str:
    lead = f" at {subject.lead_s / 3600:g} h" if subject.lead_s else ""
    readings = "" if subject.readings == "all" else f", {subject.readings}"
    return f"{subject.station or subject.quantity}{readings}{lead}"


def _grouped(results: Sequence[Result], key: Callable[[Result], K]) -> dict[K, list[Result]]:
    groups = defaultdict(list)
    for result in results:
        groups[key(result)].append(result)
    return groups
