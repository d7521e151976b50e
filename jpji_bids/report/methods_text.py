"""A methods paragraph that matches the options used, with its references."""

from collections.abc import Callable
from typing import Any

from jpji_bids._version import __version__
from jpji_bids.decomposition.halves import REPEATS
from jpji_bids.decomposition.presence import SURE
from jpji_bids.decomposition.source_curve import MOST_FAILING
from jpji_bids.errors import counted
from jpji_bids.inputs.confounds import GLOBAL, MASK_MEAN, MOTION, SCRUB_LIMITS, SHORTEST_STRETCH, TISSUE
from jpji_bids.measures import all_measures
from jpji_bids.outputs.records import Cleaning, GroupRecord
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.findings import joined
from jpji_bids.signal.cleaning import SPIKE_LIMIT
from jpji_bids.spaces.interface import Space
from jpji_bids.spaces.surface.sources import OWN, STANDARD

REFERENCES = {
    "Behzadi et al., 2007": "A component based noise correction method (CompCor) for BOLD and perfusion "
    "based fMRI. NeuroImage 37.",
    "Benjamini and Hochberg, 1995": "Controlling the false discovery rate: a practical and powerful approach "
    "to multiple testing. Journal of the Royal Statistical Society B 57.",
    "Fu et al., 2014": "Likelihood estimators for dependent samples and their application to order "
    "detection. IEEE Transactions on Signal Processing 62.",
    "Hansen et al., 2001": "Blind detection of independent dynamic components. IEEE ICASSP.",
    "Ledoit and Wolf, 2004": "A well-conditioned estimator for large-dimensional covariance matrices. "
    "Journal of Multivariate Analysis 88.",
    "Li et al., 2007": "Estimating the number of independent components for functional magnetic resonance "
    "imaging data. Human Brain Mapping 28.",
    "Lock et al., 2013": "Joint and individual variation explained (JIVE) for integrated analysis of "
    "multiple data types. Annals of Applied Statistics 7.",
    "Pakravan and Shamsollahi, 2019": "Extraction and automatic grouping of joint and individual sources in "
    "multisubject fMRI data using higher order cumulants. IEEE Journal of Biomedical and Health "
    "Informatics 23.",
    "Pakravan and Shamsollahi, 2020": "Joint, partially-joint, and individual independent component analysis "
    "in multi-subject fMRI data. IEEE Transactions on Biomedical Engineering 67.",
    "Pruim et al., 2015": "ICA-AROMA: a robust ICA-based strategy for removing motion artifacts from fMRI "
    "data. NeuroImage 112.",
    "Schaefer et al., 2018": "Local-global parcellation of the human cerebral cortex from intrinsic "
    "functional connectivity MRI. Cerebral Cortex 28.",
    "Smith and Nichols, 2009": "Threshold-free cluster enhancement: addressing problems of smoothing, "
    "threshold dependence and localisation in cluster inference. NeuroImage 44.",
    "Westfall and Young, 1993": "Resampling-based multiple testing. Wiley.",
    "Winkler et al., 2014": "Permutation inference for the general linear model. NeuroImage 92.",
    "Winkler et al., 2015": "Multi-level block permutation. NeuroImage 123.",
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
FORMAT_1_INFERENCE = "Participants were permuted, or their signs flipped (Winkler et al., 2014)."
CONNECTIVITY_TEXTS = {
    "partial": "partial correlation after shrinkage (Ledoit and Wolf, 2004)",
    "correlation": "Pearson's correlation",
}


def methods_of(analysis: Analysis) -> tuple[list[str], dict[str, str]]:
    """The paragraphs, and the references that they cite."""
    steps: list[Callable[[Analysis], list[str]]] = [cleaning, decomposition, statistics]
    paragraphs = [" ".join(sentences) for step in steps if (sentences := step(analysis))]
    return paragraphs, {key: title for key, title in REFERENCES.items() if key in " ".join(paragraphs)}


def cleaning(analysis: Analysis) -> list[str]:
    used, space = analysis.results.record.settings, analysis.cohort.entities.get("space")
    dummies, places = used.dummy_scans, analysis.cohort.space
    own_mask = (
        "masked with its brain mask" if places.all_tissues else f"limited to the {places.noun} with signal"
    )
    dropped = "non-steady leading volumes" if dummies is None else f"the first {dummies} volumes"
    steps = [
        "masked with a common mask" if used.mask else own_mask,
        used.smoothing_fwhm and f"smoothed ({used.smoothing_fwhm:g} mm FWHM){smoothed_on(places, used)}",
        used.voxel_size and f"resampled to {used.voxel_size:g} mm",
        used.dummy_scans != 0 and f"stripped of {dropped}",
        used.despike and f"despiked (clipped at {SPIKE_LIMIT:g} robust standard deviations)",
    ]
    drifts = f"a linear trend and cosines below {used.high_pass:g} Hz" if used.high_pass else ""
    removed = joined(list(filter(None, ["the mean", drifts, *confounds(used)])))
    sentences = [
        f"Preprocessed BOLD runs{f' ({space})' if space else ''} were analysed with jpji-bids {__version__}.",
        f"Each run was {joined([step for step in steps if step])}.",
        f"One regression removed {removed}.",
    ]
    limit = used.fd_threshold or SCRUB_LIMITS["framewise_displacement"]
    if used.denoise_strategy == "scrubbing":
        sentences.append(
            f"Volumes with framewise displacement above {limit:g} mm or "
            f"standardised DVARS above {SCRUB_LIMITS['std_dvars']} were left out, as were stretches of fewer "
            f"than {SHORTEST_STRETCH} volumes between them."
        )
    elif used.fd_threshold:
        sentences.append(f"Volumes with framewise displacement above {limit:g} mm were left out.")
    if used.denoise_strategy == "ica_aroma":
        sentences.append("The runs had been denoised with ICA-AROMA (Pruim et al., 2015).")
    return [*sentences, f"{places.noun.capitalize()} were scaled to equal noise variance."]


def smoothed_on(space: Space, used: Cleaning) -> str:
    if space.all_tissues:
        return ""
    whose = {OWN: "the participant's own", STANDARD: "the template's"}.get(used.surfaces or "", "a common")
    ways = {True: f"along {whose} cortical surface", False: "within each subcortical structure"}
    return " " + " and ".join(text for kind, text in ways.items() if kind in space.on_surface())


def confounds(used: Cleaning) -> list[str]:
    expanded, is_scrubbed = " with their derivatives and squares", used.denoise_strategy == "scrubbing"
    motion = [name for name in used.confound_signals if name in MOTION]
    signals = (name for name in used.confound_signals if name in TISSUE)
    tissue = [name.replace("_", " ").replace("csf", "CSF") for name in signals]
    return [
        f"{len(motion)} motion parameters{expanded}" if motion else "",
        f"the mean {joined(tissue)} signal{expanded * is_scrubbed}" if tissue else "",
        f"the global signal{' with its derivative and their squares' * is_scrubbed}"
        * (GLOBAL in used.confound_signals),
        "the mean signal within the mask" * (MASK_MEAN in used.confound_signals),
        "anatomical CompCor components (Behzadi et al., 2007)" * (used.denoise_strategy == "compcor"),
    ]


def datasets_sentence(analysis: Analysis) -> str:
    record, table = analysis.results.record, analysis.datasets
    if record.unit == "condition":
        conditions, delay = joined(sorted(set(table["condition"]))), record.settings.hemodynamic_delay
        unit = f"Each participant's volumes of each condition ({conditions}; events delayed by {delay:g} s)"
    else:
        unit = "Each run" if record.unit == "run" else "Each participant's runs, joined in time,"
    people = counted(len(analysis.cohort.participants), "participant")
    return f"{unit} made one dataset, giving {counted(len(table), 'dataset')} from {people}."


def decomposition(analysis: Analysis) -> list[str]:
    record, orders = analysis.results.record, analysis.datasets["model_order"]
    low, high, asked = orders.min(), orders.max(), record.n_components
    kept = {"auto": "its own order", "min": "the smallest order"}.get(str(asked), f"{asked} components")
    new = record.algorithm == "jpji" and record.format_version > 1
    verb, space = "decomposed at" if new else "reduced to", analysis.cohort.space
    signs = ["place"] * space.all_tissues + ["scatter"] * space.located
    sentences = [
        datasets_sentence(analysis),
        f"Model orders were estimated with {ORDER_TEXTS[record.settings.order_method]} as "
        f"{low if low == high else f'{low} to {high}'}, and each dataset was {verb} {kept}, after principal "
        f"component analysis on the {space.size:,} {space.noun} common to all.",
        f"The shared sources were not estimated, but taken as templates from {record.templates}."
        if record.templates
        else f"Spatial sources were found with {ALGORITHM_TEXTS[record.algorithm]}, with the random seed "
        f"{record.random_seed} and without reference to any group or condition label.",
    ]
    sentences += number_of_sources(record)
    if new:
        sentences.append(
            "Every dataset was compared with every shared source on all its stored components. A Bayesian "
            "mixture model, which allows for each dataset's quality, gave the probability that it held the "
            f"source. It counted as holding it from {SURE:g}, as lacking it up to {1 - SURE:.2g}, and as "
            "undecided in between."
        )
    if record.is_labelled and len(analysis.sources):
        sentences.append(
            f"Sources were named automatically, by {cited(record.labelled_from or 'where they lie')}. "
            f"{(analysis.sources['kind'] == 'noise').sum()} of {len(analysis.sources)} were classed as noise "
            f"by their {joined([*signs, 'spectrum', 'correlation with head motion'])}."
        )
    if record.format_version > 2 and len(analysis.sources):
        sentences.append(cautions_sentence(analysis))
    if record.splits:
        sentences.append(
            "Stability was the correlation between a source's maps in two random halves of the participants, "
            f"decomposed apart, over {counted(record.splits, 'split')}."
        )
    return sentences


def number_of_sources(record: GroupRecord) -> list[str]:
    if isinstance(asked := record.n_sources, int):
        return [f"The number of shared sources was set to {asked}."]
    if not (curve := record.source_curve):
        return []
    return [
        f"The order of the group's ICA, {curve.chosen}, was raised for as long as the pooled data stood "
        f"above noise and about {MOST_FAILING} maps at most failed to repeat between halves of the "
        f"participants (r > {REPEATS:g}); orders up to {curve.tried[-1]} were tried. Dropping doubtful "
        f"maps and adding partial sources gave {counted(record.shared_sources, 'shared source')}."
    ]


def cautions_sentence(analysis: Analysis) -> str:
    taken = [words for column, words in CHECKS.items() if analysis.datasets[column].notna().any()]
    return (
        "Absences, subgroups and findings were marked with a caution if they went with the scans' "
        f"{joined(taken)}, with a noise source's amplitude, or with a covariate not adjusted for."
    )


def broad_networks(record: dict[str, Any]) -> list[str]:
    sentence = (
        "Amplitudes and connectivity were also tested, within the same correction, for {} from a second "
        "ICA of the joint sources at a lower order."
    )
    count = len(record.get("BroadNetworks", ()))
    return [sentence.format(counted(count, "broad network"))] if count else []


def statistics(analysis: Analysis) -> list[str]:
    record, space = analysis.statistics, analysis.cohort.space
    if not record["Contrasts"]:
        return []
    tests = joined(
        [one.meaning for test, one in all_measures().items() if test in set(analysis.tests["test"])]
    )
    words = {"all": "", "networks": " not classed as noise and"}
    chosen = words.get(record["Sources"][0], f" among numbers {joined(record['Sources'])}")
    contrasts = "; ".join(contrast["Name"] for contrast in record["Contrasts"])
    sentences = [
        f"For each source{chosen} held by two or more participants we tested {tests}, with one value for "
        f"each participant. The contrasts were: {contrasts}.",
        *broad_networks(record),
        *(inference(record, space) if record["FormatVersion"] > 1 else [FORMAT_1_INFERENCE]),
        f"Two-sided p values came from {record['Permutations']:,} rearrangements, and were corrected for the "
        f"family-wise error over all sources, {space.noun} and tests of each contrast (Westfall and Young, "
        f"1993), at \N{GREEK SMALL LETTER ALPHA} = {record['Alpha']:g}.",
        "Descriptive mean maps were thresholded by false discovery rate (Benjamini and Hochberg, 1995).",
    ]
    if atlas := record["Atlas"]:
        sentences.append(f"Clusters were named from {joined([cited(one) for one in atlas.split('; ')])}.")
    return sentences


def cited(atlas: str) -> str:
    return next((words for part, words in ATLAS_TEXTS.items() if part in atlas), atlas)


def inference(record: dict[str, Any], space: Space) -> list[str]:
    blocks = f", in blocks given by {record['Blocks']} (Winkler et al., 2015)" if record["Blocks"] else ""
    enhanced = "with threshold-free cluster enhancement (Smith and Nichols, 2009)"
    if not space.all_tissues:
        enhanced += f" of the clusters' areas (E = {space.extent_power:g}, H = 2)"
    singly = "voxel by voxel" if space.all_tissues else f"at each of the {space.noun}"
    sentences = [
        "Time courses and maps came from dual regression on the group's maps. Connectivity was Fisher's z of "
        f"{CONNECTIVITY_TEXTS[record['Connectivity']]}. A dataset that lacked a source had a map of zeros, "
        "and was left out of that source's amplitude and connectivity.",
        f"Maps were tested {enhanced if record['Inference'] == 'tfce' else singly}.",
        f"Unless a group was small, amplitudes, connectivity and single {space.noun} were ranked by z times "
        "the cube root of their values' relative spread.",
        "Statistics used the larger of the usual and the heteroscedasticity-consistent (HC2) standard error. "
        "The null model's residuals were flipped in sign; in small groups they were also permuted, and for "
        f"membership only permuted (Winkler et al., 2014){blocks}.",
    ]
    if any(contrast["LengthsMatched"] for contrast in record["Contrasts"]):
        sentences.append(
            "Where the number of volumes differed along a contrast, datasets were measured in windows of "
            "equal length, and strength was adjusted for length."
        )
    return sentences
