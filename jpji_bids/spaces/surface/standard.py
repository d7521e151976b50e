"""The densities and medial walls of the standard meshes."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from jpji_bids.files.content import cached_template
from jpji_bids.files.names import family_of
from jpji_bids.spaces.mesh import Mesh
from jpji_bids.spaces.surface.gifti_parser import load_gifti
from jpji_bids.spaces.surface.models import Structure

FSAVERAGE5_VERTICES = 10242
DENSITIES = {
    "fsLR": {32492: "32k", 59292: "59k", 163842: "164k"},
    "fsaverage": {642: "1k", 2562: "3k", FSAVERAGE5_VERTICES: "10k", 40962: "41k", 163842: "164k"},
}


def density_of(template: str, vertices: int) -> str | None:
    return DENSITIES.get(family_of(template), {}).get(vertices)


def medial_wall(template: str, hemisphere: Structure, mesh: Mesh | None) -> np.ndarray:
    """For each vertex of a standard mesh, whether it is known to be no cortex."""
    size = hemisphere.mesh_size
    side = hemisphere.words.split()[0]
    family = family_of(template)
    density = density_of(template, size)
    ending = f"hemi-{side[0].upper()}_den-{density}_desc-nomedialwall_dparc.label.gii"
    if family == "fsLR" and (path := cached_template(family, ending)):
        return load_gifti(path).darrays[0].data == 0
    if family == "fsaverage" and density:
        # Each fsaverage mesh begins with the vertices of the coarser ones.
        lines = Path(__file__).with_name("medial_wall.txt").read_text().splitlines()
        left, right = (np.array(line.split(), int) for line in lines if not line.startswith("#"))
        wall = np.isin(np.arange(FSAVERAGE5_VERTICES), left if side == "left" else right)
        if size <= len(wall):
            return wall[:size]
        if mesh:
            return wall[KDTree(mesh.points[: len(wall)]).query(mesh.points)[1]]
    return np.zeros(size, bool)
