"""Turns a snapshot of format 1 into one of format 2, with a function for each change."""

import math
from dataclasses import asdict

import numpy as np

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.hypocentres import newest_revisions
from fieldcast.stream.model.observations import Hypocentre
from fieldcast.stream.model.places import axis


def _share_the_flood_clock(state: State) -> State:
    """In format 1, rain and flow each had a clock. Now their area has one."""
    monitors = state["area"]["monitors"]
    groups = {
        name: {"horizon": -math.inf, "latest": {}, "late_runs": {}, "behind_at": -math.inf}
        for name in ("rain", "flow")
    }
    now, rain_flags, flow_flags = -math.inf, [], []
    if rain := monitors.get("rain") or monitors.get("basin_rain"):
        del rain["jumps"]
        timeline, raised = rain["timeline"], rain["refusals"]["raised"]
        now, timeline["frozen_hour"] = timeline["clock"], timeline["frozen"]
        timeline["readings"]["history"] = []
        groups["rain"]["horizon"] = timeline["frozen"] + 7200  # Steps froze two hours behind it.
        rain_flags = [flag for flag in raised if flag[1] == "clock"]
        rain["refusals"]["raised"] = [flag for flag in raised if flag[1] != "clock"]
    if flow := monitors.get("flow"):
        clock = flow.pop("clock")
        now = max(now, clock["now"])
        groups["flow"]["horizon"] = 3600 * (flow["record"]["settled_h"] + flow["rain_step_h"])
        flow_flags = [flag for flag in clock["flags"]["raised"] if not flag[0].startswith("rain/")]
    state["area"]["flood_clock"] = {
        "now": now,
        "rain": groups["rain"] | {"flags": {"raised": rain_flags}},
        "flow": groups["flow"] | {"flags": {"raised": flow_flags}},
        "leaps": {"held": {}, "first": None},
        "ahead_of_host_since": None,
    }
    state["area"]["queued_depths"] = {}
    state["future_messages"] = {
        "waiting": [],
        "explained": [],
        "last_arrival": math.inf,
        "ahead": {},
        "not_ahead": {},
    }
    return state


def _keep_whole_responses(state: State) -> State:
    """In format 1, no channel was corrected for its poles, and waves kept little of its gain."""
    monitors = state["area"]["monitors"]
    if shaking := monitors.get("shaking"):
        for _, instrument in shaking["recorders"]["instruments"]:
            for channel in instrument["channels"]:
                channel["correction"] = {"memory": None}
    if waves := monitors.get("waves"):
        for channel in waves["intake"]["channels"]:
            channel["correction"] = {"memory": None}
            channel["gain"] = dict(zip(("counts", "unit", "axis"), channel["gain"], strict=True))
    return state


def _share_the_seismic_clock(state: State) -> State:
    """In format 1, shaking and waves each had a clock, and neither remembered a second sensor.

    Now they have one clock, and each its own wait. Channels vote again from their next packets.
    """
    monitors = state["area"]["monitors"]
    clock: State = {
        "received": math.inf,
        "longest_packet_s": 0.0,
        "jumps": 0,
        "stopwatch": 0.0,
        "last_vote": [0.0, 0],
        "punctual": [-math.inf, -math.inf],
    } | {key: [] for key in ("channels", "starts", "ends", "lengths", "heard", "arrivals")}
    choice: State = {"stations": {}, "flags": {"raised": []}}
    if waves := monitors.get("waves"):
        intake = waves["intake"]
        pace = intake.pop("pace")
        start, length, heard, complete = pace["channels"].values()
        clock |= {
            "medians": [pace["median"], pace["median"]],
            "longest_packet_s": float(length.max(initial=0)),
            "stopwatch": pace["stopwatch"],
            "channels": [
                [each["name"][0], each["gain"]["axis"] or axis(each["name"][2])]
                for each in intake["channels"]
            ],
            "starts": start,
            "ends": start + length,
            "lengths": length,
            "heard": heard,
            "arrivals": [-math.inf] * len(start),
        }
        intake["wait"] = {"now": pace["now"], "complete": complete}
        waves |= {"clock": clock, "choice": choice}
    if shaking := monitors.get("shaking"):
        ticks = shaking["recorders"]["clock"] | {"jumps": 0}
        median = ticks["times"].pop(1)
        clock["medians"] = [clock["medians"][0] if waves else median, median]
        shaking["recorders"] |= {"clock": clock, "ticks": ticks, "choice": choice}
    return state


def _add_regional_levels_and_gauge_faults(state: State) -> State:
    """In format 1, all rain gauges had one level, and they had two faults fewer.

    The new faults, a running total and readings below the neighbours', are rows 4 and 5. Which way
    a gauge differed from its neighbours is not known, so that fault is kept as the one above them.
    """
    monitors = state["area"]["monitors"]
    if rain := monitors.get("rain") or monitors.get("basin_rain"):
        for _, _, analysis in rain["timeline"]["steps"]:
            analysis["levels"] = np.full_like(analysis["rate"], analysis["level"])
        qc = rain["timeline"]["memory"]["health"]
        for name in ("faults", "suspicion"):
            qc[name] = np.insert(qc[name], [4, 4], 0, axis=0)
    return state


def _set_revised_hypocentres_apart(state: State) -> State:
    """In format 1, hypocentres and their revisions were in one list."""
    if shaking := state["area"]["monitors"].get("shaking"):
        catalogue = shaking["catalogue"]
        given = [Hypocentre(**each) for each in catalogue["hypocentres"]]
        newest = newest_revisions(given)
        catalogue["hypocentres"] = [asdict(each) for each in newest]
        catalogue["revised"] = [asdict(each) for each in given if each not in newest]
    return state


def _follow_crests_and_wraps(state: State) -> State:
    """In format 1, a channel's health knew only flat tops. It learns its steps afresh."""
    monitors, inf = state["area"]["monitors"], math.inf
    channels = list(monitors["waves"]["intake"]["channels"]) if monitors.get("waves") else []
    if shaking := monitors.get("shaking"):
        for _, instrument in shaking["recorders"]["instruments"]:
            channels += instrument["channels"]
    for health in (channel["health"] for channel in channels):
        last, _, _, _, low, high, *_ = health["scan"]
        health["scan"] = [*health["scan"], low, high, 0, last, inf, 0, 0, inf, inf]
        health["crests"] = [[[0] * 5] * 3] * 2
    return state


def _mark_lower_bounds(state: State) -> State:
    """In format 1, every peak counted as exact, and no station remembered its record's breaks."""
    if shaking := state["area"]["monitors"].get("shaking"):
        for table in shaking["reports"], *(e["table"] for e in shaking["catalogue"]["events"]):
            count = len(table["rose"])
            table["cause"] = np.zeros(count, np.int64)
            for name in ("reported_bound", "earlier_bound", "silent"):
                table[name] = np.zeros(count, bool)
            for name in ("onset", "still_until"):
                table[name] = np.full(count, -math.inf)
        for _, instrument in shaking["recorders"]["instruments"]:
            instrument["breaks"] = {"found": [], "times": [-math.inf] * 3}
            for channel in instrument["channels"]:
                channel["rail"] = channel["last_motion"] = 0.0
                channel["hold"] = {"turns": 0, "held": 0, "rail": 0.0}
        shaking["now_bound"] = np.zeros(len(shaking["now"]), bool)
        if refit := shaking["pacer"]["refit"]:
            refit["data"]["bounds"] = None
    return state


def _add_radar_periods_and_old_totals(state: State) -> State:
    """In format 1, overlapping radar totals were used whole, and counters forgot old totals."""
    monitors = state["area"]["monitors"]
    if rain := monitors.get("rain") or monitors.get("basin_rain"):
        rain["timeline"]["radar"]["periods"] = []
    for counter in state["area"]["counters"]["stations"].values():
        counter["old_total"] = None
    return state


def to_format_2(state: State) -> State:
    state = _add_radar_periods_and_old_totals(state)
    state = _follow_crests_and_wraps(state)
    state = _mark_lower_bounds(state)
    state = _add_regional_levels_and_gauge_faults(state)
    state = _set_revised_hypocentres_apart(state)
    state = _share_the_seismic_clock(_keep_whole_responses(state))
    return _share_the_flood_clock(state)
