"""Jobs in one folder take turns, and a dead job is in nobody's way."""

import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from jpji_bids.errors import CannotWrite
from jpji_bids.files import claims
from jpji_bids.files.claims import claim


class Waited(Exception):
    pass


@pytest.fixture(autouse=True)
def never_sleep(monkeypatch):
    def pause():
        raise Waited

    monkeypatch.setattr(claims, "pause", pause)


def has_to_wait(folder, participants=None):
    try:
        with claim(folder, participants):
            return False
    except Waited:
        return True


@pytest.mark.parametrize("locks", [True, False])
@pytest.mark.parametrize(
    ("first", "second", "waits"),
    [
        (None, None, True),
        (["1"], None, True),
        (None, ["1"], True),
        (["1", "2"], ["2"], True),
        (["1"], ["2"], False),
    ],
)
def test_only_jobs_on_the_same_results_wait(tmp_path, monkeypatch, locks, first, second, waits):
    if not locks:
        monkeypatch.setattr(claims, "lock", lambda file, shared: None)
    with claim(tmp_path, first):
        assert has_to_wait(tmp_path, second) == waits
    assert not has_to_wait(tmp_path, second) and not list(tmp_path.iterdir())


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_killed_job_blocks_nobody(tmp_path, monkeypatch, elsewhere):
    code = "import pathlib, sys; from jpji_bids.files.claims import claim\n"
    code += "with claim(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], stdin=-1, stdout=-1) as job:
        job.stdout.readline()
        assert has_to_wait(tmp_path)
        job.kill()
    if elsewhere:  # a free lock says nothing of another machine's job, but its silence does
        monkeypatch.setattr(claims, "machine", lambda: "another")
        assert has_to_wait(tmp_path)
        os.utime(next(tmp_path.iterdir()), (0, 0))
    assert not has_to_wait(tmp_path) and not list(tmp_path.iterdir())


def test_a_job_that_was_taken_for_dead_does_not_report_success(tmp_path):
    with pytest.raises(CannotWrite, match="took over"), claim(tmp_path):
        next(tmp_path.iterdir()).unlink()


@pytest.mark.parametrize("level", ["participant", "group"])
def test_a_level_writes_nothing_until_its_turn(small_copy, monkeypatch, caplog, level):
    before, other = small_copy.contents("[!.]*/**/*.*"), ExitStack()
    other.enter_context(claim(small_copy.output, ["01"]))
    options = "--participant-label", "01", "02", "--random-seed", 5, "--high-pass", 0

    def pause():
        assert small_copy.contents("[!.]*/**/*.*") == before
        other.close()

    monkeypatch.setattr(claims, "pause", pause)
    assert small_copy.run(level, *options, "--dry-run") == 0 and "Another job" not in caplog.text
    assert small_copy.run(level, *options) == 0 and "Another job" in caplog.text
    assert small_copy.contents("[!.]*/**/*.*") != before
