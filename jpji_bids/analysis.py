"""`load`: a finished analysis of any released format, as data frames and images."""

import html
import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from jpji_bids.errors import AppError, MissingInput, UsageError, as_builtin, counted, listed
from jpji_bids.files.names import files_of, label_of
from jpji_bids.files.writing import FORMULA_GUARD
from jpji_bids.inputs.participants import exact_id
from jpji_bids.outputs.paths import Outputs, analyses_in, entities_in
from jpji_bids.outputs.replacing import REPLACED, record_if_any
from jpji_bids.outputs.results import read_output_table, results_in
from jpji_bids.outputs.statistics import read_record
from jpji_bids.outputs.stored import masked_space
from jpji_bids.spaces import is_volume, open_image

MOST_SHOWN = 20  # findings
STATISTICS = {
    "t": "t",
    "F": "F",
    "effect": "effect",
    "logp": "logp_desc-fwe",
    "tfce": "tfce",
}  # in file names


def load(output_dir: str | os.PathLike, name: str = "") -> "Analysis":
    """Open the analysis in an output folder, or in one of its `derivatives/replaced-*`.

    If the folder holds several, `name` is a part of the file names of one, like "task-rest".
    """
    folder = Path(output_dir).expanduser().absolute()
    try:
        everything = [group for group in analyses_in(folder) if group.folder != folder]
        if not everything:
            raise MissingInput(
                f"{folder} holds no analysis: give the output folder of a finished group level."
            )
        found = [group for group in everything if name and group.prefix == name]
        parts = set(name.split("_")) - {""}
        found = found or [group for group in everything if parts <= set(group.prefix.split("_"))]
        if len(found) != 1:
            choices = listed(repr(group.prefix) for group in everything)
            raise UsageError(f"{folder} holds the analyses {choices}: give one of these as `name`.")
        return Analysis(found[0])
    except AppError as error:
        raise as_builtin(error, str(error)) from None


class Analysis:
    """The results of a group analysis, from `analyse` or `load`.

    Maps have a volume or column for each source, whose number it is. They are a nibabel image for volumes and
    CIFTI, a data frame of parcels x sources, or for GIFTI a "left" and a "right" array of vertices x sources.

    Attributes
    ----------
    sources, datasets, tests, measures, findings : data frames, as in the files of those names
    presence : datasets x sources, "holds", "lacks" or "undecided"
    maps : the group's maps, or None if no source is shared
    report : the path of the report, or None if there is none
    """

    def __init__(self, group: Outputs) -> None:
        results = results_in(group, masked_space(open_image(group["mask"])))
        self._group = group
        self._record = results.record
        self.sources = results.sources
        self.datasets = results.datasets
        # By their labels, since somebody may have sorted a table in a spreadsheet.
        answers = results.strength.pivot(index="dataset", columns="source", values="presence")
        self.presence = answers.reindex(self.datasets["dataset"])
        self.maps = _read_maps(group["components"]) if len(self.sources) else None
        self.report = group["report"] if group["report"].exists() else None

        is_tested = group["statistics"].exists()  # else the group level stopped after the decomposition
        self._statistics = read_record(group) if is_tested else None
        self.tests = read_output_table(group["tests"]) if is_tested else pd.DataFrame(columns=["p_corrected"])
        # Formats 1 and 2 have neither of these tables.
        if (findings := group.named("desc-jpji_findings.tsv")).exists():
            self.findings = read_output_table(findings)
        else:
            alpha = self._statistics.alpha if self._statistics else 0
            self.findings = self.tests[self.tests["p_corrected"] <= alpha].dropna(axis=1, how="all")
        if group["measures"].exists():
            self.measures = read_output_table(group["measures"])
        else:
            measures = results.strength.assign(presence=results.decided.ravel())
            measures = measures.pivot(index="dataset", columns="source", values=["presence", "strength"])
            measures.columns = [f"{kind}_{source:02d}" for kind, source in measures.columns]
            self.measures = self.datasets[["dataset", "participant_id", "condition"]].join(
                measures, "dataset"
            )

    def personal_maps(self, participant: str | int, session: str | int | None = None) -> Any:
        """A dataset's own map of every shared source.

        `participant` is a label like "sub-01" or "01". If that has several datasets, give the `session`, or
        the start of a dataset's name, like "sub-01_task-rest_run-2".
        """
        outputs, record = self._dataset(participant, session)
        if self._record.format_version > 1:
            return _read_maps(outputs["networks"])
        # Format 1 has only these, and none of a source that is lacking.
        components = _read_maps(outputs["components"])
        chosen = np.equal.outer(record["Sources"], self.presence.columns.to_numpy())
        return nib.Nifti1Image(
            components.get_fdata(dtype=np.float32) @ chosen, components.affine, components.header
        )

    def personal_courses(self, participant: str | int, session: str | int | None = None) -> pd.DataFrame:
        """The time courses of those maps, as volumes x sources. Dropped and censored volumes have no row."""
        outputs, record = self._dataset(participant, session)
        if self._record.format_version > 1:
            return read_output_table(outputs["networks_mixing"]).set_axis(self.presence.columns, axis=1)
        courses = read_output_table(outputs["mixing"]).set_axis(record["Sources"], axis=1)
        return courses.reindex(columns=self.presence.columns)

    def statistic_maps(self, contrast: str | None = None, statistic: str | None = None) -> Any:
        """The unthresholded maps of a label in `tests.contrast`, which is needed only if there are several.

        `statistic` is by default "t" or "F", and can also be "effect", "tfce", or "logp" for -log10 of the
        corrected p.
        """
        labels = [record.label for record in self._statistics.contrasts] if self._statistics else []
        if contrast not in labels and (contrast or len(labels) != 1):
            raise ValueError(f"Give the contrast's label. There are: {listed(labels) or 'none'}.")
        if not self._group["statistics"].exists() or read_record(self._group) != self._statistics:
            raise FileNotFoundError(
                f"A later run has replaced the tests in {self._group.folder}: load them again."
            )
        outputs = self._group.of_contrast(contrast or labels[0])
        paths = {kind: outputs.named(f"stat-{name}_statmap") for kind, name in STATISTICS.items()}
        stored = [kind for kind, path in paths.items() if path.exists()]
        if not stored or statistic not in (None, *stored):
            raise ValueError(f"This contrast has no such maps. There are: {listed(stored) or 'none'}.")
        return _read_maps(paths[statistic or stored[0]])

    def _dataset(self, participant: str | int, session: str | int | None) -> tuple[Outputs, dict[str, Any]]:
        """Its files and its record. A later run may have moved them aside, or left them behind."""
        names = self.datasets["dataset"].tolist()
        found = [name for name in names if f"{name}_".startswith(f"{participant}_")]
        found = found or [name for name in names if _has_label(name, "sub", participant)]
        found = [name for name in found if session is None or _has_label(name, "ses", session)]
        if len(found) != 1:
            asked = f"{participant!r}" + ("" if session is None else f" in session {session!r}")
            raise ValueError(
                f"{asked} names {counted(len(found), 'dataset')}. There are: {listed(found or names)}."
            )
        here = self._group.folder.parent
        top = here.parents[1] if here.match(f"{REPLACED}*") else here
        for folder in (here, top, *top.glob(f"{REPLACED}*")):
            outputs = Outputs.of_dataset(folder, entities_in(found[0]), self._group.extension)
            record = record_if_any(outputs["record"])
            if record.get("DecompositionID") == self._record.decomposition_id:
                return outputs, record
        raise FileNotFoundError(f"{top} no longer has the files of {found[0]} from this analysis.")

    def _summary(self) -> str:
        types = listed(f"{count} {kind}" for kind, count in self.sources["type"].value_counts().items())
        tested = counted(len(self.findings), "significant test") if len(self.tests) else "nothing was tested"
        return (
            f"{counted(len(self.datasets), 'dataset')} of "
            f"{counted(self.datasets['participant_id'].nunique(), 'participant')}; "
            f"{counted(len(self.sources), 'shared source')} ({types or 'none'}); {tested}."
            + (f" The report is {self.report}" if self.report else "")
        )

    def __repr__(self) -> str:
        return f"<Analysis: {self._summary()}>"

    def _repr_html_(self) -> str:
        shown = self.findings.dropna(axis=1, how="all")
        table = shown.to_html(index=False, na_rep="", max_rows=MOST_SHOWN) if len(shown) else ""
        return f"<p>{html.escape(self._summary())}</p>{table}"


def _has_label(dataset: str, entity: str, given: object) -> bool:
    """`analyse` makes the label `p01` of `p_01`."""
    text = exact_id(given, entity)
    return entities_in(dataset).get(entity) in (text, label_of(text))


def _read_maps(path: Path) -> Any:
    """Into memory, since a later run may put other maps under the same name."""
    if path.suffix == ".tsv":
        table = pd.read_csv(
            path, sep="\t", converters={"parcel": str}, keep_default_na=False, na_values="n/a"
        )
        table["parcel"] = table["parcel"].str.replace(FORMULA_GUARD, "", regex=True)
        table = table.set_index("parcel").drop(columns="name", errors="ignore")
        return table.set_axis(pd.RangeIndex(table.shape[1], name="source"), axis=1)
    images: list[Any] = [nib.load(file) for file in files_of(path)]
    if path.suffix == ".gii":
        halves = (np.column_stack([array.data for array in image.darrays]) for image in images)
        return dict(zip(("left", "right"), halves, strict=True))
    image = images[0]
    data = np.asarray(images[0].dataobj).copy()
    if is_volume(path):
        return nib.Nifti1Image(data, image.affine, image.header)
    return nib.Cifti2Image(data, image.header, image.nifti_header)
