"""A real Dask cluster of worker processes on loopback."""

import json
import os
import shutil
import signal
import time
from collections import Counter

import cortices
import nibabel as nib
import numpy as np
import pandas as pd
import parcellations
import pytest
from distributed import LocalCluster
from studies import App

from jpji_bids.errors import AppError
from jpji_bids.outputs.stored import StoredDataset
from jpji_bids.parallel import dask_pool
from jpji_bids.parallel.dask_pool import Batches, DaskPool, connect, moves
from jpji_bids.runtime.executor import DiskArray

pytestmark = pytest.mark.services

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as made:
        yield made


def assert_same_result(app, finished):
    for kind in ("jpji_membership", "jpji_sources", "jpji_tests"):
        pd.testing.assert_frame_equal(app.table(kind), finished.table(kind), rtol=1e-4, atol=1e-5)
    for path in finished.output.glob("**/*_components.nii.gz"):
        ours = nib.load(app.output / path.relative_to(finished.output)).get_fdata()
        assert np.allclose(ours, nib.load(path).get_fdata(), atol=1e-4)


def test_both_levels_give_the_local_result(cluster, small_copy, small):
    shutil.rmtree(small_copy.output)
    small_copy.both("--group-column", "group", "--scheduler", cluster.scheduler_address)
    assert_same_result(small_copy, small)


@pytest.mark.parametrize("on_surface", [cortices.CIFTI], ids=["cifti"], indirect=True)
def test_surfaces_give_the_local_result(cluster, on_surface, tmp_path):
    app = App(on_surface.bids, tmp_path / "output")
    options = "--surfaces", *cortices.save_meshes(tmp_path), "--inference", "tfce", "--n-permutations", 200
    app.both("--group-column", "group", "--scheduler", cluster.scheduler_address, *options)
    for kind in ("jpji_tests", "Patient_clusters"):
        pd.testing.assert_frame_equal(app.table(kind), on_surface.table(kind), rtol=1e-4, atol=1e-5)


def test_parcels_dynamics_and_patterns_give_the_local_result(cluster, app, tmp_path):
    def changed(number, table):
        """The patients have two networks coupled, most controls a shorter scan, and one a gap."""
        if number % 2 == 0:
            table.iloc[:, 12:24] += table.iloc[:, :12].to_numpy()
            return table
        return table.drop(columns=table.columns[13]) if number == 3 else table[:70]

    parcellations.write_two_groups(app.bids, changed=changed)
    options = "--group-column", "group", "--dynamics", "--n-states", 2, "--n-sources", 4, "--alpha", 0.4
    remote = App(app.bids, tmp_path / "remote")
    app.both(*options)
    remote.both(*options, "--scheduler", cluster.scheduler_address)
    assert {"pattern", "whole_brain", "states", "variability"} <= set(app.table("jpji_tests")["test"])
    assert list(app.output.glob("group/*_connections.tsv"))
    assert remote.contents("**/*.tsv") == app.contents("**/*.tsv")


def test_halves_are_decomposed_where_they_lie(cluster, copied):
    options = "--n-splits", 1, "--n-sources", 3, "--participant-label", *[f"0{n}" for n in range(1, 7)]
    assert copied.run("group", *options) == 0
    local = copied.table("jpji_sources")["stability"]
    shutil.rmtree(copied.output / "group")
    assert copied.run("group", *options, "--scheduler", cluster.scheduler_address) == 0
    assert np.allclose(copied.table("jpji_sources")["stability"], local, atol=1e-4)
    assert local[:2].min() > 0.95


def test_datasets_stay_on_their_workers(cluster, small_copy, monkeypatch):
    run, places = DaskPool.run, []

    def watched(pool, *arguments):
        results = run(pool, *arguments)
        places.append(pool.batches.workers.client.who_has(pool.batches.data))
        return results

    monkeypatch.setattr(DaskPool, "run", watched)
    assert small_copy.run("group", "--n-sources", 3, "--scheduler", cluster.scheduler_address) == 0
    assert len(places) > 3 and all(place == places[0] for place in places)
    assert all(len(workers) == 1 for workers in places[0].values())


def test_the_first_machine_reads_no_maps_for_the_statistics(cluster, small_copy, monkeypatch, tmp_path):
    options = "--group-column", "group", "--inference", "tfce", "--n-permutations", 19
    assert small_copy.run("group", *options) == 0
    local = small_copy.contents("group/*.*[vz]")
    monkeypatch.setattr(DiskArray, "__setitem__", None)
    monkeypatch.setattr(DiskArray, "__getitem__", None)
    monkeypatch.setattr(StoredDataset, "scores", None)
    assert small_copy.run("group", *options, "--scheduler", cluster.scheduler_address) == 0
    assert small_copy.contents("group/*.*[vz]") == local
    assert not list(small_copy.output.glob(".scratch*"))


def test_a_late_worker_takes_its_share(cluster):
    def number_and_process(dataset):
        return dataset, os.getpid()

    with connect(cluster.scheduler_address) as workers:
        pool = DaskPool.of(workers, int, [(k,) for k in range(48)], [1] * 48)
        assert len({process for _, process in pool.map(number_and_process)}) == 2
        cluster.scale(3)
        workers.client.wait_for_workers(3)
        numbers, processes = zip(*pool.map(number_and_process), strict=True)
        assert numbers == tuple(range(48)) and list(Counter(processes).values()) == [16] * 3
        cluster.scale(2)  # it leaves with batches that were tied to it
        while len(workers.threads()) > 2:
            time.sleep(0.1)
        assert pool.subset([1, 20, 47]).sum(lambda k: (np.ones((1, 1)), np.full((1, 1), k))) == 68


def test_tasks_of_many_batches_keep_the_datasets_in_order(cluster):
    with connect(cluster.scheduler_address) as workers:
        pool = DaskPool.of(workers, int, [(k,) for k in range(403)], [1] * 403)
        assert len(pool.batches.shared_out(pool.places)) == 16
        assert pool.map(divmod, range(1, 404)) == [(0, k) for k in range(403)]
        chosen = list(range(2, 403, 5))
        total = pool.subset(chosen).sum(lambda k, weight: np.atleast_2d(weight, k), chosen)
        assert total == np.dot(chosen, chosen)


def test_batches_are_shared_by_threads_and_few_move():
    assert Counter(moves(["a"] * 12, {"a": 1, "b": 3, "c": 2}).values()) == {"b": 6, "c": 4}
    assert moves(["a", "a", "b"], {"a": 1, "b": 1}) == {}


def test_a_worker_killed_midway_changes_nothing(cluster, small_copy, small, monkeypatch, tmp_path, caplog):
    calls = []
    holders = Batches.holders

    def holders_about_to_die(batches):
        workers = holders(batches)
        calls.append(workers)
        if len(calls) == 3:  # the tasks of this pass will be tied to a dead worker
            os.kill(batches.workers.client.run(os.getpid)[workers[0]], signal.SIGKILL)
        return workers

    monkeypatch.setattr(Batches, "holders", holders_about_to_die)
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
    shutil.rmtree(small_copy.output / "group")
    assert small_copy.run("group", "--group-column", "group", "--scheduler", tmp_path / "scheduler.json") == 0
    assert "1 lost" in caplog.text
    assert_same_result(small_copy, small)


def test_a_worker_of_another_release_does_no_work(cluster, small_copy, monkeypatch, caplog):
    monkeypatch.setattr(dask_pool, "__version__", "0.0")
    assert small_copy.run("group", "--scheduler", cluster.scheduler_address) == 64
    assert "start all from the same image" in caplog.text


def test_the_run_ends_with_a_word_when_all_workers_are_gone(monkeypatch, caplog):
    monkeypatch.setattr(dask_pool, "PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(dask_pool, "CHECK_SECONDS", 0.1)
    caplog.set_level("INFO", "jpji_bids")
    options = {"processes": False, "protocol": "tcp", **LOOPBACK}
    with LocalCluster(n_workers=1, **options) as alone, connect(alone.scheduler_address) as workers:
        pool = DaskPool.of(workers, int, [(1,)], [1])
        assert pool.map(str) == ["1"]
        alone.sync(alone.workers[0].close)
        with pytest.raises(AppError, match="none came back"):
            pool.map(str)
    assert "All Dask workers are gone. Waiting" in caplog.text


def test_a_scheduler_file_that_is_not_there(small_copy, caplog, tmp_path):
    assert small_copy.run("group", "--random-seed", 1, "--scheduler", tmp_path / "absent.json") == 66
    assert "absent.json" in caplog.text
