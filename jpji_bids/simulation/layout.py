"""A simulated study on disk, laid out as fMRIPrep would, with its truth under sourcedata/."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids._version import __version__
from jpji_bids.errors import UsageError
from jpji_bids.files.names import files_of
from jpji_bids.files.writing import Transaction, transaction, writing_to
from jpji_bids.outputs.paths import Outputs
from jpji_bids.simulation import nuisance
from jpji_bids.simulation.canvas import Canvas, CortexCanvas
from jpji_bids.simulation.design import Design
from jpji_bids.simulation.scores import type_of
from jpji_bids.simulation.sources import render_blobs, task_blocks
from jpji_bids.simulation.study import canvas_of, draw_all_sources, draw_maps, draw_mixing, observe
from jpji_bids.spaces.surface.cifti import Cifti
from jpji_bids.spaces.volume import Volume

GENERATOR = "jpji-simulate"
SPACE = "space-MNI152NLin2009cAsym"
MNI_CODE = 4  # in a NIfTI header
TRUTH = Path("sourcedata", "truth")  # BIDS tools do not look in sourcedata/
TRUTH_COLUMNS = {
    "participant_id": "The participant.",
    "group": "The participant's group.",
    "age": "In years; drawn at random, and unrelated to the sources.",
    "sex": "F or M; drawn at random, and unrelated to the sources.",
    "component": "The volume of the participant's true components, from 0.",
    "source": "Equal numbers name the same source. A shared source's is its volume in the components image.",
    "type": "joint, partial or individual.",
    "trial_type": "Source 0 follows the active blocks, and no source follows the control blocks.",
}

log = logging.getLogger(__name__)


def write_study(
    folder: Path,
    design: Design,
    groups: Sequence[str],
    runs: int = 1,
    seed: int = 0,
    meshes: Sequence[Path] = (),
) -> None:
    """Write one participant for each of the design's datasets. `folder` must be new or empty."""
    with writing_to(folder):
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise UsageError(f"{folder} is not empty, and nothing is overwritten: choose a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
    try:
        write_files(folder, design, groups, runs, seed, meshes)
    except BaseException:  # half a study would pass for a smaller one
        for name in [*participant_ids(design.datasets), TRUTH.parts[0]]:
            shutil.rmtree(folder / name, ignore_errors=True)
        raise


def participant_ids(count: int) -> list[str]:
    return [f"sub-{number:0{max(2, len(str(count)))}d}" for number in range(1, count + 1)]


def write_files(
    folder: Path, design: Design, groups: Sequence[str], runs: int, seed: int, meshes: Sequence[Path]
) -> None:
    rng, noise_rng = np.random.default_rng(seed).spawn(2)
    space, names = canvas_of(design, meshes), participant_ids(design.datasets)
    places = space.surface if isinstance(space, CortexCanvas) else volume_of(space)
    truth = Outputs(folder / TRUTH, "", places.extension)
    sources = draw_all_sources(design, space, rng)
    for k, (name, ids) in enumerate(zip(names, design.source_ids, strict=True)):
        maps = draw_maps([sources[source] for source in ids], design, space, rng)
        with transaction() as files:
            places.write(files, replace(truth, prefix=name).named("components"), maps)
            for run in range(runs):
                prefix = f"{name}_task-{task_name(design)}" + (f"_run-{run + 1}" if runs > 1 else "")
                mixing = draw_mixing(ids, design, rng)
                mixture = observe(mixing, maps, design, space, noise_rng)
                write_run(files, folder / name / "func" / prefix, mixture, design, space, noise_rng)
                courses = pd.DataFrame(mixing, columns=[f"source_{source}" for source in ids])
                described = dict.fromkeys(courses, "This source's true time course.")
                files.table(folder / TRUTH / f"{prefix}_mixing.tsv", courses, described)
        log.info("[%d/%d] %s: %d sources", k + 1, len(names), name, len(ids))
    with transaction() as files:
        if shared := sources[: design.joint + len(design.partial)]:
            maps = np.array([render_blobs(blobs, space.positions) for blobs in shared])
            places.write(files, truth.named("components"), maps)
        files.table(folder / TRUTH / "membership.tsv", membership_table(design), TRUTH_COLUMNS)
        files.table(folder / "participants.tsv", participants_table(groups, rng), TRUTH_COLUMNS)
        if meshes and isinstance(space, CortexCanvas) and space.surface.source:
            path = folder / f"hemi-L_space-{space.template}_midthickness.surf.gii"
            space.surface.write_mesh(files, path)
        describe(files, folder, design, runs, seed)


def volume_of(space: Canvas) -> Volume:
    return Volume(space.mask, space.affine, MNI_CODE)


def surface_run_name(space: CortexCanvas) -> str:
    if isinstance(space.surface, Cifti):
        return f"space-{space.template}_den-{space.mask.size / 1000:.0f}k_bold.dtseries.nii"
    return f"hemi-L_space-{space.template}_bold.func.gii"


def task_name(design: Design) -> str:
    return "blocks" if design.task else "rest"


def write_run(
    files: Transaction,
    prefix: Path,
    mixture: np.ndarray,
    design: Design,
    space: Canvas,
    rng: np.random.Generator,
) -> None:
    def named(ending: str) -> Path:
        return prefix.with_name(f"{prefix.name}_{ending}")

    bold, confounds = nuisance.record(mixture, space, design.repetition_time, rng)
    sidecar = {"RepetitionTime": design.repetition_time, "SkullStripped": True, "TaskName": task_name(design)}
    if isinstance(space, CortexCanvas):
        path = named(surface_run_name(space))
        space.surface.write_series(files, path, bold, design.repetition_time)
        for own in files_of(path):
            files.json(own.with_name(own.name.partition(".")[0] + ".json"), sidecar)
    else:
        volume = volume_of(space)
        volume.write_series(files, named(f"{SPACE}_desc-preproc_bold.nii.gz"), bold, design.repetition_time)
        files.json(named(f"{SPACE}_desc-preproc_bold.json"), sidecar)
        volume.write(files, named(f"{SPACE}_desc-brain_mask.nii.gz"), np.ones(volume.size, bool))
        files.json(named(f"{SPACE}_desc-brain_mask.json"), {"Type": "Brain"})
    text = confounds.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.12g", lineterminator="\n")
    files.text(named("desc-confounds_timeseries.tsv"), text)
    compcor = {"Method": "aCompCor", "Mask": "combined", "Retained": True}
    described = dict.fromkeys(confounds.filter(like="comp_cor"), compcor)
    files.json(named("desc-confounds_timeseries.json"), described)
    if design.task:
        blocks = task_blocks(design.volumes * design.repetition_time)
        events = pd.DataFrame(blocks, columns=["onset", "duration", "trial_type"])
        files.text(named("events.tsv"), events.to_csv(sep="\t", index=False, lineterminator="\n"))
        files.json(named("events.json"), {"trial_type": {"Description": TRUTH_COLUMNS["trial_type"]}})


def membership_table(design: Design) -> pd.DataFrame:
    people = zip(participant_ids(design.datasets), design.source_ids, strict=True)
    rows = [(name, component, source) for name, ids in people for component, source in enumerate(ids)]
    table = pd.DataFrame(rows, columns=["participant_id", "component", "source"])
    held_by = table.groupby("source")["source"].transform("size")
    return table.assign(type=[type_of(count, design.datasets) for count in held_by])


def participants_table(groups: Sequence[str], rng: np.random.Generator) -> pd.DataFrame:
    count = len(groups)
    return pd.DataFrame(
        {
            "participant_id": participant_ids(count),
            "group": groups,
            "age": rng.integers(20, 66, count),
            "sex": rng.permutation(np.resize(["F", "M"], count)),
        }
    )


def describe(files: Transaction, folder: Path, design: Design, runs: int, seed: int) -> None:
    recipe = asdict(design) | {"partial": [list(members) for members in design.partial]}
    files.json(folder / TRUTH / "design.json", recipe | {"runs": runs, "random_seed": seed})
    on_cortex = "*.gii\n*_bold.dtseries.nii\n*_bold.json\n" * (design.space in ("cifti", "gifti"))
    files.text(folder / ".bidsignore", "*_timeseries.*\n" + on_cortex)  # as fMRIPrep has it
    files.text(
        folder / "README",
        f"No person was scanned: {GENERATOR} made these data, laid out as fMRIPrep lays out its own.\n"
        f"The planted maps, time courses and memberships are in {TRUTH.as_posix()}.\n",
    )
    description = {
        "Name": "A simulated study with joint, partially joint and individual sources",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
    }
    files.json(folder / "dataset_description.json", description)
