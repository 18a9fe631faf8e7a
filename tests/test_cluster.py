import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from fieldcast.estimators.merging.cosgs import CoSgs
from fieldcast.stream import cluster
from fieldcast.stream.config.dask import DaskSettings
from fieldcast.stream.model.errors import BadInput
from tests.support.brokers import wait_until
from tests.support.dask_cluster import DaskCluster, stall_once, unused_address
from tests.support.rainfields import storm


def test_members_are_the_same_on_a_cluster_though_a_worker_is_killed_at_its_task(tmp_path):
    _, scene = storm(side=32)
    draw = partial(CoSgs.fit(scene).on_path, scene, 5)
    with (
        ThreadPoolExecutor() as threads,
        DaskCluster(tmp_path) as dask,
        closing(cluster.Cluster(dask.address, timeout_s=60)) as remote,
    ):
        drawn = threads.submit(list, remote.map(partial(stall_once, tmp_path, draw), range(6)))
        wait_until((tmp_path / "stalled").is_symlink)
        busy = int((tmp_path / "stalled").readlink().name)
        (worker,) = (worker for worker in dask.workers if worker.pid == busy)
        worker.send_signal(signal.SIGKILL)
        np.testing.assert_array_equal(drawn.result(), list(map(draw, range(6))))


def test_faults_of_the_cluster_are_named_and_it_is_used_again_once_mended(tmp_path):
    with DaskCluster(tmp_path, workers=0) as dask:
        dask.wait_for_scheduler()
        with closing(cluster.Cluster(dask.address, timeout_s=2)) as remote:
            with pytest.raises(BadInput, match="has no workers"):
                list(remote.map(abs, [-1]))
            waiting = remote.map(abs, [-1])
            dask.scheduler.kill()
            with pytest.raises(BadInput, match=r"was lost|cannot be reached"):
                list(waiting)
            dask.start_scheduler()
            dask.start_worker()
            dask.wait_for_scheduler(workers=1)
            assert list(remote.map(abs, [-1, 2, -3])) == [1, 2, 3]
            with pytest.raises(ValueError, match="invalid literal"):
                list(remote.map(int, ["one"]))


def test_an_unreachable_scheduler_is_named_in_one_line():
    address = unused_address()
    with (
        closing(cluster.Cluster(address, timeout_s=0.3)) as remote,
        pytest.raises(BadInput, match=f"^the Dask scheduler at {address} cannot be reached.*$"),
    ):
        list(remote.map(abs, [1]))


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(cluster, "find_spec", lambda name: None)
    with pytest.raises(BadInput, match=r'pip install "\.\[dask\]"'):
        cluster.Cluster("tcp://127.0.0.1:8786")


def test_with_no_scheduler_work_stays_in_this_process():
    with cluster.mapper(DaskSettings()) as map_:
        assert list(map_(lambda _: os.getpid(), [0])) == [os.getpid()]


@pytest.mark.parametrize("address", ["", "localhost", "http://localhost:8787", "localhost:99999"])
def test_what_is_no_schedulers_address_is_refused(address):
    with pytest.raises(BadInput, match=r"such as tcp://127\.0\.0\.1:8786"):
        DaskSettings.at(address)
