"""One 91k run through the participant level, beside Workbench's smoothing with nilearn's cleaning and a PCA.

    python benchmarks/surfaces.py FOLDER LEFT.surf.gii RIGHT.surf.gii

The meshes are fsLR's 32k midthickness. The run is simulated on them once, and kept in FOLDER.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

CORTEX_VERTICES, VOXELS = (29_696, 29_716), 31_870  # as in the HCP's files
RUN = "sub-01/func/sub-01_task-rest"
BOLD = f"{RUN}_space-fsLR_den-91k_bold.dtseries.nii"
FWHM, HIGH_PASS, REPETITION_TIME, SOURCES = 6, 0.009, 0.72, 30


def simulate(options: argparse.Namespace) -> None:
    from jpji_bids.files.writing import transaction
    from jpji_bids.simulation import Design, layout, study
    from jpji_bids.simulation.canvas import MNI_EXTENT, MNI_ORIGIN, SUBCORTEX, Canvas, CortexCanvas
    from jpji_bids.spaces.mesh import CORTICES
    from jpji_bids.spaces.surface.cifti import Cifti
    from jpji_bids.spaces.surface.meshes import from_files
    from jpji_bids.spaces.surface.models import BrainModels, Structure

    source, structures = from_files("", [options.left], [options.right]), []
    for name, mesh, count in zip(CORTICES, source.load(), CORTEX_VERTICES, strict=True):
        from_wall = np.linalg.norm((mesh.points - [0, -15, 0]) * [1.5, 0.7, 1], axis=1)
        structures.append(Structure(name, np.sort(np.argsort(from_wall)[-count:]), len(mesh.points)))
    grid = Canvas(np.ones((MNI_EXTENT // 2 + 1).astype(int), bool), MNI_ORIGIN, 2.0)
    distances = {  # the simulator's ellipsoids grow until they hold enough voxels
        f"{name}_{side}": np.linalg.norm((grid.positions * [sign, 1, 1] - centre) / radii, axis=1)
        for name, (centre, radii) in SUBCORTEX.items()
        for side, sign in (("LEFT", -1), ("RIGHT", 1))
    }
    table = np.array(list(distances.values()))
    chosen = np.argsort(table.min(axis=0))[:VOXELS]
    for number, name in enumerate(distances):
        cells = np.argwhere(grid.mask)[chosen[table[:, chosen].argmin(axis=0) == number]]
        structures.append(Structure(name, cells[np.lexsort(cells.T)]))
    models = BrainModels(tuple(structures), grid.mask.shape, grid.affine)
    surface = Cifti(np.ones(models.size, bool), models, source)
    canvas, rng = CortexCanvas(surface.mask, MNI_ORIGIN, 2.0, surface, "fsLR"), np.random.default_rng(0)
    design = Design(
        datasets=1, joint=SOURCES, individual=0, volumes=options.volumes, repetition_time=REPETITION_TIME
    )
    maps = study.draw_maps(study.draw_all_sources(design, canvas, rng), design, canvas, rng)
    mixture = study.observe(study.draw_mixing(design.source_ids[0], design, rng), maps, design, canvas, rng)
    with transaction() as files:
        layout.write_run(files, options.folder / "study" / RUN, mixture, design, canvas, rng)


def clean_with_nilearn(options: argparse.Namespace) -> None:
    """With the same confounds and cosines, but no despiking, noise model, model order or files."""
    import nibabel as nib
    import pandas as pd
    from nilearn.signal import clean
    from sklearn.decomposition import PCA

    table = pd.read_csv(options.folder / "study" / f"{RUN}_desc-confounds_timeseries.tsv", sep="\t")
    confounds = table.filter(regex="^(trans_|rot_|csf$|white_matter$)").bfill()
    data = nib.load(options.folder / "smoothed.dtseries.nii").get_fdata(dtype=np.float32)
    data = clean(data, confounds=confounds, filter="cosine", high_pass=HIGH_PASS, t_r=REPETITION_TIME)
    PCA(2 * SOURCES, random_state=0).fit_transform(data.T)


def timed(name: str, command: list[object]) -> float:
    start, process = time.perf_counter(), subprocess.Popen([str(word) for word in command])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{name} failed.")
    seconds, megabytes = (
        time.perf_counter() - start,
        usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10),
    )
    print(
        f"{name}: {seconds:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of CPU, {megabytes:.0f} MB",
        flush=True,
    )
    return seconds


def compare(options: argparse.Namespace) -> None:
    folder, itself = options.folder, [sys.executable, *sys.argv, "--step"]
    study, meshes = folder / "study", (options.left, options.right)
    if not (study / BOLD).exists():
        timed("simulation", [*itself, "simulate"])
    shutil.rmtree(folder / "output", ignore_errors=True)
    app = [sys.executable, Path(__file__).parents[1] / "run.py", study, folder / "output", "participant"]
    ours = timed("jpji-bids", [*app, "--surfaces", *meshes])
    smooth = ["wb_command", "-cifti-smoothing", study / BOLD, FWHM, FWHM, "COLUMN"]
    smooth += [
        folder / "smoothed.dtseries.nii",
        "-fwhm",
        "-left-surface",
        meshes[0],
        "-right-surface",
        meshes[1],
    ]
    theirs = timed("wb_command", smooth) + timed("nilearn and PCA", [*itself, "nilearn"])
    print(f"jpji-bids is {theirs / ours:.1f} times as fast.")


if __name__ == "__main__":
    steps = {"compare": compare, "simulate": simulate, "nilearn": clean_with_nilearn}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for argument in ("folder", "left", "right"):
        parser.add_argument(argument, type=Path)
    parser.add_argument("--volumes", type=int, default=1200)
    parser.add_argument("--step", choices=steps, default="compare", help="each has a process of its own")
    given = parser.parse_args()
    steps[given.step](given)
