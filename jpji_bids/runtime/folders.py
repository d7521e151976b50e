"""Where the options say that the input and the output are, and what to select."""

from pathlib import Path

from jpji_bids._version import APP
from jpji_bids.errors import MissingInput, UsageError
from jpji_bids.files.writing import writing_to
from jpji_bids.inputs.folders import find_derivatives, is_app_output, raw_folders
from jpji_bids.inputs.layout import DATABASE_FILE
from jpji_bids.inputs.selection import LABEL_OPTIONS, Selection, selection_of
from jpji_bids.settings import Settings


def check_output_folder(settings: Settings) -> None:
    """Nothing may be written into the input, or over another tool's data set."""
    written = {"output_dir": settings.output_dir, "--work-dir": settings.work_dir}
    if (database := settings.bids_database_dir) and not (database / DATABASE_FILE).exists():
        written["--bids-database-dir"] = database
    for name, folder in written.items():
        for source in filter(None, (settings.bids_dir, settings.raw_dir)):
            if folder and folder.resolve().is_relative_to(source.resolve()):
                inside = folder.resolve().relative_to(source.resolve()).parts
                if len(inside) < 2 or inside[0] != "derivatives" or any(p.startswith("sub-") for p in inside):
                    raise UsageError(
                        f"{name} {folder} lies in the input: choose a folder outside it, "
                        f"or {source / 'derivatives' / APP}."
                    )
    with writing_to(settings.output_dir):
        described = (settings.output_dir / "dataset_description.json").exists()
    if described and not is_app_output(settings.output_dir):
        raise UsageError(
            f"{settings.output_dir} holds another data set: choose a new or empty output folder."
        )


def input_folders(settings: Settings) -> list[Path]:
    """The derivatives, then the raw folders. The images need no longer be there."""
    try:
        root = find_derivatives(settings.bids_dir, settings.participant_label, settings.parcels)
    except MissingInput:
        if not settings.bids_dir.is_dir():
            raise
        root = settings.bids_dir
    return [root, *raw_folders(settings.bids_dir, root, settings.raw_dir)]


def selection_for(settings: Settings) -> Selection:
    labels = {key: getattr(settings, option) for key, option in LABEL_OPTIONS.items()}
    return selection_of(labels, settings.space, settings.bids_filter_file, settings.parcels)
