"""Which of the outputs that an earlier run left retained at the broker no longer hold."""

import json
from contextlib import suppress
from typing import Any

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.formats.topics import escape, product_of
from fieldcast.stream.specs import MONITORS


class Outdated:
    """Judges the retained topics that this run, though it has caught up, has not published.

    By then it has published every alert and raised flag. It may not yet have had the input for a
    field, site, forecast or event, so the config decides on those.
    """

    def __init__(self, status: AreaStatus, mqtt: MqttSettings) -> None:
        setup, settings = status.setup, status.setup.settings
        basins = setup.basin.walk() if setup.basin and "flow" in settings.monitors else ()
        self._quantities = set(settings.published())
        self._names = {
            "field": set(filter(mqtt.publishes_field, self._quantities)),
            "site": {escape(site.id) for site in setup.sites},
            "forecast": {escape(basin.outlet) for basin in basins},
        }
        self._stopped = set(MONITORS) - set(settings.running())
        self._status = status

    def among(self, retained: dict[str, bytes]) -> list[str]:
        """Those to clear, given each topic's payload. One of an unknown kind is left alone."""
        stations = {escape(station.id) for station, _ in self._status.stations()}
        return [topic for topic, data in retained.items() if not self._holds(topic, data, stations)]

    def _holds(self, topic: str, payload: bytes, stations: set[str]) -> bool:
        product, levels = product_of(topic), topic.split("/")[4:]
        match product, levels:
            case "field" | "forecast", [name]:
                return name in self._names[product]
            case "site", [name]:
                quantities = _body(payload).get("quantities")
                is_estimated = isinstance(quantities, dict) and self._quantities & quantities.keys()
                return name in self._names["site"] and bool(is_estimated)
            case "flag", [monitor, _, station]:
                is_checked = station in stations and monitor not in self._stopped
                return is_checked and _body(payload).get("raised") is False
            case "alert", [_]:
                return False
            case "event", []:
                return "shaking" not in self._stopped
        return True


def _body(payload: bytes) -> dict[str, Any]:
    """Empty unless the payload is a JSON object."""
    with suppress(ValueError, RecursionError):
        if isinstance(body := json.loads(payload), dict):
            return body
    return {}
