import os
import shutil

import cortices
import pytest
from studies import App, write_two_groups
from threadpoolctl import threadpool_limits

# The tests run side by side, and their arrays are too small to gain from BLAS threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A two-group study after both levels. Tests must not change it."""
    top = tmp_path_factory.mktemp("finished")
    write_two_groups(top / "bids")
    app = App(top / "bids", top / "output")
    app.both("--group-column", "group")
    return app


@pytest.fixture(scope="session", params=[cortices.CIFTI, cortices.GIFTI], ids=["cifti", "gifti"])
def on_surface(request, tmp_path_factory):
    """The like on the cortex. The meshes are given at the participant level only."""
    top = tmp_path_factory.mktemp("surface")
    cortices.write_two_groups(top / "bids", request.param, 12, widened=0.4)
    app = App(top / "bids", top / "output")
    assert app.run("participant", "--surfaces", *cortices.save_meshes(top)) == 0
    assert app.run("group", "--group-column", "group", "--inference", "tfce", "--n-permutations", 200) == 0
    return app


@pytest.fixture
def copied(finished, tmp_path):
    """A copy of that study and its outputs, to change."""
    return App(
        *(shutil.copytree(folder, tmp_path / folder.name) for folder in (finished.bids, finished.output))
    )


@pytest.fixture
def app(tmp_path):
    """An empty study."""
    (tmp_path / "bids").mkdir()
    return App(tmp_path / "bids", tmp_path / "output")
