"""Who lacks each source, and the subgroups, held against all that is known of the scans and the people."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jpji_bids.decomposition.subgroups import find_subgroups
from jpji_bids.networks.noise import NO_NETWORK
from jpji_bids.outputs.results import Results, as_stored
from jpji_bids.quality.measures import MEASURES, RATIO, scan_rivals
from jpji_bids.stats.confounding import (
    RARE_P,
    Rival,
    absence_confounds,
    caution_of,
    covariate_rival,
    dividing,
    likeliest,
)
from jpji_bids.stats.design import GroupDesign
from jpji_bids.workflows.stages.screen import Scans
from jpji_bids.workflows.stages.variables import Variables


def rivals_of(results: Results, scans: Scans, design: GroupDesign, variables: Variables) -> list[Rival]:
    """All that could pass for a difference between brains: the scans' measures, noise, and covariates."""
    stored = {name: own.to_numpy() for name, own in results.datasets.items() if name in MEASURES}
    measures = scan_rivals(stored | scans.values)
    return [*measures, *noise_rivals(results), *column_rivals(design, variables)]


def noise_rivals(results: Results) -> Iterator[Rival]:
    """An artefact that became a source of its own is measured best by that source's amplitude.

    That speaks against the source itself only if some scans lack it, and it is unlike any network.
    """
    noise = results.sources.query("kind == 'noise' and n_participants > 1")
    sizes = np.log(np.maximum(results.matrix("amplitude"), 1e-6))
    for row in noise.itertuples():
        exempt = None if row.n_lacking and row.label in NO_NETWORK else row.source
        cause, p = f"the noise in source {row.source}", RARE_P / len(noise)
        yield Rival(cause, sizes[:, row.source], RATIO, row.label, p, vague=True, source=exempt)


def column_rivals(design: GroupDesign, variables: Variables) -> list[Rival]:
    """The user's covariates, and the site. The app's own columns are rivals already."""
    columns = {name: design.table[name] for name in design.covariates if not variables.own_key(name)}
    return [covariate_rival(*pair) for pair in (columns | variables.sites(design.columns)).items()]


def subgroups_table(decided: np.ndarray, datasets: pd.DataFrame, sources: pd.DataFrame) -> pd.DataFrame:
    """From the partial sources that are no noise, and that more than one person holds.

    `decided` is datasets x sources, with 1, 0 or NaN. A person's decided datasets vote.
    """
    used = (sources["type"] == "partial") & (sources["n_participants"] > 1) & (sources["kind"] != "noise")
    held = pd.DataFrame(decided[:, used.to_numpy()]).groupby(datasets["participant_id"], sort=False).mean()
    labels = pd.Series(find_subgroups(held.to_numpy()), dtype="Int64")
    return pd.DataFrame({"participant_id": held.index, "subgroup": labels.mask(labels == 0)})


def add_cautions(results: Results, rivals: Sequence[Rival]) -> Results:
    """Finds the subgroups too, which noise must not form."""
    people, decided, strengths = (
        results.datasets["participant_id"],
        results.decided,
        results.matrix("strength"),
    )
    confounds = []
    for source in results.sources["source"]:
        others = [rival for rival in rivals if rival.source != source]
        confounds.append(absence_confounds(decided[:, source], strengths[:, source], people, others))
    subgroups = subgroups_table(decided, results.datasets, results.sources)
    labels = people.map(subgroups.set_index("participant_id")["subgroup"])
    caution = caution_of(likeliest(dividing(labels, people, rivals)))
    subgroups["caution"] = [caution if placed else None for placed in subgroups["subgroup"].notna()]
    cautions = pd.Series([caution_of(likeliest(own)) for own in confounds], dtype=object)
    return replace(results, sources=results.sources.assign(caution=cautions), subgroups=as_stored(subgroups))
