"""The name of every output, and what makes the output folder a BIDS derivative."""

import glob
import re
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

from jpji_bids._version import APP, __version__
from jpji_bids.files.names import Entities, func_folder, parse_name, prefix_of, sidecar_of, with_hemisphere
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.columns import DATASET_TABLES, TRACES
from jpji_bids.outputs.records import FORMAT_VERSION, ReductionRecord
from jpji_bids.spaces import OUTPUT_EXTENSIONS

# An image has its space's extension. A GIFTI pair goes by its left hemisphere.
OUTPUT_NAMES = {
    "pca_components": "desc-pca_components",
    "pca_mixing": "desc-pca_mixing.tsv",
    "pca_mask": "desc-pca_mask",
    "pca_mesh": "desc-pca_mesh.surf.gii",
    "removed": "desc-removed_mixing.tsv",
    "pca_record": "desc-pca_decomposition.json",
    "scan_images": "desc-quality_boldmap",
    "scan_traces": "desc-quality_timeseries.tsv",
    "scan_carpet": "desc-quality_carpet.png",
    "components": "desc-jpji_components",
    "mixing": "desc-jpji_mixing.tsv",
    "record": "desc-jpji_decomposition.json",
    "networks": "desc-networks_components",
    "networks_mixing": "desc-networks_mixing.tsv",
    "correlation": "desc-networks_relmat.tsv",
    "partial": "desc-partial_relmat.tsv",
    "mask": "desc-jpji_mask",
    "probes": "desc-probes_components",  # what new datasets are tested against: templates, then decoys
    "states": "desc-jpji_states.tsv",
    "dynamics": "desc-jpji_dynamics.json",
    "sources": "desc-jpji_sources.tsv",
    "membership": "desc-jpji_membership.tsv",
    "strength": "desc-jpji_strength.tsv",
    "datasets": "desc-jpji_datasets.tsv",
    "subgroups": "desc-jpji_subgroups.tsv",
    "spectra": "desc-jpji_spectra.tsv",
    "measures": "desc-jpji_measures.tsv",
    "features": "desc-jpji_features.tsv",
    "tests": "desc-jpji_tests.tsv",
    "types": "desc-jpji_types.tsv",
    "statistics": "desc-jpji_statistics.json",
    "matches": "desc-jpji_matches.tsv",
    "checks": "checks.tsv",
    "summary": "summary.tsv",
    "connections": "connections.tsv",
    "values": "values.tsv",
    "clusters": "clusters.tsv",
    "fdr_clusters": "desc-fdr_clusters.tsv",
    "report": "desc-jpji_report.html",
    "anonymous": "desc-jpji_anonymous.html",
    "checksums": "desc-jpji_checksums.json",
}
FIGURE_FORMATS = ("svg", "pdf", "png")
# How the app's names end. A user's `report_submitted.html` or `sources (copy).tsv` does not.
APP_NAME = re.compile(
    r"(.*_)?(desc|contrast|stat)-[A-Za-z0-9]+_[a-z]+\.(tsv|json|html|bak|png|[a-z.]*[ng]ii(\.gz)?)"
)


@dataclass(frozen=True)
class Outputs:
    """The files of one dataset, of the group, or of one contrast."""

    folder: Path
    prefix: str
    extension: str

    @classmethod
    def of_dataset(cls, output_dir: Path, entities: Entities, extension: str) -> "Outputs":
        return cls(func_folder(output_dir, entities), prefix_of(entities), extension)

    def of_contrast(self, label: str) -> "Outputs":
        return replace(self, prefix=self.start + f"contrast-{label}")

    @property
    def entities(self) -> Entities:
        return entities_in(self.prefix)

    @property
    def start(self) -> str:
        return f"{self.prefix}_" if self.prefix else ""

    def __getitem__(self, kind: str) -> Path:
        return self.named(OUTPUT_NAMES[kind])

    def named(self, ending: str) -> Path:
        if "." not in ending:
            ending += self.extension
        start = with_hemisphere(self.start, "L") if ending.endswith(".gii") else self.start
        return self.folder / (start + ending)

    def starting(self, text: str = "") -> list[Path]:
        """The app's files that are there, whose names go on with this text."""
        start = self.start
        text = glob.escape(text)
        patterns = [glob.escape(with_hemisphere(start, side)) + text + "*.gii" for side in "LR"]
        found = (self.folder.glob(pattern) for pattern in [glob.escape(start) + text + "*", *patterns])
        return list(dict.fromkeys(path for paths in found for path in paths if APP_NAME.fullmatch(path.name)))

    def figure(self, name: str, extension: str) -> Path:
        return self.folder / "figures" / f"{self.start}desc-{name}_figure.{extension}"

    def figures(self) -> list[Path]:
        """Those that are there, with their captions."""
        pattern = re.escape(self.start) + rf"desc-[A-Za-z0-9]+_figure\.({'|'.join(FIGURE_FORMATS)}|txt)"
        return sorted(path for path in self.folder.glob("figures/*") if re.fullmatch(pattern, path.name))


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
    "*desc-quality_*",
    "*.dscalar.nii",
    "*.gii",
    "*_desc-pca_mask.json",
    "*_mask.tsv",
)
STANDARD_SPACE = re.compile(
    r"ICBM452(Air|Warp5)Space|IXI549Space|fsaverage(Sym|[3-6])?|fsLR|MNIColin27|MNI152Lin|MNI305|NIHPD|Talairach|"
    r"MNI152NLin(2009[abc]|6)(Sym|Asym)|OASIS30(AntsOASISAnts|Atropos)|UNCInfant"
)


def entities_in(prefix: str) -> Entities:
    return parse_name(Path(f"{prefix}_bold")).entities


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
    write_dictionaries(output_dir)


def write_dictionaries(output_dir: Path) -> None:
    """By BIDS's inheritance principle, these few files at the top describe every dataset's tables."""
    top = Outputs(output_dir, "", ".tsv")
    with transaction(shared=True) as files:
        for kind, meaning in DATASET_TABLES.items():
            files.json(sidecar_of(top[kind]), {"Description": meaning})
        files.json(
            sidecar_of(top["scan_traces"]), {name: {"Description": text} for name, text in TRACES.items()}
        )


def analyses_in(folder: Path, kind: str = "record") -> list[Outputs]:
    """Those that have this kind of file, in an output folder or in a group folder."""
    ending = OUTPUT_NAMES[kind]
    paths = sorted([*folder.glob(f"group/*{ending}"), *folder.glob(f"*{ending}")])
    return [outputs_beside(path, kind, "mask") for path in paths]


def outputs_beside(path: Path, kind: str, image: str) -> Outputs:
    """From the file of one `kind`. The images have the format in which `image` is found."""
    prefix = path.name.removesuffix(OUTPUT_NAMES[kind]).removesuffix("_")
    formats = [Outputs(path.parent, prefix, extension) for extension in OUTPUT_EXTENSIONS]
    return max(formats, key=lambda outputs: outputs[image].exists())
