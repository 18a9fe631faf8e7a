import pytest

from tests.service.tally_area import ALL
from tests.support.brokers import Client, Mosquitto


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as running:
        yield running


@pytest.fixture
def client(broker):
    """Subscribed to all that any area publishes."""
    with Client(broker.url, *ALL) as connected:
        yield connected
