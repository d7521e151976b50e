"""The output folder as a BIDS derivative."""

from importlib import metadata
from pathlib import Path

from jpji_bids._version import __version__
from jpji_bids.dataset.tables import read_json
from jpji_bids.dataset.writing import transaction, writing_to
from jpji_bids.errors import BadData, UsageError
from jpji_bids.settings import Settings

APP = "jpji-bids"
FORMAT_VERSION = 2
LIBRARIES = ("numpy", "scipy", "nibabel", "nilearn", "pybids", "pandas", "scikit-learn")
# What the validator does not know yet. It needs folders without a trailing slash.
IGNORED = ("group", "*.html", "*_components.*", "*_mixing.*", "*_decomposition.json", "*_cond-*")


def is_own_output(folder: Path) -> bool:
    description = folder / "dataset_description.json"
    makers = read_json(description).get("GeneratedBy") if description.is_file() else None
    return isinstance(makers, list) and any(
        isinstance(one, dict) and one.get("Name") == APP for one in makers
    )


def check_output_folder(settings: Settings) -> None:
    """Nothing may be written into the input, or over another tool's data set."""
    for name, folder in (("output_dir", settings.output_dir), ("--work-dir", settings.work_dir)):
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
    if described and not is_own_output(settings.output_dir):
        raise UsageError(
            f"{settings.output_dir} holds another data set: choose a new or empty output folder."
        )


def check_format(record: dict, path: Path) -> None:
    version = record.get("FormatVersion")
    if version not in range(1, FORMAT_VERSION + 1):
        raise BadData(
            f"{path} has FormatVersion {version}, and this release reads 1 to {FORMAT_VERSION}: "
            "use the release that wrote it or a later one, or choose another output folder."
        )


def write_description(output_dir: Path, source: Path) -> None:
    description = {
        "Name": "Joint, partially joint and individual sources",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [
            {
                "Name": APP,
                "Version": __version__,
                "Description": ", ".join(f"{name} {metadata.version(name)}" for name in LIBRARIES),
            }
        ],
        "SourceDatasets": [{"URL": source.as_uri()}],
        "FormatVersion": FORMAT_VERSION,
    }
    with transaction(shared=True) as files:
        files.text(output_dir / ".bidsignore", "\n".join(IGNORED) + "\n")
        files.json(output_dir / "dataset_description.json", description)
