"""Atlases and maps get the names that their tables mean."""

import numpy as np
import pytest
from studies import MASK, SPACE, save, source_map

from jpji_bids.errors import BadData
from jpji_bids.inputs.atlases import label_names, label_table_of, map_names


def table(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(row.replace(" ", "\t") + "\n" for row in rows))
    return path


@pytest.mark.parametrize(
    "rows",
    [
        ("index name", "1 a", "2 b"),
        ("index name", "0 a", "1 b"),
        ("index name", "0 Background", "1 a", "2 b"),
        ("index name", "0 nothing", "1 a", "2 b"),
        ("Component Difumo_names Yeo_networks7", "1 a x", "2 b y"),
        ("index name", "1 Background", "2 a", "3 b"),
        ("label name", "1 a", "2 b"),
        ("index label", "1 a", "2 b"),
    ],
)
def test_labels_get_their_own_names(tmp_path, rows):
    names = label_names(table(tmp_path / "a.tsv", *rows), {0, 1, 2})
    assert (names[1], names[2]) == ("a", "b")


@pytest.mark.parametrize("labels", [{1, 2, 3, 4}, {10, 20}])
def test_a_table_from_zero_that_does_not_fit_is_refused(tmp_path, labels):
    with pytest.raises(BadData, match="one off"):
        label_names(table(tmp_path / "a.tsv", "index name", "0 a", "1 b"), labels)


@pytest.mark.parametrize("rows", [("0 a", "1 b"), ("2 b", "1 a"), ("0 background", "1 a", "2 b")])
def test_maps_are_named_in_order(tmp_path, rows):
    assert map_names(table(tmp_path / "a.tsv", "index name", *rows), 2) == ["a", "b"]


@pytest.mark.parametrize(
    ("image", "name", "serves"),
    [
        ("atlas-a_space-X_res-01_dseg.nii.gz", "atlas-a_dseg.tsv", True),
        ("tpl-X_res-02_atlas-a_desc-th25_dseg.nii.gz", "tpl-X_atlas-a_dseg.tsv", True),
        ("sub-01/anat/sub-01_space-X_desc-aseg_dseg.nii.gz", "desc-aseg_dseg.tsv", True),
        ("tpl-X_res-02_atlas-a_probseg.nii.gz", "tpl-X_res-01_atlas-a_probseg.tsv", True),
        ("tpl-X_res-02_atlas-a_dseg.nii.gz", "tpl-X_dseg.tsv", False),
        ("atlas-a_desc-100_dseg.nii.gz", "atlas-a_desc-200_dseg.tsv", False),
        ("mine_2mm.nii.gz", "other_2mm.tsv", False),
    ],
)
def test_a_table_with_fewer_entities_serves_its_own_atlas_only(tmp_path, image, name, serves):
    path = table(tmp_path / name, "index name")
    assert (label_table_of(tmp_path / image) == path) == serves


def test_the_dry_run_checks_the_atlas_of_clusters(copied, tmp_path, caplog):
    for name, code, words in (("space-T1w.nii", 65, "in the space T1w"), ("mine.nii", 0, "mine.tsv")):
        atlas = save(tmp_path / name, MASK.astype(np.uint8))
        assert copied.run("group", "--dry-run", "--atlas", atlas) == code and words in caplog.text


@pytest.mark.parametrize(("weights", "code", "words"), [((-2, 0), 65, "0 and 2"), ((1, 1), 0, "0, 1, 2")])
def test_templates_that_repeat_each_other(copied, tmp_path, caplog, weights, code, words):
    maps = np.stack([source_map(0), source_map(1)], -1)
    path = save(tmp_path / f"{SPACE}_maps.nii", np.concatenate([maps, (maps @ weights)[..., None]], -1))
    assert copied.run("group", "--dry-run", "--templates", path) == code and words in caplog.text
