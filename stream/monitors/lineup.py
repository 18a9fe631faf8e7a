"""Which monitors an area runs. Each is imported only if it is wanted, to keep start-up short."""

from concurrent.futures import Executor

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.refit import Mapper

BASIN_RAIN = "basin_rain"
"""The rain monitor where it only feeds the flow monitor, and publishes nothing but flags."""


def line_up(setup: AreaSetup, executor: Executor, map_: Mapper) -> dict[str, Monitor]:
    """By name, in the order in which they take an observation."""
    wanted = setup.settings.monitors
    monitors: dict[str, Monitor] = {}
    if "shaking" in wanted:
        from fieldcast.stream.monitors.shaking.monitor import ShakingMonitor

        monitors["shaking"] = ShakingMonitor(setup, executor)
    if "waves" in wanted:
        from fieldcast.stream.monitors.waves.monitor import WavesMonitor

        monitors["waves"] = WavesMonitor(setup, executor)
    if "rain" in wanted or "flow" in wanted:
        monitors |= _flood_monitors(setup, executor, map_)
    return monitors


def _flood_monitors(setup: AreaSetup, executor: Executor, map_: Mapper) -> dict[str, Monitor]:
    from fieldcast.stream.monitors.rain.monitor import RainMonitor

    settings = setup.settings
    if settings.rain.method == "hybrid":
        rain = RainMonitor(setup, executor)
    else:
        from fieldcast.stream.monitors.rain.other_methods import MergingMonitor

        rain = MergingMonitor(setup, executor)
    monitors: dict[str, Monitor] = {"rain" if "rain" in settings.monitors else BASIN_RAIN: rain}
    if "flow" in settings.monitors:
        from fieldcast.stream.monitors.flow.monitor import FlowMonitor

        monitors["flow"] = FlowMonitor(setup, executor, rain)
    if settings.ensemble.members:
        from fieldcast.stream.monitors.rain.ensemble import EnsembleMonitor

        monitors["ensemble"] = EnsembleMonitor(setup, rain, map_)
    return monitors
