"""`python -m jpji_bids.templates` downloads the atlas that names clusters, for runs that are offline."""

from jpji_bids.inputs.atlases import ATLAS, PARCELS, cached_atlas

SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")


def download() -> None:
    from templateflow import api

    for space in SPACES:
        api.get(space, resolution=2, atlas=ATLAS, desc=PARCELS, suffix="dseg", extension=".nii.gz")
        api.get(space, atlas=ATLAS, desc=PARCELS, suffix="dseg", extension=".tsv")
        if cached_atlas(space) is None:
            raise SystemExit(f"The {ATLAS} atlas for {space} did not arrive: check TEMPLATEFLOW_HOME.")


if __name__ == "__main__":
    download()
