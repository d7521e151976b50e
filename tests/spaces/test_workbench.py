"""Connectome Workbench as the outside reference."""

import shutil
import subprocess

import cortices
import nibabel as nib
import numpy as np
import pytest

from jpji_bids.files.writing import transaction
from jpji_bids.spaces import open_image
from jpji_bids.spaces.surface.meshes import from_files
from jpji_bids.stats.clusters import cluster_enhancer, cluster_table

pytestmark = pytest.mark.skipif(not shutil.which("wb_command"), reason="needs wb_command")


def workbench(*arguments):
    done = subprocess.run(["wb_command", *map(str, arguments)], capture_output=True, text=True, check=True)
    assert "WARNING" not in done.stderr
    return done.stdout


@pytest.fixture
def noise(tmp_path):
    """A run of white noise, its space, and the meshes."""
    data = np.random.default_rng(0).standard_normal((20, len(cortices.MODELS))).astype(np.float32)
    run, meshes = (
        open_image(cortices.save_cifti(tmp_path / "a.dtseries.nii", data)),
        cortices.save_meshes(tmp_path),
    )
    return run, run.space.on(from_files("", meshes[:1], meshes[1:])), meshes


def test_smoothing_agrees(noise, tmp_path):
    run, space, (left, right) = noise
    path, surfaces = tmp_path / "b.dtseries.nii", ["-left-surface", left, "-right-surface", right]
    workbench("-cifti-smoothing", run.path, 10, 10, "COLUMN", path, "-fwhm", *surfaces)
    ours, theirs = space.smooth(run, 10.0, None)[0], cortices.load(path)
    theirs -= theirs[0]
    for part in (space.on_surface(), ~space.on_surface()):
        assert np.corrcoef(ours[:, part].ravel(), theirs[:, part].ravel())[0, 1] > 0.998
        assert ours[:, part].std() == pytest.approx(theirs[:, part].std(), rel=0.03)


def test_it_opens_our_files_and_agrees_on_areas_and_enhancement(noise, tmp_path):
    run, space, (left, _) = noise
    values = 5 * space.smooth(run, 12.0, None)[0][1]
    ours, metric, theirs = tmp_path / "b.dscalar.nii", tmp_path / "b.func.gii", tmp_path / "c.func.gii"
    with transaction() as files:
        space.write(files, ours, values, ["a name"])
    assert workbench("-file-information", ours, "-only-map-names").strip() == "a name"
    workbench("-cifti-separate", ours, "COLUMN", "-metric", "CORTEX_LEFT", metric)

    def result(*arguments):
        workbench(*arguments, theirs)
        return nib.load(theirs).darrays[0].data[cortices.CORTEX]

    is_left = space.structures() == "left cortex"
    enhanced, expected = (
        cluster_enhancer(space)(values[None])[0],
        np.abs(result("-metric-tfce", left, metric)),
    )
    assert np.abs(enhanced[is_left] - expected).max() < 0.05 * expected.max()
    found = {0: values * (values > 0.5)}
    table = cluster_table(found, found, space, np.zeros(space.size, int), {})
    area = result("-surface-vertex-areas", left)[values[is_left] > 0.5].sum()
    assert table["area_mm2"][table["structure"] == "left cortex"].sum() == pytest.approx(area, rel=1e-3)
    voxels = table[table["structure"].str.endswith("thalamus")]
    assert len(voxels) and voxels["area_mm2"].isna().all()
    assert np.array_equal(voxels["volume_mm3"], 64 * voxels["n_voxels"])
