"""Forks, scratch files, and how often the group level opens what is stored."""

import fcntl
import os
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import parcellations
import pytest
from studies import App

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.outputs import stored
from jpji_bids.runtime.executor import Executor, Store
from jpji_bids.workflows import cohort, screening

FORKS = Executor(2, forks=True)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the jobs run in threads")


@on_linux
def test_forks_give_their_results_in_order():
    results = list(FORKS.map("Step", lambda number: (number**2, os.getpid()), range(20)))
    assert [square for square, _ in results] == [number**2 for number in range(20)]
    assert os.getpid() not in {process for _, process in results}


@on_linux
def test_a_forks_error_or_death_reaches_the_caller():
    def refuse(number):
        raise BadData(f"Number {number} is bad.")

    with pytest.raises(BadData, match="Number 0 is bad"):
        list(FORKS.map("Step", refuse, range(4)))
    with pytest.raises(MemoryError):
        list(FORKS.map("Step", lambda _: os.kill(os.getpid(), signal.SIGKILL), range(4)))


@on_linux
def test_forks_end_with_a_killed_parent_and_free_its_lock(tmp_path):
    script = """
import fcntl, os, sys, time
from jpji_bids.parallel.threads import in_processes
fcntl.flock(lock := open(sys.argv[1], "w"), fcntl.LOCK_EX)
parent = os.getpid()
list(in_processes(lambda number: os.kill(parent, 9) if number else time.sleep(1000), range(2), 2))
"""
    # The pipe closes only once the forks are gone too.
    ended = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "lock"], stdout=subprocess.PIPE, timeout=120
    )
    assert ended.returncode == -signal.SIGKILL
    with (tmp_path / "lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)


@pytest.mark.parametrize("on_disk", [False, True])
def test_jobs_fill_in_the_rows_of_a_scratch_array(on_disk, tmp_path):
    values = np.random.default_rng(0).standard_normal((5, 3000), np.float32)
    store = Store(tmp_path if on_disk else None)
    array = store.empty(values.shape)
    list(FORKS.map("Step", lambda row: array.__setitem__(row, values[row]), range(5)))
    assert np.array_equal(array[:, 1000:2500], values[:, 1000:2500])
    assert np.array_equal(store.keep(values.T)[:], values.T)


def test_a_scratch_file_that_is_gone_is_not_made_anew(tmp_path):
    array = Store(tmp_path).empty((2, 3))
    array.path.unlink()
    with pytest.raises(MissingInput, match="must see that folder"):
        array[0] = np.ones(3)


def test_parcels_give_the_same_files_in_forks_and_in_one_process(app, tmp_path):
    parcellations.write_two_groups(app.bids, 4)
    forked = App(app.bids, tmp_path / "forked")
    app.both("--n-sources", 4)
    forked.both("--n-sources", 4, "--nprocs", 2)
    assert forked.contents("**/*.tsv") == app.contents("**/*.tsv")


def test_the_group_level_opens_each_stored_image_once(small_copy, monkeypatch):
    opened = Counter()
    open_image = stored.open_image

    def counting(path: Path):
        opened[path] += 1
        return open_image(path)

    for module in (stored, screening, cohort):
        monkeypatch.setattr(module, "open_image", counting)
    assert small_copy.run("group", "--group-column", "group", "--n-sources", 2) == 0
    assert opened == Counter(small_copy.output.glob("sub-*/func/*desc-[pq]*.nii.gz"))
