"""`fieldcast design`: place new gauges where they most help a flood forecast."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from fieldcast.stream.model.errors import BadInput

_PAPER_SPEED_M_S = 1.67
"""The water's speed in the straight basin; see docs/methods/network-design.md for the paper."""


def design(
    case: Annotated[
        Path | None, typer.Argument(help="A folder with basin.json and stations.csv.")
    ] = None,
    out: Annotated[Path | None, Option(help="A folder for the table, GeoJSON and map.")] = None,
    add: Annotated[int, Option("--add", "-k", min=0, max=30, help="How many gauges to add.")] = 1,
    kind: Annotated[Literal["rain", "flow", "any"], Option(help="Which kind to add.")] = "rain",
    prior: Annotated[
        Literal["storm", "records"], Option(help="The paper's storm, or one fitted to gauges.csv.")
    ] = "storm",
    sites: Annotated[Path | None, Option(help="Places open to new gauges: id,lat,lon.")] = None,
    rain_interval_s: Annotated[
        float, Option(min=1, max=86_400, help="Between rain readings.")
    ] = 300,
    flow_interval_s: Annotated[
        float, Option(min=1, max=86_400, help="Between flow readings.")
    ] = 300,
    rain_error_mm: Annotated[
        float | None, Option(min=0, max=100, help="Of a rain reading. Default: 0.1; on a line, 0.")
    ] = None,
    flow_error: Annotated[
        float, Option(min=0, max=10, help="Of a flow reading, over the peak.")
    ] = 0.05,
    lead_s: Annotated[
        float | None, Option(min=0, help="Ahead of the peak. Default: a third of the time to it.")
    ] = None,
    speed_m_s: Annotated[
        float | None, Option(min=0.01, max=20, help="Default: the basin's, or 1; on a line, 1.67.")
    ] = None,
    storage_h: Annotated[
        float, Option(min=0, max=500, help="A linear store after the travel.")
    ] = 0.0,
    line_km: Annotated[
        float | None,
        Option(min=0.1, max=2000, help="Instead of a case, the paper's straight basin."),
    ] = None,
    rain_at_km: Annotated[
        list[float] | None, Option(help="A gauge on the line; repeatable.")
    ] = None,
    flow_at_km: Annotated[
        list[float] | None, Option(help="A gauge on the line; repeatable.")
    ] = None,
) -> None:
    """Place new gauges where they most help a flood forecast."""
    from fieldcast.estimators.design.prior import StormPrior
    from fieldcast.stream.formats.records import read_gauges
    from fieldcast.stream.formats.stations import read_stations
    from fieldcast.stream.offline.design.inputs import case_layout, line_layout, recorded_prior
    from fieldcast.stream.offline.design.network import Sampling, design_network
    from fieldcast.stream.offline.design.report import table, write_design

    if rain_error_mm is None:
        rain_error_mm = 0.1 if case else 0.0
    sampling = Sampling(rain_interval_s, flow_interval_s, rain_error_mm, flow_error, lead_s)
    if any(math.isnan(n or 0) for n in (*vars(sampling).values(), speed_m_s, storage_h, line_km)):
        raise BadInput("an option is nan, where it must be a number")
    if line_km is not None and not (case or sites or prior == "records"):
        speed = speed_m_s or _PAPER_SPEED_M_S
        layout = line_layout(line_km, speed, storage_h, rain_at_km or (), flow_at_km or ())
    elif case and not (line_km or rain_at_km or flow_at_km):
        layout = case_layout(case, sites, speed_m_s, storage_h)
    else:
        raise BadInput(
            "give either a case folder, or --line-km with any --rain-at-km and --flow-at-km"
        )
    candidates = [gauge for gauge in layout.candidates if kind in ("any", gauge.kind)]
    if add and kind == "flow" and not candidates:
        raise BadInput(
            "to try flow gauges, list their sub-basins in basin.json but not in stations.csv"
        )
    storm = StormPrior.of_cells()
    if case and prior == "records":
        records, stations = read_gauges(case / "gauges.csv"), read_stations(case / "stations.csv")
        storm, count = recorded_prior(records, stations)
        typer.echo(
            f"Prior from {count} storms: {storm.depth_mm:.0f} mm, cells fading in "
            f"{1 / storm.alpha:.1f} h and born over {1 / storm.beta:.1f} h."
        )
    result = design_network(replace(layout, candidates=candidates), storm, sampling, add)
    typer.echo(table(result))
    if out:
        write_design(out, result)
        typer.echo(f"In {out}: design.csv, design.geojson, design.png")
