"""Surface files and geometry, against nibabel and against shapes whose answers are known."""

import re
import subprocess
import sys

import cortices
import nibabel as nib
import numpy as np
import pytest
from cortices import (
    CORTEX,
    MODELS,
    POSITIONS,
    VERTICES,
    save_cifti,
    save_gifti,
    save_mesh,
    save_meshes,
    sphere,
)
from nibabel import cifti2
from scipy.sparse.csgraph import dijkstra

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.content import cached_template
from jpji_bids.files.writing import transaction
from jpji_bids.spaces import open_image
from jpji_bids.spaces.mesh import Mesh
from jpji_bids.spaces.surface.meshes import (
    all_points,
    from_files,
    fsaverage5,
    mean_meshes,
    read_meshes,
    standard_meshes,
)

NOISE = np.random.default_rng(0).standard_normal((5, len(MODELS))).astype(np.float32)


@pytest.fixture
def run(tmp_path):
    return open_image(save_cifti(tmp_path / "a_bold.dtseries.nii", NOISE))


@pytest.fixture
def space(run, tmp_path):
    return run.space.on(from_files("", *([path] for path in save_meshes(tmp_path))))


def test_a_cifti_file_is_read_as_nibabel_reads_it(run, space):
    assert (run.volumes, run.time_step) == (5, 2.0)
    assert np.array_equal(space.read(run), NOISE)
    assert np.allclose(space.positions(), POSITIONS, atol=1e-4)
    assert list(dict.fromkeys(space.structures())) == [
        "left cortex",
        "right cortex",
        "left thalamus",
        "right thalamus",
    ]


def test_scaled_integers_and_unset_voxel_sizes_are_read(tmp_path):
    image = cifti2.Cifti2Image(NOISE + 50, (cifti2.SeriesAxis(0, 1, 5), MODELS))
    image.set_data_dtype(np.int16)
    nib.save(image, path := tmp_path / "a.dtseries.nii")
    content = bytearray(path.read_bytes())
    content[104:168] = bytes(64)  # pixdim, as in some of the HCP's files
    path.write_bytes(content)
    assert np.allclose(open_image(path).table().T, NOISE + 50, atol=1e-3)


def test_maps_are_written_on_the_same_brain_models_with_their_names(space, tmp_path):
    mask, names = NOISE[0] > 0, ["<b> & é", "two\x00"]
    with transaction() as files:
        space.within(mask).write(files, tmp_path / "a.dscalar.nii", NOISE[:2, mask], names)
    image = nib.load(tmp_path / "a.dscalar.nii")
    assert image.header.get_axis(1) == MODELS
    assert list(image.header.get_axis(0).name) == ["<b> & é", "two"]
    assert np.array_equal(image.get_fdata(), NOISE[:2] * mask)


def test_a_pair_is_read_and_written_by_either_name(tmp_path):
    data = NOISE[:, : 2 * VERTICES]
    save_gifti(tmp_path / "hemi-L_bold.func.gii", data)
    run = open_image(tmp_path / "hemi-R_bold.func.gii")
    with transaction() as files:
        run.space.write(files, tmp_path / "hemi-L_maps.func.gii", run.space.read(run), list("abcde"))
    assert np.array_equal(cortices.load(tmp_path / "hemi-L_maps.func.gii"), data)
    right = nib.load(tmp_path / "hemi-R_maps.func.gii")
    assert (right.meta["AnatomicalStructurePrimary"], right.darrays[1].meta["Name"]) == ("CortexRight", "b")


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content[:-10],
        lambda content: content[:2000],
        lambda content: b"",
        lambda content: content.replace(b'IndexCount="460"', b'IndexCount="461"'),
        lambda content: content.replace(b'Vertices="500"', b'Vertices="400"'),
        lambda content: content.replace(b"41 42 43", b"41 41 43"),
        lambda content: content.replace(b"<Matrix>", b"<Matrax>"),
    ],
)
def test_a_damaged_cifti_file_is_refused(run, change):
    run.path.write_bytes(change(run.path.read_bytes()))
    with pytest.raises(BadData, match=r"a_bold\.dtseries\.nii is damaged"):
        open_image(run.path)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text[:-30],
        lambda text: "",
        lambda text: text.replace('NumberOfDataArrays="5"', 'NumberOfDataArrays="x"'),
        lambda text: re.sub("<Data>.{8}", "<Data>AAAAAAAA", text),
    ],
)
def test_a_damaged_hemisphere_is_named(tmp_path, change):
    left, right = (
        save_gifti(tmp_path / "hemi-L_bold.func.gii", NOISE[:, :100]),
        tmp_path / "hemi-R_bold.func.gii",
    )
    right.write_text(change(right.read_text()))
    with pytest.raises(BadData, match=r"hemi-R_bold\.func\.gii is damaged"):
        open_image(left).table()


def test_an_atlas_may_have_other_brain_models_of_the_same_mesh(space, tmp_path):
    whole = cortices.brain_models(np.ones(VERTICES, bool))[: 2 * VERTICES]
    numbers = np.arange(2 * VERTICES, dtype=np.float32)
    labels = cifti2.LabelAxis(["atlas"], [{7: ("seven", (1, 0, 0, 1))}])
    atlas = open_image(save_cifti(tmp_path / "a.dlabel.nii", numbers[None], whole, labels))
    expected = np.append(numbers[np.tile(CORTEX, 2)], np.zeros(MODELS.volume_mask.sum()))
    assert atlas.labels == {7: "seven"}
    assert np.array_equal(space.nearest_values(atlas), expected)
    pair = save_gifti(tmp_path / "hemi-L_a.label.gii", numbers[None])
    assert np.array_equal(space.nearest_values(open_image(pair)), expected)
    with pytest.raises(BadData, match="give a file on their mesh"):
        space.nearest_values(open_image(save_gifti(pair, numbers[None, :100])))


def test_a_volume_is_sampled_where_the_columns_lie(run, space, tmp_path):
    affine = nib.affines.from_matvec(2 * np.eye(3), [-60, -60, -20])
    nib.save(nib.Nifti1Image(2.0 * np.indices((61, 50, 40))[0] - 60, affine), tmp_path / "x.nii")
    image = open_image(tmp_path / "x.nii")
    assert np.abs(space.nearest_values(image) - POSITIONS[:, 0]).max() <= 1
    assert np.allclose(space.read(image)[0], POSITIONS[:, 0], atol=1e-3)
    with pytest.raises(MissingInput, match="--surfaces"):
        run.space.nearest_values(image)


def test_the_sampler_finds_each_voxel_at_its_place_and_nothing_far_away(space):
    values = space.sampler(NOISE[0], smooth=True)(np.vstack([POSITIONS[MODELS.volume_mask], [0, 90, 0]]))
    assert np.array_equal(values, [*NOISE[0][MODELS.volume_mask], 0])


def test_distances_and_areas_on_a_sphere():
    points, faces = sphere(3000)
    mesh = Mesh(50 * points, faces)
    arcs = 50 * np.arccos((points @ points[1000]).clip(-1, 1))
    ratios = dijkstra(mesh.steps(), indices=1000)[arcs > 1] / arcs[arcs > 1]
    assert ratios.min() > 0.995 and ratios.mean() < 1.025
    assert mesh.areas().sum() == pytest.approx(4 * np.pi * 50**2, rel=0.005)


def test_nothing_leaks_from_other_structures_or_from_places_without_signal(space, tmp_path):
    levels = np.unique(MODELS.name, return_inverse=True)[1] + 1.0
    data = np.outer([0, 1, 2], levels).astype(np.float32)
    data[:, 100], data[1, 101], data[1, 102], data[:, -1] = 0, np.nan, np.inf, 900
    smoothed, kept, _ = space.smooth(open_image(save_cifti(tmp_path / "b.dtseries.nii", data)), 8.0, None)
    assert np.flatnonzero(~kept.mask).tolist() == [100, 101, 102, len(MODELS) - 1]
    assert np.allclose(smoothed, data[:, kept.mask], atol=1e-5)


def test_the_medial_wall_of_fsaverage_leaves_the_mask_though_it_has_numbers(tmp_path):
    data = np.random.default_rng(0).standard_normal((3, 2 * 10242))
    run = open_image(save_gifti(tmp_path / "hemi-L_space-fsaverage5_bold.func.gii", data))
    wall = all_points(fsaverage5().load())[~run.space.smooth(run, 0.0, None)[1].mask]
    assert len(wall) == 1038 + 1020  # the vertices without a region in the Desikan-Killiany atlas
    assert np.median(np.abs(wall[:, 0])) < 12


def test_wrong_meshes_are_refused(tmp_path):
    left, right = save_meshes(tmp_path)
    with pytest.raises(BadData, match="says that it is CortexRight"):
        read_meshes([right], [left])
    unnamed = [save_mesh(tmp_path / f"{side}.gii", *cortices.hemisphere(side)) for side in "RL"]
    with pytest.raises(BadData, match="left hemisphere first"):
        read_meshes(unnamed[:1], unnamed[1:])
    with pytest.raises(BadData, match="give the midthickness"):
        read_meshes([save_mesh(tmp_path / "s.gii", *sphere(), GeometricType="Spherical")], [right])
    with pytest.raises(BadData, match="holds no mesh"):
        read_meshes([save_gifti(tmp_path / "hemi-L_a.func.gii", NOISE[:, :10])], [right])


def test_the_59k_mesh_is_interpolated_from_the_cached_32k(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    folder, (finer, faces) = tmp_path / "tpl-fsLR", sphere(900)
    save_meshes(folder, "tpl-fsLR_den-32k_hemi-{}_midthickness.surf.gii")
    assert standard_meshes("fsLR", 59292) is None
    for side in "LR":
        save_mesh(
            folder / f"tpl-fsLR_hemi-{side}_den-32k_sphere.surf.gii", *sphere(), GeometricType="Spherical"
        )
        save_mesh(folder / f"tpl-fsLR_hemi-{side}_den-59k_sphere.surf.gii", 100 * finer, faces)
    right = standard_meshes("fsLR", 59292).load()[1]
    assert np.abs(right.points - (finer * [18, 36, 24] + [32, -15, 15])).max() < 0.5


def test_the_download_fetches_the_files_that_are_looked_for(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    code = """
from templateflow import api
from jpji_bids.spaces.surface.meshes import download_meshes
api.get = lambda *names, **query: [path.write_text("fetched") for path in api.ls(*names, **query)]
assert download_meshes()"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert cached_template("fsLR", "hemi-R_den-32k_desc-nomedialwall_dparc.label.gii")


def test_the_mean_of_tilted_heads_is_put_back_in_place(tmp_path):
    meshes, (cos, sin) = fsaverage5().load(), (np.cos(0.25), np.sin(0.25))
    tilt, sources = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]), []
    for shift in (10, 40):
        paths = [
            save_mesh(tmp_path / f"{shift}{n}.gii", 0.9 * mesh.points @ tilt + shift, mesh.faces)
            for n, mesh in enumerate(meshes)
        ]
        sources.append(from_files("", paths[:1], paths[1:]))
    assert np.linalg.norm(all_points(mean_meshes(sources).load()) - all_points(meshes), axis=1).mean() < 2
