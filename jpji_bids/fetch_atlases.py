"""`python -m jpji_bids.fetch_atlases` downloads the atlases and the cortical meshes, with their licences."""

import shutil
from pathlib import Path
from urllib.request import urlopen

from jpji_bids.files.content import cached_template, templateflow_homes
from jpji_bids.files.names import parse_name
from jpji_bids.inputs.atlases import HARVARD_OXFORD_FILES, SCHAEFER_FILES, SPACES
from jpji_bids.spaces.surface.meshes import download_meshes

# TemplateFlow has the deep nuclei's table for the first space only.
FILES = [
    *((space, ending) for space in SPACES for ending in SCHAEFER_FILES),
    *((SPACES[0], ending) for ending in HARVARD_OXFORD_FILES),
]
# TemplateFlow lacks these. They go by the names in CREDITS.md.
GITHUB = "https://raw.githubusercontent.com"
LICENCES = {
    "Schaefer2018": f"{GITHUB}/ThomasYeoLab/CBIG/HEAD/LICENSE.md",
    "fsLR": f"{GITHUB}/Washington-University/HCPpipelines/HEAD/LICENSE.md",
    "fsaverage": f"{GITHUB}/freesurfer/freesurfer/HEAD/LICENSE.txt",
}
TIMEOUT_SECONDS = 60


def query_of(ending: str) -> dict[str, object]:
    name = parse_name(Path(ending))
    resolution = int(name.entities["res"]) if "res" in name.entities else None
    entities = {"resolution": resolution, "atlas": name.entities["atlas"], "desc": name.entities.get("desc")}
    return entities | {"suffix": name.suffix, "extension": name.extension}


def _download() -> None:
    from templateflow import api

    for space, ending in FILES:
        api.get(space, **query_of(ending))
        if cached_template(space, ending) is None:
            raise SystemExit(f"tpl-{space}_{ending} did not arrive: check TEMPLATEFLOW_HOME.")
    if not download_meshes():
        raise SystemExit("The meshes of fsLR and fsaverage did not arrive: check TEMPLATEFLOW_HOME.")


def download_licences(home: Path) -> None:
    (home / "licences").mkdir(parents=True, exist_ok=True)
    shutil.copyfile(Path(__file__).with_name("CREDITS.md"), home / "CREDITS.md")
    for name, address in LICENCES.items():
        try:
            with urlopen(address, timeout=TIMEOUT_SECONDS) as response:
                (home / "licences" / f"{name}.txt").write_bytes(response.read())
        except OSError as error:
            raise SystemExit(
                f"The licence of {name} did not arrive from {address} ({error}): try again."
            ) from error


if __name__ == "__main__":
    _download()
    download_licences(templateflow_homes()[0])
