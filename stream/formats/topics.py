"""Topic names. An id is percent-encoded, so that it is always exactly one level."""

import re
from dataclasses import dataclass
from urllib.parse import quote, unquote

from fieldcast.stream.model.places import checked_name

KINDS = ("gauge", "radar", "flow", "waveform", "peaks", "event", "station")

# MQTT's own marks, those of NATS subjects, and what a file name may not hold.
_UNSAFE = re.compile(r"""[%/+#*>\s\x00-\x1f\x7f\\:?"<|]|^[.$]|\.$""")


@dataclass(frozen=True, slots=True)
class Publication:
    """An MQTT message that is ready to be sent."""

    topic: str
    payload: bytes
    retain: bool = False


def escape(name: str) -> str:
    """`name` as a level of a topic, or as the name of a file."""
    return _UNSAFE.sub(lambda found: quote(found[0], safe="").replace(".", "%2E"), name)


def unescape(level: str) -> str:
    return checked_name(unquote(level))


def input_topic(area: str, kind: str, name: str | None = None) -> str:
    return f"fieldcast/{area}/in/{kind}" + (f"/{escape(name)}" if name else "")


def output_topic(area: str, kind: str, name: str | None = None) -> str:
    return f"fieldcast/{area}/out/{kind}" + (f"/{escape(name)}" if name else "")


def status_topic(area: str) -> str:
    return f"fieldcast/{area}/status"


def product_of(topic: str) -> str:
    """The level after `fieldcast/<area>/out/`, or `status`."""
    return topic.split("/", 4)[:4][-1]
