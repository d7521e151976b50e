"""The studies that are timed. They are written once and kept."""

import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.outputs.paths import Outputs, write_description
from jpji_bids.outputs.records import Cleaning, ReductionRecord, RunRecord
from jpji_bids.outputs.stored import write_stored
from jpji_bids.report.participant_page import page_path, slot_key, write_participant_page
from jpji_bids.runtime.provenance import CLEANING_OPTIONS
from jpji_bids.settings import Settings
from jpji_bids.simulation import cli
from jpji_bids.simulation.canvas import brain_canvas
from jpji_bids.simulation.layout import volume_of
from jpji_bids.simulation.sources import draw_sources, render_blobs

SPACE = "MNI152NLin2009cAsym"


def kept(folder: Path, write: Callable[[Path], object]) -> Path:
    done = folder.with_suffix(".done")
    if not done.exists():
        shutil.rmtree(folder, ignore_errors=True)
        write(folder)
        done.touch()
    return folder


def simulated(top: Path, participants: int, voxel_size: float) -> Path:
    """At 2 mm the grid is fMRIPrep's, 97 x 115 x 97."""
    options = f"--participants {participants} --voxel-size {voxel_size} --volumes 105 --repetition-time 3"
    options += " --joint 12 --partial control patient patient all=0.3 --individual 2 --shift 1"
    folder = top / f"study-{participants}x{voxel_size:g}mm"
    return kept(folder, lambda folder: cli.run([str(folder), *options.split()]))


def ten_maps(top: Path) -> Path:
    """Ten joint sources at 3 mm."""
    options = "--participants 20 --voxel-size 3 --volumes 105 --joint 10 --partial --individual 0"
    return kept(top / "ten-maps", lambda folder: cli.run([str(folder), *options.split()]))


def multiband(top: Path, volumes: int, voxel_size: float, runs: int = 1) -> Path:
    """One participant with 20 sources, at a repetition time of 0.8 s."""
    options = f"--participants 1 --voxel-size {voxel_size} --volumes {volumes} --runs {runs}"
    options += " --repetition-time 0.8 --joint 0 --partial --individual 20"
    folder = top / f"multiband-{runs}x{volumes}x{voxel_size:g}mm"
    return kept(folder, lambda folder: cli.run([str(folder), *options.split()]))


def write_empty_files(folder: Path, participants: int) -> None:
    """Only the names of an fMRIPrep folder: five runs in three spaces."""
    spaces = ("", "space-T1w_", f"space-{SPACE}_res-2_")
    kinds = ("desc-preproc_bold.nii.gz", "desc-preproc_bold.json", "desc-brain_mask.nii.gz", "boldref.nii.gz")
    endings = [space + kind for space in spaces for kind in kinds] + ["desc-confounds_timeseries.tsv"]
    for number in range(participants):
        func = folder / f"sub-{number:04d}" / "func"
        func.mkdir(parents=True)
        (folder / f"sub-{number:04d}.html").touch()
        for run in range(1, 6):
            for ending in endings:
                (func / f"sub-{number:04d}_task-rest_run-{run}_{ending}").touch()


def write_reduced(
    folder: Path,
    participants: int,
    voxel_size: float = 3.15,
    counts: tuple[int, int, int] = (13, 3, 4),
    scattered: bool = False,
    order: int | None = None,
) -> None:
    """Participant-level outputs made without BOLD, which would take hours; by default of 60,000 voxels.

    The `counts` are of the sources that everybody has, that each group has, and that each participant has.
    The last are moved blobs, which recur by chance if people outnumber the places; `scattered` ones do not.
    The `order` is by default the true one. The shared sources' maps are saved as planted.npy.
    """
    rng, space = np.random.default_rng(0), brain_canvas(voxel_size)
    (joint, partial, individual), order = counts, order or sum(counts)
    shared, stored = joint + 2 * partial, order * 3 // 2
    positions = space.positions
    pool = standardise(
        np.array(
            [render_blobs(blobs, positions) for blobs in draw_sources(shared + 10 * individual, space, rng)],
            np.float32,
        )
    )
    defaults = Settings(folder, folder, "participant")
    options = {option: getattr(defaults, option) for option in CLEANING_OPTIONS}
    cleaning = Cleaning(**options, denoise_strategy="none", confound_signals=[], mask=None)
    write_description(folder / "output", folder.absolute())
    (folder / "bids").mkdir()
    np.save(folder / "planted.npy", pool[:shared])
    rows = [f"sub-{number:04d}\t{'ab'[number % 2]}" for number in range(participants)]
    (folder / "bids" / "participants.tsv").write_text("\n".join(["participant_id\tgroup", *rows]))
    for number in range(participants):
        own = [
            rng.permutation(pool[source])
            if scattered
            else np.roll(pool[source], rng.integers(len(positions)))
            for source in rng.choice(range(shared, len(pool)), individual, False)
        ]
        sources = np.vstack([pool[:joint], pool[joint + partial * (number % 2) :][:partial], own])
        data = rng.standard_normal((60, len(sources)), np.float32) @ sources
        reduced = principal_components(data + 3 * rng.standard_normal(data.shape, np.float32), stored)
        entities = {"sub": f"{number:04d}", "task": "rest", "space": SPACE}
        outputs = Outputs.of_dataset(folder / "output", entities, ".nii.gz")
        run = RunRecord(
            file=f"{outputs.prefix}_desc-preproc_bold.nii.gz",
            repetition_time=2,
            start_time=0,
            number_of_volumes=len(data),
            volumes=list(range(len(data))),
            confound_regressors=0,
            framewise_displacement=None,
        )
        record = ReductionRecord(
            model_order=order,
            rank=reduced.rank,
            stored_components=stored,
            order_method=defaults.order_method,
            order_candidates=[],
            order_curve=[],
            variances=reduced.variances.tolist(),
            condition=None,
            runs=[run],
            unit="subject",
            settings=cleaning,
            inputs={},
            timing=[],
        )
        write_stored(outputs, reduced.maps, reduced.mixing, volume_of(space), record)
        if number == 0:  # the others' pages are copies, since they would differ only in their names
            write_participant_page(folder / "output", entities["sub"])
            page, key = page_path(folder / "output", entities["sub"]).read_text(), slot_key(outputs.prefix)
        text = page.replace(key, slot_key(outputs.prefix)).replace("sub-0000", f"sub-{entities['sub']}")
        page_path(folder / "output", entities["sub"]).write_text(text)
