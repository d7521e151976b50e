"""`python -m jpji_bids.templates` downloads the atlases and the cortical meshes, for offline runs."""

from pathlib import Path

from jpji_bids.files.cache import cached_template
from jpji_bids.files.names import parse_name
from jpji_bids.inputs.atlases import CORTEX, SPACES, SUBCORTEX
from jpji_bids.spaces.surface.sources import download_meshes

# TemplateFlow has the deep nuclei's table for the first space only.
FILES = [
    *((space, ending) for space in SPACES for ending in CORTEX),
    *((SPACES[0], one) for one in SUBCORTEX),
]


def query_of(ending: str) -> dict[str, object]:
    name = parse_name(Path(ending))
    resolution = int(name.entities["res"]) if "res" in name.entities else None
    return {"resolution": resolution, "atlas": name.entities["atlas"], "desc": name.entities.get("desc")} | {
        "suffix": name.suffix,
        "extension": name.extension,
    }


def download() -> None:
    from templateflow import api

    for space, ending in FILES:
        api.get(space, **query_of(ending))
        if cached_template(space, ending) is None:
            raise SystemExit(f"tpl-{space}_{ending} did not arrive: check TEMPLATEFLOW_HOME.")
    if not download_meshes():
        raise SystemExit("The meshes of fsLR and fsaverage did not arrive: check TEMPLATEFLOW_HOME.")


if __name__ == "__main__":
    download()
