"""The output folder as a BIDS derivative."""

import re
from importlib import metadata
from pathlib import Path

from jpji_bids._version import APP, __version__
from jpji_bids.files.names import parse_name
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.records import FORMAT_VERSION, ReductionRecord

LIBRARIES = ("numpy", "scipy", "nibabel", "nilearn", "pandas", "pybids", "scikit-learn")
# What the validator does not know yet. It needs folders without a trailing slash, and passes over a
# pattern with a star in the middle.
IGNORED = (
    "group",
    "stale",
    "*.html",
    "*_components.*",
    "*_mixing.*",
    "*_relmat.*",
    "*_decomposition.json",
    "*_cond-*",
    "*_desc-quality_*",
    "*.dscalar.nii",
    "*.gii",
    "*_desc-pca_mask.json",
    "*_mask.tsv",
)
STANDARD_SPACE = re.compile(
    r"ICBM452(Air|Warp5)Space|IXI549Space|fsaverage(Sym|[3-6])?|fsLR|MNIColin27|MNI152Lin|MNI305|NIHPD|Talairach|"
    r"MNI152NLin(2009[abc]|6)(Sym|Asym)|OASIS30(AntsOASISAnts|Atropos)|UNCInfant"
)


def spatial_reference(record: ReductionRecord) -> dict[str, object]:
    """BIDS asks for one unless the space is a standard one. The run itself serves, if it names none."""
    run = record.runs[0].file
    if STANDARD_SPACE.fullmatch(parse_name(Path(run)).entities.get("space", "")):
        return {}
    return {"SpatialReference": record.spatial_reference or f"bids:preprocessed:{run}"}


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
        "DatasetLinks": {"preprocessed": source.as_uri()},
        "FormatVersion": FORMAT_VERSION,
    }
    with transaction(shared=True) as files:
        files.text(output_dir / ".bidsignore", "\n".join(IGNORED) + "\n")
        files.json(output_dir / "dataset_description.json", description)
