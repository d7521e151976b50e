"""A real Dask cluster of worker processes on loopback."""

import json
import os
import shutil
import signal

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from jpji_bids.parallel.dask_pool import DaskPool


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as made:
        yield made


def assert_same_result(app, finished):
    for kind in ("jpji_membership", "jpji_sources", "jpji_tests"):
        pd.testing.assert_frame_equal(app.table(kind), finished.table(kind), rtol=1e-4, atol=1e-5)
    for path in finished.output.glob("**/*_components.nii.gz"):
        ours = nib.load(app.output / path.relative_to(finished.output)).get_fdata()
        assert np.allclose(ours, nib.load(path).get_fdata(), atol=1e-4)


def test_both_levels_give_the_local_result(cluster, copied, finished):
    shutil.rmtree(copied.output)
    copied.both("--group-column", "group", "--scheduler", cluster.scheduler_address)
    assert_same_result(copied, finished)


def test_halves_are_decomposed_where_they_lie(cluster, copied):
    assert copied.run("group", "--n-splits", 2) == 0
    local = copied.table("jpji_sources")["stability"]
    shutil.rmtree(copied.output / "group")
    assert copied.run("group", "--n-splits", 2, "--scheduler", cluster.scheduler_address) == 0
    assert np.allclose(copied.table("jpji_sources")["stability"], local, atol=1e-4)
    assert local[:2].min() > 0.95


def test_datasets_stay_on_their_workers(cluster, copied, monkeypatch):
    run, places = DaskPool.run, []

    def watched(pool, *arguments):
        results = run(pool, *arguments)
        places.append(pool.client.who_has(pool.data))
        return results

    monkeypatch.setattr(DaskPool, "run", watched)
    assert copied.run("group", "--random-seed", 1, "--scheduler", cluster.scheduler_address) == 0
    assert len(places) > 3 and all(own == places[0] for own in places)
    assert all(len(workers) == 1 for workers in places[0].values())


def test_a_worker_killed_midway_changes_nothing(cluster, copied, finished, monkeypatch, tmp_path, caplog):
    calls = []
    holders = DaskPool.holders

    def holders_about_to_die(pool):
        workers = holders(pool)
        calls.append(workers)
        if len(calls) == 3:  # the tasks of this pass will be tied to a dead worker
            os.kill(pool.client.run(os.getpid)[workers[0]], signal.SIGKILL)
        return workers

    monkeypatch.setattr(DaskPool, "holders", holders_about_to_die)
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
    shutil.rmtree(copied.output / "group")
    assert copied.run("group", "--group-column", "group", "--scheduler", tmp_path / "scheduler.json") == 0
    assert "worker was lost" in caplog.text
    assert_same_result(copied, finished)


def test_a_scheduler_file_that_is_not_there(copied, caplog, tmp_path):
    assert copied.run("group", "--random-seed", 1, "--scheduler", tmp_path / "absent.json") == 66
    assert "absent.json" in caplog.text
