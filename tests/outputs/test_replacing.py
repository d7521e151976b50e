"""A group run destroys no earlier result, and no file of the user's."""

import errno
import re
import shutil

import numpy as np
import pytest
from bids import BIDSLayout
from studies import bold_of, words_of, write_run

GROUPS = ("--group-column", "group")


def kept(app, number=1):
    folder = f"derivatives/replaced-{number}/"
    return {name.removeprefix(folder): content for name, content in app.contents(f"{folder}**/*.*").items()}


def analysis_of(app):
    """All but the participant level's files."""
    contents = app.contents("sub-*/**/*.*") | app.contents("group/*")
    contents = {name: data for name, data in contents.items() if not re.search("-(pca|quality)_", name)}
    return contents | app.contents("[!.]*.*")


def add_users_files(app):
    endings = {"report.html": "_submitted", "sources.tsv": " (copy)", "summary.tsv": "_v2", "tests.tsv": "2"}
    originals = {app.one(f"group/*_{name}"): ending for name, ending in endings.items()}
    paths = [path.with_stem(path.stem + ending) for path, ending in originals.items()]
    paths.append(app.one("group/*report.html").with_suffix(".pdf"))
    for path in paths:
        path.write_text("mine")
    return paths


@pytest.mark.parametrize("options", [("--participant-label", "01", "02", "03"), ("--n-sources", 2)])
def test_a_replaced_analysis_is_kept_whole(copied, finished, caplog, options):
    mine = add_users_files(copied)
    assert copied.run("group", *options) == 0
    assert kept(copied) == analysis_of(finished)
    assert f"kept whole in {copied.output / 'derivatives/replaced-1'}." in caplog.text
    assert all(path.read_text() == "mine" for path in mine)
    assert [path.name for path in copied.output.glob("group/*contrast-group*")] == [mine[2].name]
    layout = BIDSLayout(copied.output, validate=False, is_derivative=True)
    assert len(layout.get(subject="01", desc="networks", suffix="components")) == 1

    assert copied.run("group", *GROUPS, "--compare-with", copied.output / "derivatives/replaced-1") == 0
    assert "In the analysis replaced-1 it holds" in words_of(copied)
    assert kept(copied) == analysis_of(finished) and kept(copied, 2)


def test_on_one_decomposition_a_copy_is_kept_only_if_something_would_be_lost(copied, finished):
    mine = add_users_files(copied)
    assert copied.run("group", *GROUPS) == 0 and copied.run("group", "--group-column", "age") == 0
    assert not (copied.output / "derivatives").exists()

    earlier = {name: content for name, content in copied.contents("group/*").items() if content != b"mine"}
    assert copied.run("group", *GROUPS, "--n-permutations", 100) == 0
    assert kept(copied) == earlier

    copied.one("group/*_findings.tsv").write_text("my notes")
    assert copied.run("group") == 0
    assert b"my notes" in kept(copied, 2).values() and all(path.read_text() == "mine" for path in mine)


def test_an_analysis_under_another_name_is_kept_whole_when_its_datasets_are_used_again(app):
    rng = np.random.default_rng(0)
    for name in (f"sub-{person}_ses-{session}_task-rest" for person in (1, 2) for session in (1, 2)):
        write_run(app.bids, name, bold_of([0, 1], rng, 40))
    app.both("--unit", "run", "--n-sources", 2)
    first, group = analysis_of(app), app.contents("group/*")
    assert app.run("group", "--unit", "run", "--session-label", 1, "--n-sources", 2) == 0
    assert kept(app) == first and group.items() < app.contents("group/*").items()


def test_a_move_that_fails_halfway_goes_on_in_the_same_folder(small_copy, small, monkeypatch):
    move, moved = shutil.move, []

    def failing(*paths):
        if len(moved) == 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        moved.append(move(*paths))

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "move", failing)
        assert small_copy.run("group", "--random-seed", 1) == 73
    assert small_copy.run("group", "--random-seed", 1) == 0
    assert kept(small_copy) == analysis_of(small)
