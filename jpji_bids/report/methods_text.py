"""A methods paragraph of what this run did, with its references."""

from collections.abc import Callable

import numpy as np

from jpji_bids.decomposition.halves import REPEATS
from jpji_bids.decomposition.jpji.counting import MOST_FAILING
from jpji_bids.decomposition.order import FEW_COLUMNS, LONG
from jpji_bids.decomposition.presence import SURE
from jpji_bids.errors import counted
from jpji_bids.measures.spectrum import LOW_HZ
from jpji_bids.networks.noise import TOO_SLOW, white_share_of
from jpji_bids.outputs.records import GroupRecord
from jpji_bids.report import dynamics, statistics_text
from jpji_bids.report.analysis import EARLIER_STUDY, Analysis
from jpji_bids.report.cleaning_text import cleaning_text
from jpji_bids.report.findings import joined

REFERENCES = {
    "Behzadi et al., 2007": "A component based noise correction method (CompCor) for BOLD and perfusion "
    "based fMRI. NeuroImage 37.",
    "Fu et al., 2014": "Likelihood estimators for dependent samples and their application to order "
    "detection. IEEE Transactions on Signal Processing 62.",
    "Hansen et al., 2001": "Blind detection of independent dynamic components. IEEE ICASSP.",
    "Li et al., 2007": "Estimating the number of independent components for functional magnetic resonance "
    "imaging data. Human Brain Mapping 28.",
    "Lock et al., 2013": "Joint and individual variation explained (JIVE) for integrated analysis of "
    "multiple data types. Annals of Applied Statistics 7.",
    "Marchenko and Pastur, 1967": "Distribution of eigenvalues for some sets of random matrices. Mathematics "
    "of the USSR-Sbornik 1.",
    "Pakravan and Shamsollahi, 2019": "Extraction and automatic grouping of joint and individual sources in "
    "multisubject fMRI data using higher order cumulants. IEEE Journal of Biomedical and Health "
    "Informatics 23.",
    "Pakravan and Shamsollahi, 2020": "Joint, partially-joint, and individual independent component analysis "
    "in multi-subject fMRI data. IEEE Transactions on Biomedical Engineering 67.",
    "Pruim et al., 2015": "ICA-AROMA: a robust ICA-based strategy for removing motion artifacts from fMRI "
    "data. NeuroImage 112.",
    "Schaefer et al., 2018": "Local-global parcellation of the human cerebral cortex from intrinsic "
    "functional connectivity MRI. Cerebral Cortex 28.",
    "Zhou et al., 2016": "Group component analysis for multiblock data: common and individual feature "
    "extraction. IEEE Transactions on Neural Networks and Learning Systems 27.",
}
ORDER_TEXTS = {
    "er-fm": "the entropy-rate criterion with finite memory (ER-FM; Fu et al., 2014)",
    "er-ar": "the entropy-rate criterion with an autoregressive model (ER-AR; Fu et al., 2014)",
    "bic": "the BIC of maximum-likelihood ICA (Hansen et al., 2001)",
} | {name: f"{name.upper()} on subsampled voxels (Li et al., 2007)" for name in ("aic", "kic", "mdl")}
ALGORITHM_TEXTS = {
    "jpji": "the default engine of jpji-bids, which extends JpJI-ICA (Pakravan and Shamsollahi, 2020) by "
    "giving each shared source its own template and set of members",
    "jpji-paper": "JpJI-ICA as published (Pakravan and Shamsollahi, 2020)",
    "ji-thica": "JI-ThICA (Pakravan and Shamsollahi, 2019)",
    "cobe": "COBE (Zhou et al., 2016) followed by Thin ICA",
    "cnfe": "CNFE (Zhou et al., 2016)",
    "jive": "JIVE (Lock et al., 2013)",
}
CHECKS = {
    "alignment": "alignment",
    "signal_loss": "local signal",
    "smoothness": "smoothness",
    "global_signal": "global signal",
    "spikes": "spikes",
    "mean_fd": "head motion",
    "quality": "noise",
    "n_volumes": "length",
}
ATLAS_TEXTS = {
    "atlas-Schaefer2018": "the networks of the Schaefer atlas (Schaefer et al., 2018)",
    "atlas-HOSPA": "the Harvard-Oxford subcortical atlas",
}


def methods_of(analysis: Analysis) -> tuple[list[str], dict[str, str]]:
    """The paragraphs, and the references that they cite."""
    steps: list[Callable[[Analysis], list[str]]] = [
        cleaning_text,
        decomposition,
        dynamics.dynamics_text,
        statistics,
    ]
    paragraphs = [" ".join(sentences) for step in steps if (sentences := step(analysis))]
    references = sorted((REFERENCES | statistics_text.REFERENCES | dynamics.REFERENCES).items())
    return paragraphs, {key: title for key, title in references if key in " ".join(paragraphs)}


def datasets_sentence(analysis: Analysis) -> str:
    record, table = analysis.results.record, analysis.datasets
    if record.unit == "condition":
        conditions, delay = joined(sorted(set(table["condition"]))), record.settings.hemodynamic_delay
        unit = f"Each participant's volumes of each condition ({conditions}; events delayed by {delay:g} s)"
    else:
        is_joined = any(len(one.record.runs) > 1 for one in analysis.cohort.datasets)
        unit = "Each run" if not is_joined else "Each participant's runs, joined in time,"
    people = counted(len(analysis.cohort.participants), "participant")
    return f"{unit} made one dataset, giving {counted(len(table), 'dataset')} from {people}."


def decomposition(analysis: Analysis) -> list[str]:
    record, has_sources = analysis.results.record, len(analysis.sources) > 0
    sentences = [datasets_sentence(analysis), *reduction(analysis)]
    if record.templates:
        sentences.append(f"The shared sources were not estimated, but taken from {analysis.templates}.")
    else:
        sentences.append(
            f"Spatial sources were found with {ALGORITHM_TEXTS[record.algorithm]}, with the random seed "
            f"{record.random_seed} and without reference to any group or condition label."
        )
        sentences += number_of_sources(record)
    if not has_sources:
        return sentences
    if is_default_engine(record):
        sentences.append(
            "Every dataset was compared with every shared source on all its stored components. A Bayesian "
            "mixture model, which allows for each dataset's quality, gave the probability that it held the "
            f"source. It counted as holding it from {SURE:g}, as lacking it up to {1 - SURE:.2g}, and as "
            "undecided in between."
        )
    if record.is_labelled:
        sentences += labelling(analysis)
    if record.format_version > 2 and len(analysis.datasets) > 1:
        sentences.append(cautions_sentence(analysis))
    if record.splits:
        sentences.append(
            "Stability was the correlation between a source's maps in two random halves of the participants, "
            f"decomposed apart, over {counted(record.splits, 'split')}."
        )
    return sentences


def is_default_engine(record: GroupRecord) -> bool:
    return (record.algorithm == "jpji" or bool(record.templates)) and record.format_version > 1


def reduction(analysis: Analysis) -> list[str]:
    record, space, table = analysis.results.record, analysis.cohort.space, analysis.datasets
    low, high, asked = table["model_order"].min(), table["model_order"].max(), record.n_components
    kept = {"auto": "its own order", "min": "the smallest order"}.get(str(asked), f"{asked} components")
    verb = "decomposed at" if is_default_engine(record) else "reduced to"
    gaps = int((table["mask_coverage"] < 1).sum()) if space.fills_gaps else 0
    sentences = [
        f"Model orders were estimated with {ORDER_TEXTS[record.settings.order_method]} as "
        f"{low if low == high else f'{low} to {high}'}, and each dataset was {verb} {kept}, after principal "
        f"component analysis on the {space.size:,} {space.noun} "
        + ("that at least half of them had." if gaps else "common to all.")
    ]
    is_limited = ((table["rank"] > LONG) | (space.size < FEW_COLUMNS * table["rank"])).any()
    if is_limited and record.settings.order_method.startswith("er-") and record.format_version > 2:
        sentences.append(
            f"Where a dataset had over {LONG} dimensions, or under {FEW_COLUMNS} {space.noun} for each, its "
            "order was limited to the components above the edge of noise (Marchenko and Pastur, 1967)."
        )
    if gaps:
        sentences.append(
            f"In {counted(gaps, 'dataset')}, missing {space.noun} were estimated from the others by the "
            "cohort's covariance."
        )
    return sentences


def labelling(analysis: Analysis) -> list[str]:
    """What the app said of the sources, and then what the user overruled."""
    sources, origin = analysis.sources, analysis.named_from
    changes = [own for source, own in analysis.overruled.items() if source in sources.index]
    if origin == EARLIER_STUDY:
        sentences = ["The sources kept the names and kinds that they had there."]
    else:
        named = f"Sources were named automatically, by {cited(origin or 'where they lie')}."
        if origin and origin == analysis.templates:
            named = "The sources kept the templates' names."
        sentences = [named, f"They were screened for noise by {joined(noise_signs(analysis))}."]
    if changes:
        counts = {
            noun: sum(key in own for own in changes) for key, noun in (("label", "name"), ("kind", "kind"))
        }
        parts = [f"the {noun} of {counted(count, 'source')}" for noun, count in counts.items() if count]
        sentences.append(f"We then changed {joined(parts)} by hand.")
    noise = int((sources["kind"] == "noise").sum())
    result = f"{noise or 'none'} of the {counted(len(sources), 'source')} {'were' if noise > 1 else 'was'}"
    return [*sentences, f"In all, {result} classed as noise."]


def noise_signs(analysis: Analysis) -> list[str]:
    """Only those that these data let one measure."""
    space, sources = analysis.cohort.space, analysis.sources
    seconds = np.array([run.repetition_time for one in analysis.cohort.datasets for run in one.record.runs])
    has_tissues = space.all_tissues and not sources["location"].str.startswith("peak ").all()
    has_spectra = white_share_of(seconds, LOW_HZ) <= TOO_SLOW and sources["low_frequency_share"].notna().any()
    signs = {
        "the tissues that they lie in": has_tissues,
        "their share on the mask's edge": space.all_tissues,
        "their scatter": space.located,
        "their lack of peaks": analysis.results.record.format_version > 2,
        "their spectrum": has_spectra,
        "their correlation with head motion": sources["motion_correlation"].notna().any(),
    }
    return [words for words, is_measured in signs.items() if is_measured] or ["their maps"]


def number_of_sources(record: GroupRecord) -> list[str]:
    if isinstance(asked := record.n_sources, int):
        return [f"The number of shared sources was set to {asked}."]
    if not (curve := record.source_curve):
        return []
    failing = np.interp(curve.chosen + 1, curve.tried, np.subtract(curve.tried, curve.repeating))
    rule = (
        "was set just above the largest number of maps that repeated"
        if curve.chosen < curve.tried[-1] and failing <= MOST_FAILING  # the curve collapsed
        else f"was raised for as long as the pooled data stood above noise and about {MOST_FAILING} maps at "
        "most failed to repeat"
    )
    return [
        f"The order of the group's ICA, {curve.chosen}, {rule} between halves of the participants "
        f"(r > {REPEATS:g}); orders up to {curve.tried[-1]} were tried. Dropping doubtful maps and adding "
        f"partial sources gave {counted(record.shared_sources, 'shared source')}."
    ]


def cautions_sentence(analysis: Analysis) -> str:
    taken = [words for column, words in CHECKS.items() if analysis.datasets[column].notna().any()]
    rivals = [
        f"the scans' {joined(taken)}",
        "the amplitude of a noise source" * bool((analysis.sources["kind"] == "noise").any()),
        "a covariate" * any(one.adjusted_for for one in analysis.statistics.contrasts),
    ]
    what = "Absences, subgroups and findings" if analysis.statistics.contrasts else "Absences and subgroups"
    return f"{what} were checked against {', and against '.join(filter(None, rivals))}."


def statistics(analysis: Analysis) -> list[str]:
    sentences = statistics_text.statistics_sentences(analysis)
    if sentences and (atlas := analysis.statistics.atlas) and analysis.clusters:
        sentences.append(f"Clusters were named from {joined([cited(one) for one in atlas.split('; ')])}.")
    return sentences


def cited(atlas: str) -> str:
    return next((words for part, words in ATLAS_TEXTS.items() if part in atlas), atlas)
