"""A simulated study on disk, with artefacts and confounds, as fMRIPrep lays it out, and its truth."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids._version import __version__
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.errors import UsageError
from jpji_bids.files.names import files_of, sidecar_of
from jpji_bids.files.writing import Transaction, transaction, writing_to
from jpji_bids.inputs.confounds import HEAD_RADIUS_MM, MOTION_COLUMNS, TISSUE_COLUMNS
from jpji_bids.outputs.paths import Outputs
from jpji_bids.simulation.canvas import Canvas, CortexCanvas
from jpji_bids.simulation.sources import draw_sources, render_blobs, task_blocks
from jpji_bids.simulation.study import Design, canvas_of, draw_maps, draw_mixing, observe, source_type

GENERATOR = "jpji-simulate"
SPACE = "space-MNI152NLin2009cAsym"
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
BASELINE = 800.0
FLUCTUATION = 8.0  # the s.d. of sources and noise together: 1% of the baseline
DRIFT = 12.0  # over a run
MOTION_STEP = 0.04  # mm, at the edge of the head
MOTION_GAIN = 60.0  # per mm, at the edge of the head
TISSUE_GAIN = 4.0
EDGE_DECAY_MM = 8.0
COSINE_CUTOFF = 1 / 128  # Hz, as in fMRIPrep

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
    width = max(2, len(str(design.datasets)))
    people = {f"sub-{number:0{width}d}": group for number, group in enumerate(groups, 1)}
    try:
        _write_files(folder, design, people, runs, seed, meshes)
    except BaseException:  # half a study would pass for a smaller one
        for name in [*people, TRUTH.parts[0]]:
            shutil.rmtree(folder / name, ignore_errors=True)
        raise


def _write_files(
    folder: Path, design: Design, people: dict[str, str], runs: int, seed: int, meshes: Sequence[Path]
) -> None:
    rng, noise_rng = np.random.default_rng(seed).spawn(2)
    canvas = canvas_of(design, meshes)
    truth = Outputs(folder / TRUTH, "", canvas.space.extension)
    sources = draw_sources(1 + max(map(max, design.source_ids)), canvas, rng)
    rows = []
    for number, (name, ids) in enumerate(zip(people, design.source_ids, strict=True), 1):
        maps = draw_maps([sources[source] for source in ids], design, canvas, rng)
        with transaction() as files:
            canvas.space.write(files, replace(truth, prefix=name).named("components"), maps)
            for run in range(runs):
                prefix = f"{name}_task-{_task_name(design)}" + (f"_run-{run + 1}" if runs > 1 else "")
                mixing = draw_mixing(ids, design, rng)
                mixture = observe(mixing, maps, design, canvas, noise_rng)
                _write_run(files, folder / name / "func" / prefix, mixture, design, canvas, noise_rng)
                courses = pd.DataFrame(mixing, columns=[f"source_{source}" for source in ids])
                described = dict.fromkeys(courses, "This source's true time course.")
                files.table(folder / TRUTH / f"{prefix}_mixing.tsv", courses, described)
        rows += [(name, component, source) for component, source in enumerate(ids)]
        log.info("[%d/%d] %s: %d sources", number, len(people), name, len(ids))
    membership = pd.DataFrame(rows, columns=["participant_id", "component", "source"])
    n_holders = membership.groupby("source")["source"].transform("size")
    membership["type"] = [source_type(count, design.datasets) for count in n_holders]
    participants = pd.DataFrame(people.items(), columns=["participant_id", "group"])
    participants["age"] = rng.integers(20, 66, len(people))
    participants["sex"] = rng.permutation(np.resize(["F", "M"], len(people)))
    with transaction() as files:
        if shared := sources[: design.joint + len(design.partial)]:
            maps = np.array([render_blobs(blobs, canvas.positions) for blobs in shared])
            canvas.space.write(files, truth.named("components"), maps)
        files.table(folder / TRUTH / "membership.tsv", membership, TRUTH_COLUMNS)
        files.table(folder / "participants.tsv", participants, TRUTH_COLUMNS)
        if meshes and isinstance(canvas, CortexCanvas):
            canvas.surface.write_mesh(files, folder / f"hemi-L_space-{canvas.template}_midthickness.surf.gii")
        _describe_study(files, folder, design, runs, seed)


def _task_name(design: Design) -> str:
    return "blocks" if design.task else "rest"


def _write_run(
    files: Transaction,
    prefix: Path,
    data: np.ndarray,
    design: Design,
    canvas: Canvas,
    rng: np.random.Generator,
) -> None:
    if not isinstance(canvas, CortexCanvas):
        path = Path(f"{prefix}_{SPACE}_desc-preproc_bold.nii.gz")
        mask = Path(f"{prefix}_{SPACE}_desc-brain_mask.nii.gz")
        canvas.space.write(files, mask, np.ones(canvas.space.size, bool))
        files.json(sidecar_of(mask), {"Type": "Brain"})
    elif design.space == "cifti":
        path = Path(f"{prefix}_space-{canvas.template}_den-{canvas.mask.size / 1000:.0f}k_bold.dtseries.nii")
    else:
        path = Path(f"{prefix}_hemi-L_space-{canvas.template}_bold.func.gii")
    bold, confounds = _add_artefacts(data, canvas, design.repetition_time, rng)
    canvas.space.write_series(files, path, bold, design.repetition_time)
    sidecar = {
        "RepetitionTime": design.repetition_time,
        "SkullStripped": True,
        "TaskName": _task_name(design),
    }
    for file in files_of(path):
        files.json(file.with_name(file.name.partition(".")[0] + ".json"), sidecar)
    path = Path(f"{prefix}_desc-confounds_timeseries.tsv")
    files.text(path, confounds.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.12g"))
    compcor = {"Method": "aCompCor", "Mask": "combined", "Retained": True}
    files.json(sidecar_of(path), dict.fromkeys(confounds.filter(like="comp_cor"), compcor))
    if design.task:
        blocks = task_blocks(design.volumes * design.repetition_time)
        events = pd.DataFrame(blocks, columns=["onset", "duration", "trial_type"])
        files.text(Path(f"{prefix}_events.tsv"), events.to_csv(sep="\t", index=False))
        files.json(
            Path(f"{prefix}_events.json"), {"trial_type": {"Description": TRUTH_COLUMNS["trial_type"]}}
        )


def _describe_study(files: Transaction, folder: Path, design: Design, runs: int, seed: int) -> None:
    recipe = asdict(design) | {"partial": [list(members) for members in design.partial]}
    files.json(folder / TRUTH / "design.json", recipe | {"runs": runs, "random_seed": seed})
    on_cortex = "*.gii\n*_bold.dtseries.nii\n*_bold.json\n" if design.space in ("cifti", "gifti") else ""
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


def _add_artefacts(
    mixture: np.ndarray, canvas: Canvas, repetition_time: float, rng: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame]:
    """A run's BOLD, as time x voxels, and its confounds. They and a linear trend explain all nuisance."""
    volumes = len(mixture)
    offsets = canvas.positions - canvas.positions.mean(axis=0)
    outward = offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-9)
    edge = np.exp(-canvas.depths / EDGE_DECAY_MM)

    # A movement brightens one side of the head and darkens the other; a rotation does so by quadrants.
    motion = MOTION_STEP * _autoregressive(volumes, len(MOTION_COLUMNS), 0.95, rng)
    motion_maps = edge * np.concatenate([outward.T, (outward * np.roll(outward, 1, axis=1)).T])
    tissue = TISSUE_GAIN * standardise(_autoregressive(volumes, len(TISSUE_COLUMNS), 0.5, rng).T).T
    tissue_maps = np.array([1 - edge, edge])
    drift = DRIFT * np.outer(np.linspace(-0.5, 0.5, volumes), 1 + outward @ rng.normal(0, 0.5, 3))

    bold = BASELINE * (1 - 0.3 * edge) + mixture * (FLUCTUATION / mixture.std())
    bold += drift + MOTION_GAIN * motion @ motion_maps + tissue @ tissue_maps
    return bold.astype(np.float32), _confounds_table(bold, motion, tissue, repetition_time)


def _autoregressive(volumes: int, count: int, memory: float, rng: np.random.Generator) -> np.ndarray:
    """Volumes x count of AR(1) series."""
    series = rng.standard_normal((volumes, count))
    for volume in range(1, volumes):
        series[volume] += memory * series[volume - 1]
    return series


def _confounds_table(
    bold: np.ndarray, motion: np.ndarray, tissue: np.ndarray, repetition_time: float
) -> pd.DataFrame:
    """`motion` is in mm at the edge of the head; the table has rotations in radians."""
    signals = pd.DataFrame(motion / np.repeat([1, HEAD_RADIUS_MM], 3), columns=list(MOTION_COLUMNS))
    signals[list(TISSUE_COLUMNS)] = BASELINE + tissue
    signals["global_signal"] = bold.mean(axis=1)
    steps = signals.diff().add_suffix("_derivative1")
    squares = [(terms**2).add_suffix("_power2") for terms in (signals, steps)]
    table = pd.concat([signals, steps, *squares], axis=1)
    table["framewise_displacement"] = np.append(np.nan, np.abs(np.diff(motion, axis=0)).sum(axis=1))
    table["dvars"] = np.append(np.nan, np.sqrt(np.mean(np.diff(bold, axis=0) ** 2, axis=1)))
    table["std_dvars"] = table["dvars"] / table["dvars"].median()
    for index, component in enumerate(np.linalg.svd(tissue, full_matrices=False)[0].T):
        table[f"a_comp_cor_{index:02d}"] = component
    position = (np.arange(len(bold)) + 0.5) / len(bold)
    for index in range(int(2 * len(bold) * repetition_time * COSINE_CUTOFF)):
        table[f"cosine{index:02d}"] = np.sqrt(2 / len(bold)) * np.cos(np.pi * (index + 1) * position)
    return table
