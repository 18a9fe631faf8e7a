"""The simulated networks, publishing to a broker as real ones would."""

import asyncio
import time
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.demo.bay import Bay
from fieldcast.stream.demo.valley import STEP_S, Valley
from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.model.observations import Observation
from fieldcast.stream.service.mqtt.client import connect

_STORM_PACE_S = 2.0
"""Wall seconds for each step of the storm."""
_HEAD_START = 30
"""Steps that are sent at once, so that the page opens on rain."""
_PAST_S = 2 * 365 * 86400
"""The storm runs faster than the clock, so it starts this long ago."""


class DemoNetworks:
    """The valley's and the bay's instruments, with the config and files that describe them."""

    def __init__(self) -> None:
        self._valley, self._bay = Valley(), Bay()

    def write_config(self, folder: Path) -> Path:
        self._valley.write_files(folder)
        self._bay.write_files(folder)
        config = folder / "demo.toml"
        config.write_bytes(resources.files(__package__).joinpath(config.name).read_bytes())
        return config

    async def publish(self, url: str) -> None:
        """Send both networks' readings to the broker until cancelled."""
        now = int(time.time())
        storm = self._valley.steps((now - _PAST_S) // 86400 * 86400)
        await asyncio.gather(
            _publish(url, "valley", storm, _STORM_PACE_S, _HEAD_START, STEP_S),
            _publish(url, "bay", self._bay.seconds(now), 1.0, 0, 1.0),
        )


async def _publish(
    url: str,
    area: str,
    steps: Iterator[list[Observation]],
    pace_s: float,
    head_start: int,
    step_s: float,
) -> None:
    async with connect(MqttSettings(url=url)) as broker:
        due = time.monotonic() - head_start * pace_s
        while True:
            readings = await asyncio.to_thread(next, steps)
            # A storm that has caught up with the clock goes on in real time.
            caught_up = getattr(readings[0], "time", 0) > time.time() - step_s
            due += step_s if caught_up else pace_s
            await asyncio.sleep(max(due - time.monotonic(), 0))
            for reading in readings:
                message = encode(area, reading)
                await broker.publish(message.topic, message.payload)
