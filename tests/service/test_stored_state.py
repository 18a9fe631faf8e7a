"""State stored by each release's format must open in every later release."""

import json
import tarfile

import pytest

from fieldcast.stream.service.storage import journal, snapshots
from tests.service.stored_state import FOLDER, outputs
from tests.support.service import Service


@pytest.mark.parametrize("version", range(1, max(journal.FORMAT, snapshots.FORMAT) + 1))
def test_the_service_carries_on_from_a_stored_state(tmp_path, broker, client, version):
    with tarfile.open(FOLDER / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    with Service(tmp_path, {"mqtt": {"url": broker.url}, "areas": manifest["areas"]}) as service:
        shown = outputs(service, client)
        assert "rebuilding" not in service.log and "ERROR" not in service.log, service.log
        assert service.metric("fieldcast_stations", area="valley") == 27
    for area, expected in manifest["expected"].items():
        # A later release may estimate somewhat differently from the same state.
        assert shown[area] == expected | {"peak": pytest.approx(expected["peak"], rel=0.1)}
