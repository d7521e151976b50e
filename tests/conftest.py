import fcntl
import gc
import os

import cortices
import pytest
from isal.isal_zlib import crc32
from nibabel.openers import Opener
from studies import App, copy_of, write_two_groups
from threadpoolctl import threadpool_limits

from jpji_bids.spaces import volume

# The tests run side by side, and their arrays are too small to gain from threads.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
threadpool_limits(1)
Opener.default_compresslevel = 0  # noise does not compress


@pytest.fixture(scope="session", autouse=True)
def slices_sampled_once():
    """Hundreds of reports show the same slices of the template and of the shared studies."""
    sample, known = volume.sample, {}

    def remembered(values, affine, order, points):
        key = order, *((part.shape, crc32(part.ravel("K"))) for part in (values, affine, points))
        if key not in known:
            known[key] = sample(values, affine, order, points)
        return known[key].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(volume, "sample", remembered)
        yield


def pytest_collection_finish():
    gc.freeze()  # or every collection of garbage would go through all the libraries' objects


@pytest.fixture(scope="session")
def shared_study(tmp_path_factory):
    """Gives the study of a name, which `build(app)` makes once for all of pytest's workers."""
    top = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        top = top.parent

    def study(name, build):
        folder = top / f"shared-{name}"
        app = App(folder / "bids", folder / "output")
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "done").exists():
                build(app)
                (folder / "done").touch()
        return app

    return study


def two_groups(size):
    def build(app):
        write_two_groups(app.bids, size)
        app.both("--group-column", "group")

    return build


@pytest.fixture(scope="session")
def finished(shared_study):
    """A study of twelve people in two groups, after both levels. Tests must not change it."""
    return shared_study("finished", two_groups(12))


@pytest.fixture(scope="session")
def small(shared_study):
    """The like of four people, for tests that need no finding."""
    return shared_study("small", two_groups(4))


@pytest.fixture(scope="session", params=[cortices.CIFTI, cortices.GIFTI], ids=["cifti", "gifti"])
def on_surface(request, shared_study):
    """The like of twelve on the cortex. The meshes are given at the participant level only."""

    def build(app):
        cortices.write_two_groups(app.bids, request.param, 12, widened=0.4)
        assert app.run("participant", "--surfaces", *cortices.save_meshes(app.bids.parent)) == 0
        options = "--group-column", "group", "--inference", "tfce", "--n-permutations", 200
        assert app.run("group", *options) == 0

    return shared_study("cifti" if request.param == cortices.CIFTI else "gifti", build)


@pytest.fixture
def copied(finished, tmp_path):
    """A copy of `finished` and its outputs, to change."""
    return copy_of(finished, tmp_path)


@pytest.fixture
def small_copy(small, tmp_path):
    return copy_of(small, tmp_path / "small")


@pytest.fixture
def app(tmp_path):
    """An empty study."""
    (tmp_path / "bids").mkdir()
    return App(tmp_path / "bids", tmp_path / "output")
