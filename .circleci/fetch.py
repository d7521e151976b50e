"""Fetch one run each of a few ds000171 participants: fMRIPrep's output, raw events and participants.tsv.

ds000171 is by Lepping and colleagues, and is in the public domain (PDDL), as are OpenNeuro's derivatives.
"""

import argparse
import shutil
import time
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

RAW = "https://s3.amazonaws.com/openneuro.org/ds000171"
DERIVATIVES = "https://s3.amazonaws.com/openneuro-derivatives/fmriprep/ds000171-fmriprep"
PARTICIPANTS = [f"sub-{group}{number:02d}" for group in ("control", "mdd") for number in range(1, 5)]
RUN = "task-music_run-3"  # the only run that everybody has
SPACE = "space-MNI152NLin2009cAsym_res-2"
ENDINGS = [
    f"{SPACE}_desc-preproc_bold.nii.gz",
    f"{SPACE}_desc-preproc_bold.json",
    f"{SPACE}_desc-brain_mask.nii.gz",
    f"{SPACE}_desc-aparcaseg_dseg.nii.gz",
    "desc-confounds_timeseries.tsv",
]
ATTEMPTS, PAUSE_SECONDS, TIMEOUT_SECONDS = 4, 5, 60


def copy(url: str, path: Path) -> None:
    with urlopen(url, timeout=TIMEOUT_SECONDS) as response, path.open("wb") as file:
        shutil.copyfileobj(response, file)
        if file.tell() < int(response.headers.get("Content-Length", 0)):
            raise OSError("the connection closed early")


def download(source: str, name: str, folder: Path) -> None:
    target = folder / name
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name}.part")  # a broken download must not be cached as whole
        for attempt in range(1, ATTEMPTS + 1):
            try:
                copy(f"{source}/{name}", partial)
                break
            except (OSError, HTTPException) as error:
                if attempt == ATTEMPTS or (isinstance(error, HTTPError) and error.code < 500):
                    raise SystemExit(f"{source}/{name} could not be fetched: {error}") from error
                time.sleep(PAUSE_SECONDS * attempt)
        partial.replace(target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--raw", default=RAW, metavar="URL")
    parser.add_argument("--derivatives", default=DERIVATIVES, metavar="URL")
    options = parser.parse_args()
    runs = [f"{participant}/func/{participant}_{RUN}" for participant in PARTICIPANTS]
    for name in ["dataset_description.json", "participants.tsv", *(f"{run}_events.tsv" for run in runs)]:
        download(options.raw, name, options.folder)
    files = [f"{run}_{ending}" for run in runs for ending in ENDINGS]
    for name in ["dataset_description.json", "desc-aparcaseg_dseg.tsv", *files]:
        download(options.derivatives, name, options.folder / "derivatives" / "fmriprep")


if __name__ == "__main__":
    main()
