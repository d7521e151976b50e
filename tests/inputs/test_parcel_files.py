"""Parcel time series and their atlases, as the pipelines name and write them."""

import json

import cortices
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from parcellations import NAMES, XCPD, atlas_labels, series_of, write_atlas, write_ptseries, write_series
from studies import AFFINE, bold_of, confounds_of, save, write_run

from jpji_bids.errors import AppError, Problems
from jpji_bids.files.writing import transaction
from jpji_bids.inputs.atlases import atlas_at
from jpji_bids.inputs.folders import find_derivatives
from jpji_bids.inputs.geometry import with_atlas
from jpji_bids.settings import Settings
from jpji_bids.spaces import open_image
from jpji_bids.spaces.parcels import Parcels, impute_parcels
from jpji_bids.workflows.runs import plan_jobs

TABLE = series_of(np.random.default_rng(0), volumes=30)
MOVED = np.isin(np.arange(30), [5, 8])


def runs_of(app, **options):
    problems, settings = Problems(), Settings(app.bids, app.output, "participant", **options)
    runs = plan_jobs([find_derivatives(app.bids, [], settings.parcels)], settings, problems)[1]
    problems.raise_any()
    return runs


def values_of(image, names=NAMES):
    return pd.DataFrame(image.table().T, columns=image.space.names)[list(names)]


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize("ending", ["atlas-A_timeseries", "seg-A_stat-mean_timeseries"])
def test_xcpd_with_its_censoring_copies_and_twins(app, ending, is_cut):
    table, func = TABLE[~MOVED] if is_cut else TABLE, app.bids / "sub-01/func"
    for run in ("run-1", "run-2"):
        start = f"sub-01_hash-1a_task-x_{run}"
        name = f"{start}_space-fsLR_{ending}"
        write_series(app.bids, name, table.add_suffix("_hash-1a"), {"SamplingFrequency": "TR"})
        write_ptseries(func / f"{name.replace('-A', '-A_den-91k')}.ptseries.nii", table, 3.0)
        flags = pd.DataFrame({"framewise_displacement_hash-1a": 1.0 * MOVED})
        flags.to_csv(func / f"{start}_outliers.tsv", sep="\t", index=False)
    write_series(app.bids, f"sub-01_hash-1a_task-x_space-fsLR_{ending}", pd.concat([table] * 2), {})
    (func / f"{start}_space-fsLR_den-91k_desc-denoised_bold.json").write_text('{"RepetitionTime": 1.5}')
    runs = runs_of(app)
    assert [run.files.bold.suffix for run in runs] == [".tsv"] * 2
    for run, seconds in zip(runs, (3.0, 1.5), strict=True):
        assert run.times(run.kept_volumes(0)).tolist() == (seconds * np.flatnonzero(~MOVED)).tolist()
        assert np.allclose(
            values_of(run.image).iloc[run.image_rows[run.kept_volumes(0)]], TABLE[~MOVED], rtol=1e-5
        )


def test_ptseries_alone(app):
    write_ptseries(app.bids / "sub-01/func/sub-01_task-x_space-fsLR_bold.ptseries.nii", TABLE, 0.72)
    (run,) = runs_of(app)
    assert run.repetition_time == 0.72 and np.allclose(values_of(run.image), TABLE)


def test_giga_connectome(app, caplog):
    sidecar = {"SamplingFrequency": 0.4, "MeanFramewiseDisplacement": 0.12}
    sidecar |= {"NumberOfVolumesDiscardedByMotionScrubbing": 3}
    sidecar |= {"NumberOfVolumesDiscardedByNonsteadyStatesDetector": 2}
    for person, table in (("sub-1", TABLE), ("sub-2", TABLE.drop(columns=NAMES[4]))):
        name = f"{person}_task-x_seg-Tiny_desc-denoiseScrubbing.2_timeseries"
        path = write_series(app.bids, name, table.set_axis(range(table.shape[1]), axis=1), {})
        path.with_name(name.replace("_seg-Tiny", "") + ".json").write_text(json.dumps(sidecar))
    with pytest.raises(AppError, match="119 columns without names"):
        runs_of(app)
    for person, lost in (("sub-1", -1), ("sub-2", 5)):
        labels = atlas_labels() * (atlas_labels() != lost)
        save(app.bids / person / f"func/{person}_seg-Tiny_dseg.nii.gz", labels)
    run = runs_of(app)[1]
    assert (run.repetition_time, run.start_time, run.summary.mean_displacement) == (2.5, 5.0, 0.12)
    assert np.allclose(values_of(run.image, ["4", "6"]), TABLE.iloc[:, [3, 5]], rtol=1e-5)
    assert "do not say which" in caplog.text
    with pytest.raises(AppError, match="events cannot be timed"):
        runs_of(app, unit="condition")


def test_halfpipe(app):
    table, root = 10_000 + TABLE.assign(**{NAMES[0]: np.nan}), app.bids / "derivatives/halfpipe"
    sidecar = {"SamplingFrequency": 2.0, "FDMean": 0.2, "DummyScans": 3}
    name, options = "sub-01_task-x_feature-a_atlas-b_timeseries", {"na_rep": "nan", "float_format": "%.10f"}
    write_series(root, name, table, sidecar, "task-x", header=False, **options)
    write_run(app.bids / "derivatives/fmriprep", "sub-01_task-x", bold_of([0], np.random.default_rng(0), 30))
    assert runs_of(app)[0].files.atlas is None
    for database in (None, app.output / "index"):
        (run,) = runs_of(app, parcels="b", bids_database_dir=database)
        assert (run.repetition_time, run.start_time, run.summary.mean_displacement) == (2.0, 6.0, 0.2)
        assert np.allclose(run.image.table().T, table, equal_nan=True)


def test_confounds_are_never_parcels_and_never_regressed(app):
    confounds = confounds_of(np.random.default_rng(0), 30)
    for name in ("desc-confounds", "seg-A_desc-confounds", "space-X"):
        write_series(app.bids, f"sub-01_task-x_{name}_timeseries", confounds)
    with pytest.raises(AppError, match="no preprocessed BOLD runs"):
        runs_of(app)
    path = write_series(app.bids, "sub-01_task-x_seg-B_timeseries", confounds)
    with pytest.raises(AppError, match="holds confounds"):
        runs_of(app)
    write_series(app.bids, path.stem, TABLE)
    (run,) = runs_of(app)
    assert run.confounds.count == 0 and run.confounds.displacement[3] == pytest.approx(
        confounds["framewise_displacement"][3], 1e-5
    )


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.add_prefix("other "), {}, "parcels of another atlas"),
        (TABLE.iloc[:, :60], {}, "parcels of another atlas"),
        (TABLE.set_axis([NAMES[1], *NAMES[1:]], axis=1), {}, "does not tell its parcels apart: LH_Vis_2"),
        (TABLE.astype(object).mask(TABLE.iloc[3, 4] == TABLE, "x"), {}, "line 5: 'x'"),
        (TABLE, {"high_pass": 0.02}, "as their pipeline cleaned them"),
        (TABLE, {"given_defaults": ("high_pass",)}, "as their pipeline cleaned them"),
        (pd.DataFrame(np.ones((3, 6000))), {}, "6,000 columns, and the limit is"),
        (TABLE.T.reset_index(), {}, "transpose the table"),
        (TABLE, {"voxel_size": 4}, "these runs have parcels"),
    ],
)
def test_refusals(app, table, options, message):
    for number, series in enumerate([TABLE, TABLE, table]):
        write_series(app.bids, f"sub-{number}_task-x_{XCPD}", series)
    with pytest.raises(AppError, match=message):
        runs_of(app, **options)


@pytest.mark.parametrize(
    "options",
    [{"index": True}, {"sep": ";", "decimal": ","}, {"sep": ",", "quoting": 1}, {"encoding": "utf-16"}],
)
def test_tables_as_people_save_them_with_a_blank_volume(app, options):
    table = TABLE.mask(pd.Series(MOVED), axis=0)
    write_series(app.bids, f"sub-01_task-x_{XCPD}", table, na_rep="", float_format=None, **options)
    (run,) = runs_of(app)
    assert np.array_equal(run.confounds.usable, ~MOVED) and len(run.image.space.names) == len(NAMES)
    assert np.allclose(values_of(run.image)[~MOVED], TABLE[~MOVED])


@pytest.mark.parametrize("name", ["maps.tsv", "sub-01_desc-pca_components.tsv"])
def test_names_stay_text_in_the_maps_tables(tmp_path, name):
    space, maps = Parcels.named(["=b()", "nan", "007", "a"]), np.arange(8.0).reshape(2, 4)
    with transaction() as files:
        space.write(files, tmp_path / name, maps)
    assert "\n=" not in (tmp_path / name).read_text()
    assert np.array_equal(space.read(open_image(tmp_path / name)), maps)


def test_missing_parcels_are_estimated_without_bias():
    rng = np.random.default_rng(0)
    tables = [series_of(rng, volumes=300) for _ in range(9)]
    *others, whole = ((table / table.std()).to_numpy() for table in tables)
    precision = Parcels.named(NAMES).filling_from(others).precision
    estimate = impute_parcels(np.where(np.arange(120) < 4, np.nan, whole), precision)[:, :4]
    assert np.sum(estimate * whole[:, :4]) / np.sum(estimate**2) == pytest.approx(1, abs=0.1)
    assert np.corrcoef(estimate.ravel(), whole[:, :4].ravel())[0, 1] > 0.8


def located(root, names, given=None, meshes=()):
    return with_atlas(Parcels.named(names), root / f"sub-01_task-x_{XCPD}.tsv", root, given, None, meshes)


@pytest.mark.parametrize("names", [NAMES[::-1], [f"column {n + 1}" for n in range(120)]])
@pytest.mark.parametrize("folder", ["atlases/atlas-Tiny", "sourcedata/atlases/tpl-X"])
def test_the_atlas_is_found_and_matched_by_name_or_number(tmp_path, folder, names):
    write_atlas(tmp_path / folder)
    space = located(tmp_path, names)
    labels = np.array([1 + NAMES.index(name) for name in space.structures()])
    voxels = nib.affines.apply_affine(np.linalg.inv(AFFINE), space.positions()).round().astype(int)
    assert np.array_equal(atlas_labels()[tuple(voxels.T)], labels)
    assert np.array_equal(space.sampler(labels, True)(space.positions()), labels)
    assert space.neighbours()[[labels.argmin()]].sum() == 3  # a corner


def test_a_table_alone_names_networks_and_another_atlas_is_refused(tmp_path):
    names = [f"area{n}x" for n in range(120)]
    image = write_atlas(tmp_path / "given", name=names, network=["one", "two"] * 60)
    space = located(tmp_path, [f"roi{n}" for n in range(120)], image.with_name("atlas-Tiny_dseg.tsv"))
    assert not space.located and space.networks()[:3].tolist() == ["one", "two", "one"]
    for others in (NAMES, [f"roi{n + 1}" for n in range(80)]):
        with pytest.raises(AppError, match="which are not the runs'"):
            located(tmp_path, others, image)


@pytest.mark.parametrize(
    ("columns", "first", "expected"),
    [
        ([f"column {n + 1}" for n in range(120)], 0, NAMES),
        ([f"column {n + 1}" for n in range(121)], "background", ["column 1", *NAMES]),
        ([str(n + 1) for n in range(120) if n != 7], 1, NAMES[:7] + NAMES[8:]),
        ([f"7Networks_{name.upper()}" for name in NAMES], 1, NAMES),
        ([f"{name}_ROI" for name in NAMES], 1, NAMES),
        ([f"column {n + 1}" for n in range(118)], 1, None),
        ([f"column {n + 1}" for n in range(121)], 1, None),
        ([f"roi{n + 1}" for n in range(119)], 1, None),
        ([str(n) for n in range(120) if n != 7], 1, None),
    ],
)
def test_parcels_get_their_own_names_or_none(tmp_path, columns, first, expected):
    table = pd.DataFrame({"name": NAMES, "cifti_label": [f"{name}_ROI" for name in NAMES]})
    table.index += first != 0
    if first == "background":
        table.loc[0] = "Background"
    table.to_csv(path := tmp_path / "atlas.tsv", sep="\t", index_label="index")
    if expected is None:
        with pytest.raises(AppError, match=f"has 120 regions.*{len(columns)}"):
            located(tmp_path, columns, path)
    else:
        space = located(tmp_path, columns, path)
        assert [space.titles[space.numbers[column]] for column in columns] == expected


def test_halfpipes_spec_gives_the_atlas_and_the_slice_timing(app):
    image = save(app.bids / "atlas/mine_dseg.nii.gz", atlas_labels() * (atlas_labels() != 3), AFFINE)
    rows = (f"{n}\tSchaefer2018_17Networks_{name}\n" for n, name in enumerate(NAMES, 1))
    image.with_name("mine_dseg.tsv").write_text("".join(rows))
    files = [{"path": "/elsewhere/mine_dseg.nii.gz", "suffix": "atlas", "tags": {"desc": "b"}}]
    spec = {"halfpipe_version": "1.2", "global_settings": {"slice_timing": True}, "files": files}
    (app.bids / "spec.json").write_text(json.dumps(spec))
    root, sidecar = app.bids / "derivatives/halfpipe", {"RepetitionTime": 2, "SliceTiming": [0, 0.9, 1.8]}
    write_series(root, "sub-01_task-x_feature-a_atlas-b_timeseries", TABLE, sidecar, "task-x", header=False)
    (run,) = runs_of(app)
    space = with_atlas(run.image.space, run.files.bold, root, None, None, ())
    assert run.start_time == 0.9 and space.located and space.networks()[24] == "left default"


@pytest.mark.parametrize("way", ["time", "index", "last", "empty", "numpy"])
def test_rows_keep_their_times_and_columns_their_names(app, way):
    kept = np.setdiff1d(np.arange(30), [0, 1, 2, 11, 12, 20])
    table, blanked = TABLE.iloc[kept], TABLE.iloc[kept].reindex(TABLE.index)
    name = f"sub-01_task-x_{XCPD}"
    if way == "numpy":
        np.savetxt(write_series(app.bids, name, table), blanked, header=" ".join(NAMES))
    elif way == "empty":
        write_series(app.bids, name, blanked, header=False, na_rep="")
    elif way == "last":
        write_series(app.bids, name, table.assign(Background=0.0, seconds=2.0 * kept + 1))
    else:
        write_series(app.bids, name, table.set_axis(kept * (2.0 if way == "time" else 1)), index=True)
    (run,) = runs_of(app)
    assert run.kept_volumes(0).tolist() == kept.tolist() and len(run.image.space.names) == len(NAMES)
    values = values_of(run.image, run.image.space.listing if way == "empty" else NAMES)
    assert np.allclose(values.iloc[run.image_rows[kept]], table, rtol=1e-5)


def test_a_dlabel_puts_parcels_on_the_cortex_and_below_it(tmp_path):
    labels = 1 + np.unique(cortices.MODELS.name, return_inverse=True)[1]
    names = ["left cortex", "right cortex", "left thalamus", "right thalamus"]
    rows = nib.cifti2.LabelAxis(["atlas"], [{n: (name, (1, 0, 0, 1)) for n, name in enumerate(names, 1)}])
    cortices.save_cifti(tmp_path / "atlas-Tiny_space-fsLR_dseg.dlabel.nii", 1.0 * labels[None], rows=rows)
    space = located(tmp_path, names, meshes=cortices.save_meshes(tmp_path / "meshes"))
    assert space.structures()[space.on_surface()].tolist() == names[:2]
    assert np.array_equal(space.positions()[:, 0] < 0, np.char.startswith(space.structures(), "left"))
    shown = space.on_mesh(1.0 * (space.structures() == "right cortex"), "CORTEX_RIGHT")
    assert np.array_equal(shown, cortices.CORTEX)


def test_other_networks_go_with_the_inputs_own_image(tmp_path):
    write_atlas(tmp_path)
    table = tmp_path / "mine.tsv"
    pd.DataFrame({"index": range(1, 121), "name": NAMES, "network": ["one", "two"] * 60}).to_csv(table)
    space = with_atlas(Parcels.named(NAMES), tmp_path / f"sub-01_{XCPD}.tsv", tmp_path, None, table, ())
    by_name = dict(zip(space.structures(), atlas_at(table, space).words(), strict=True))
    assert space.located and [by_name[name] for name in NAMES[:3]] == ["one", "two", "one"]
