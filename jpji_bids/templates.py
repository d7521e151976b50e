"""The TemplateFlow atlas that names clusters. `python -m jpji_bids.templates` downloads it.

A run only looks in the cache: importing templateflow writes to disk, and compute nodes are offline.
"""

import os
from pathlib import Path

SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
ATLAS, PARCELS = "Schaefer2018", "400Parcels17Networks"


def cached_atlas(space: str | None) -> tuple[Path, Path] | None:
    """The label image and its table."""
    home = os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow")  # noqa: PTH111
    folder, name = Path(home) / f"tpl-{space}", f"atlas-{ATLAS}_desc-{PARCELS}_dseg"
    files = folder / f"tpl-{space}_res-02_{name}.nii.gz", folder / f"tpl-{space}_{name}.tsv"
    try:
        # The cache holds an empty placeholder for every file that has not been downloaded.
        return files if all(path.stat().st_size for path in files) else None
    except OSError:
        return None


def download() -> None:
    from templateflow import api

    for space in SPACES:
        api.get(space, resolution=2, atlas=ATLAS, desc=PARCELS, suffix="dseg", extension=".nii.gz")
        api.get(space, atlas=ATLAS, desc=PARCELS, suffix="dseg", extension=".tsv")
        if cached_atlas(space) is None:
            raise SystemExit(f"The {ATLAS} atlas for {space} did not arrive: check TEMPLATEFLOW_HOME.")


if __name__ == "__main__":
    download()
