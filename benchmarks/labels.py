"""Are networks told from noise? Group ICA maps in MNI space, against the choice of those who made them.

    python -m benchmarks.labels MAPS [MAPS ...] [--networks 1 2 5 ...] [--mask MASK] [--voxel-size 3]

Maps are numbered from 1, through the files in the order given. Those not in --networks are "the rest";
without it, all are networks. There are no time courses, so motion and high frequencies are not judged.
Maps should be unthresholded. If they are not, give a --mask of the brain: the default is where any is not 0.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.errors import AppError, BadData, listed
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.labels import describe_maps, mni_tissues

TEMPLATE = "MNI152NLin6Asym"  # any name like MNI's gives the same


def read_maps(paths: list[Path], mask: Path | None, voxel_size: float | None) -> tuple[np.ndarray, Space]:
    """Z-scored within the mask, as the app's own maps are."""
    images = [open_image(path) for path in paths]
    grid = images[0].space
    if others := [image.path for image in images if not image.space.matches(grid)]:
        raise BadData(f"{listed(others)}: not on the grid of {paths[0]}. Give one set of maps at a time.")
    maps = np.nan_to_num(np.vstack([grid.read(image) for image in images]))
    inside = grid.nearest_values(open_image(mask)) > 0 if mask else maps.any(axis=0).reshape(grid.mask.shape)
    maps, space = maps[:, inside.ravel()], grid.within(inside)
    if voxel_size:
        given, space = space, space.resampled(voxel_size).covered_by(space)
        maps = np.array([space.interpolated(values, given) for values in maps])
    if not space.size or not mni_tissues(space, TEMPLATE):
        raise BadData(f"{mask or paths[0]} does not lie in the MNI brain: check its space, or give a --mask.")
    return standardise(maps), space


def share(words: str, hits: pd.Series) -> str:
    return f"{words}: {hits.sum()} of {len(hits)} ({hits.mean():.0%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("maps", type=Path, nargs="+")
    parser.add_argument("--networks", type=int, nargs="+")
    parser.add_argument("--mask", type=Path)
    parser.add_argument("--voxel-size", type=float, help="in mm; by default the maps' own")
    options = parser.parse_args()
    try:
        maps, space = read_maps(options.maps, options.mask, options.voxel_size)
    except AppError as error:
        parser.error(str(error))
    numbers = pd.RangeIndex(1, len(maps) + 1)
    if absent := [number for number in options.networks or () if number not in numbers]:
        parser.error(f"--networks {listed(absent)}: there are {len(maps)} maps, numbered from 1.")
    table = describe_maps(maps, space, TEMPLATE, None, pd.DataFrame(index=range(len(maps)))).set_axis(numbers)
    chosen = numbers.isin(options.networks or numbers)
    print("map\tgiven\tkind\tlabel\tscore\tevidence")
    for row, given in zip(table.itertuples(), np.where(chosen, "network", "rest"), strict=True):
        print(row.Index, given, row.kind, row.label, f"{row.noise_score:.2f}", row.evidence, sep="\t")
    networks, rest = table["kind"][chosen], table["kind"][~chosen]
    print(share("Networks kept as network", networks == "network"))
    print(share("Networks kept as network or unclear", networks != "noise"))
    if len(rest):
        print(share("The rest set apart as noise", rest == "noise"))
        print(share("The rest set apart as noise or unclear", rest != "network"))


if __name__ == "__main__":
    main()
