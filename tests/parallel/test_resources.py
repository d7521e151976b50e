"""Limits of control groups, on folders laid out as Linux lays them out; and progress."""

import io
import sys
from itertools import count

import pytest

from jpji_bids.parallel import resources, threads
from jpji_bids.parallel.pool import LocalPool
from jpji_bids.parallel.resources import memory_budget_mb, require_memory, usable_cores

MB = 2**20
UNLIMITED = 9223372036854771712
LAYOUTS = {
    "SLURM, version 2": {
        "cgroup": "0::/slurm/job_7/step_batch/user/task_0",
        "mountinfo": "30 23 0:26 / TOP/fs rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate",
        "fs/slurm/job_7/memory.max": 600 * MB,
        "fs/slurm/job_7/cpu.max": "50000 100000",
        "fs/slurm/job_7/step_batch/user/task_0/memory.max": "max",
        "fs/slurm/job_7/step_batch/user/task_0/cpu.max": "max 100000",
        "fs/slurm/job_8/memory.max": 100 * MB,
    },
    "SLURM, version 1": {
        "cgroup": "4:memory:/slurm/job_7/step_batch\n2:cpu,cpuacct:/slurm/job_7\n1:cpuset:/other\n0::/",
        "mountinfo": "33 32 0:30 / TOP/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
        "36 32 0:33 / TOP/memory rw - cgroup cgroup rw,memory\n42 32 0:39 / TOP/unified rw - cgroup2 none rw",
        "memory/memory.limit_in_bytes": UNLIMITED,
        "memory/slurm/job_7/memory.limit_in_bytes": 600 * MB,
        "memory/slurm/job_7/step_batch/memory.limit_in_bytes": 900 * MB,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
    },
    "Docker, version 2": {
        "cgroup": "0::/",
        "mountinfo": "30 23 0:26 / TOP/fs ro - cgroup2 cgroup rw",
        "fs/memory.max": 600 * MB,
        "fs/cpu.max": "25000 50000",
    },
    "Docker, version 1": {
        "cgroup": "4:memory:/docker/ab\n2:cpu:/docker/ab",
        "mountinfo": "33 32 0:30 /docker/ab TOP/cpu ro master:9 - cgroup cgroup rw,cpu\n"
        "36 32 0:33 /docker/ab TOP/memory ro - cgroup cgroup rw,memory",
        "memory/memory.limit_in_bytes": 600 * MB,
        "cpu/cpu.cfs_quota_us": 50000,
        "cpu/cpu.cfs_period_us": 100000,
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_jobs_limits_bound_the_memory_and_the_cores(layout, tmp_path, monkeypatch, caplog):
    for name, content in LAYOUTS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n".replace("TOP", str(tmp_path)))
    monkeypatch.setattr(resources, "PROCESS", tmp_path)
    assert [memory_budget_mb(asked) for asked in (None, 500, 4000)] == [300, 500, 600]
    assert (resources.core_limit(), usable_cores(None), usable_cores(3)) == (0.5, 1, 3)
    require_memory(700, "The work", None)
    assert "has 600 MB and may be killed" in caplog.text


def test_without_control_groups_nothing_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "PROCESS", tmp_path)
    assert memory_budget_mb(10**7) == 10**7 and resources.core_limit() == float("inf")


@pytest.fixture
def slow_step(monkeypatch, caplog):
    """Each of its five items takes a minute."""
    caplog.set_level("INFO", "jpji_bids")
    monkeypatch.setattr(threads, "monotonic", count(0, 60).__next__)
    return threads.with_progress("Read", "abcde", 5)


def test_a_log_gets_plain_lines_with_the_time_left(slow_step, caplog, capsys):
    assert "".join(slow_step) == "abcde"
    assert caplog.messages[::3] == ["Read 1 of 5, about 4 min left.", "Read 4 of 5, about 60 s left."]
    assert "\r" not in capsys.readouterr().err


def test_work_that_arrives_together_counts_together(slow_step, caplog):
    list(threads.with_progress("Read", [30, 10], 40, size=int))
    assert caplog.messages == ["Read 30 of 40, about 20 s left."]


def test_many_quick_passes_are_not_silent(monkeypatch, caplog):
    caplog.set_level("INFO", "jpji_bids")
    now = [0]
    monkeypatch.setattr(threads, "monotonic", lambda: now[0])
    pool = LocalPool([1], [1])
    for _ in range(20):
        pool.map(lambda _: now.insert(0, now[0] + 7))
    assert caplog.messages == [f"Pass {n} over the datasets is done." for n in (9, 18)]


def test_a_terminal_gets_a_bar(slow_step, caplog, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert "".join(slow_step) == "abcde"
    first = terminal.getvalue().split("\r")[1]
    assert first.startswith("Read 1 of 5 |") and first.endswith("| about 4 min left")
    assert not caplog.messages
