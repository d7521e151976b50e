"""The methods paragraph on the statistics. Every sentence comes from the record of what was done."""

from collections.abc import Callable, Iterator, Sequence

from jpji_bids.errors import counted
from jpji_bids.measures import all_measures
from jpji_bids.outputs.statistics import ContrastRecord, TestOptions
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.checks import motion_words, read_checks
from jpji_bids.report.findings import joined
from jpji_bids.stats.repeated import WORKING_CORRELATION
from jpji_bids.stats.tail import computed_count
from jpji_bids.stats.wording import level_words

REFERENCES = {
    "Benjamini and Hochberg, 1995": "Controlling the false discovery rate: a practical and powerful approach "
    "to multiple testing. Journal of the Royal Statistical Society B 57.",
    "Chen and Qin, 2010": "A two-sample test for high-dimensional data with applications to gene-set "
    "testing. Annals of Statistics 38.",
    "Guillaume et al., 2014": "Fast and accurate modelling of longitudinal and repeated measures "
    "neuroimaging data. NeuroImage 94.",
    "Ledoit and Wolf, 2004": "A well-conditioned estimator for large-dimensional covariance matrices. "
    "Journal of Multivariate Analysis 88.",
    "Smith and Nichols, 2009": "Threshold-free cluster enhancement: addressing problems of smoothing, "
    "threshold dependence and localisation in cluster inference. NeuroImage 44.",
    "Westfall and Young, 1993": "Resampling-based multiple testing. Wiley.",
    "Winkler et al., 2014": "Permutation inference for the general linear model. NeuroImage 92.",
    "Winkler et al., 2015": "Multi-level block permutation. NeuroImage 123.",
    "Winkler et al., 2016": "Faster permutation inference in brain imaging. NeuroImage 141.",
}
CONNECTIVITY_TEXTS = {
    "partial": "partial correlation after shrinkage (Ledoit and Wolf, 2004)",
    "correlation": "Pearson's correlation",
}


def statistics_sentences(analysis: Analysis) -> list[str]:
    record = analysis.statistics
    if not (contrasts := record.contrasts):
        return []
    sentences = [*what_was_tested(analysis), *task_model(analysis), *models(analysis)]
    sentences += [
        f"The contrast{'s were' if contrasts[1:] else ' was'}: "
        f"{'; '.join(who(analysis, one) for one in contrasts)}."
    ]
    if record.replaced:
        sentences.append(
            f"With other options, {counted(len(record.replaced), 'further test')} of these had been made."
        )
    sentences += inference(analysis)
    counts = {(one.options.permutations, one.options.alpha) for one in contrasts}
    sentences += [
        f"Two-sided p values came from {' or '.join(f'{n:,}' for n in sorted(dict(counts)))} rearrangements, "
        f"and were corrected for the family-wise error over all sources, {analysis.cohort.space.noun} and "
        "tests of "
        "each contrast (Westfall and Young, 1993), at \N{GREEK SMALL LETTER ALPHA} = "
        f"{' or '.join(sorted({f'{alpha:g}' for _, alpha in counts}))}"
        f"{', but not over the contrasts' * (len(contrasts) > 1)}.",
        *after_the_tests(analysis),
    ]
    if record.mean_maps:
        sentences.append(
            "Descriptive mean maps were thresholded by false discovery rate (Benjamini and Hochberg, 1995)."
        )
    return sentences


def by_option(contrasts: Sequence[ContrastRecord], words: Callable[[TestOptions], str]) -> str:
    """The latest command's words, and the earlier ones' where they differ."""
    first = words(contrasts[0].options)
    others = [
        f"for {one.name}: {words(one.options) or 'not so'}"
        for one in contrasts
        if words(one.options) != first
    ]
    return first + f" ({'; '.join(others)})" * bool(others)


def what_was_tested(analysis: Analysis) -> Iterator[str]:
    def chosen(options: TestOptions) -> str:
        words = {"all": "each source", "networks": "each source not classed as noise and"}
        return words.get(options.sources[0], f"each source among numbers {joined(options.sources)}")

    record, names = analysis.statistics, set(analysis.tests["test"])
    measures = [one for name, one in all_measures().items() if name in names]
    of_sources = [one.meaning for one in measures if one.of not in ("dataset", "patterns")]
    yield (
        f"For {by_option(record.contrasts, chosen)} held by two or more participants we tested "
        f"{joined(of_sources)}."
    )
    if of_datasets := [one.meaning for one in measures if one.of == "dataset"]:
        yield f"For each dataset as a whole we tested {joined(of_datasets)}."
    if "pattern" in names:
        yield (
            "We also tested each source's pattern: the summed squared effects on its map, its connectivity "
            "in tangent space and its amplitude, from the products between different participants (Chen "
            "and Qin, 2010)."
        )
    if "whole_brain" in names:
        yield (
            "The whole-brain test summed the sources' patterns, less the strongest. If it was significant, "
            "the patterns got its share of the error rate, and were corrected for the estimated number of "
            "sources without an effect."
        )
    yield (
        "Time courses came from a regression on the group's maps, and personal maps from a ridge regression "
        "on the time courses."
    )
    if "connectivity" in names:
        kind = by_option(record.contrasts, lambda options: CONNECTIVITY_TEXTS[str(options.connectivity)])
        yield f"Connectivity was Fisher's z of {kind}."
    if analysis.results.lacks[:, analysis.sources.index].any():
        yield (
            "A dataset that lacked a source had a map of zeros, and was left out of that source's amplitude, "
            "connectivity and pattern."
        )


def task_model(analysis: Analysis) -> Iterator[str]:
    record = analysis.statistics
    if not record.trial_types:
        return
    is_stored = all("removed" in one.record.file_sizes for one in analysis.cohort.datasets)
    cleaned = "cleaned like the data" if is_stored else "cleaned of the same drifts as the data"
    yield (
        f"Each dataset's time courses were fitted by least squares with all trial types at once "
        f"({joined(record.trial_types)}), convolved with SPM's haemodynamic response and {cleaned}."
    )
    if asked := list(dict.fromkeys(text for one in record.contrasts for text in one.options.task_contrasts)):
        yield f"Besides each trial type's estimate we tested {joined(asked)}."
    if any("task_connectivity" in one.tests for one in record.contrasts):
        yield (
            "For changes in connectivity, the evoked responses and their first two derivatives were removed, "
            "the residuals were scaled to unit variance in each state of the task, and each pair's product "
            "was regressed on the trial types."
        )


def who(analysis: Analysis, contrast: ContrastRecord) -> str:
    """The contrast, with its numbers of people."""
    parts = [counted(len(contrast.participants), "participant")]
    if contrast.group_sizes:
        parts[0] += ": " + joined(
            [
                f"{size} in {level_words(str(contrast.group_column), level)}"
                for level, size in contrast.group_sizes.items()
            ]
        )
    if contrast.without_change:
        parts.append(f"{len(contrast.without_change)} of them had no change to show")
    if left_out := len(analysis.cohort.participants) - len(contrast.participants):
        other_level = contrast.kind in ("groups", "interaction") and len(analysis.statistics.levels or ()) > 2
        parts.append(
            f"{left_out} left out for a missing value or scan{', or as in another group' * other_level}"
        )
    return (
        f"{'whether the sources followed the task' if contrast.kind == 'task' else contrast.name} "
        f"({'; '.join(parts)})"
    )


def models(analysis: Analysis) -> Iterator[str]:
    record = analysis.statistics
    if record.model:
        yield f"The {'latest ' * bool(record.earlier)}linear model had the terms {record.model}."
        if ":" in record.model:
            yield (
                "Each term was tested with all the others in the model, and with a factor's levels weighted "
                "equally."
            )
    if record.baseline:
        yield (
            f"Each value was adjusted for the participant's own in {record.baseline}, by analysis of "
            "covariance."
        )
    repeated = [one for one in record.contrasts if one.visits]
    if any(one.within for one in repeated):
        yield (
            "Changes were estimated within participants, with a fixed effect for each, from all the visits "
            "that they had."
        )
    if any(not one.within for one in repeated):
        yield (
            "Differences between participants were estimated from all visits, by generalised least squares "
            f"with a working correlation of {WORKING_CORRELATION:g}, or for a column that changes, from each "
            "participant's means."
        )
    if repeated:
        yield (
            "A participant's visits counted as one cluster in the errors and the bootstrap (Guillaume et "
            "al., 2014)."
        )
    if analysis.noun == "dataset" and len(repeated) < len(record.contrasts):
        yield (
            f"{'Otherwise a' if repeated else 'A'} participant's datasets were first averaged or subtracted "
            "into one value."
        )


def inference(analysis: Analysis) -> Iterator[str]:
    contrasts, space = analysis.statistics.contrasts, analysis.cohort.space

    def of_maps(options: TestOptions) -> str:
        if options.inference != "tfce":
            return "voxel by voxel" if space.noun == "voxels" else f"at each of the {space.noun}"
        words = "with threshold-free cluster enhancement (Smith and Nichols, 2009; "
        words += f"E = {space.extent_power:g}, H = 2)"
        count = computed_count(options.permutations)
        if count < options.permutations:
            words += (
                f", whose null came from {count:,} rearrangements and a fitted tail (Winkler et al., 2016)"
            )
        return words

    def blocks(options: TestOptions) -> str:
        return f", in blocks given by {options.blocks} (Winkler et al., 2015)" if options.blocks else ""

    if mapped := [one for one in contrasts if one.kind != "task"]:
        yield f"Maps were tested {by_option(mapped, of_maps)}."
    small = [one for one in mapped if one.small_group]
    some = " in the contrasts with a small group" * (len(small) < len(mapped))
    if len(small) < len(mapped):
        yield (
            f"{'Unless a group was small, a' if small else 'A'}mplitudes, connectivity and single "
            f"{space.noun} were ranked by z times the cube root of their values' relative spread."
        )
    yield (
        "Statistics used the larger of the usual and the heteroscedasticity-consistent (HC2) standard error."
    )
    yield (
        f"The null model's residuals were flipped in sign{by_option(contrasts, blocks)}"
        + f", and{some} also permuted, the stricter result counting" * bool(small)
        + "; for membership between participants they were only permuted" * bool(mapped)
        + " (Winkler et al., 2014)."
    )
    if any(one.lengths_matched for one in contrasts):
        yield (
            "Where the number of volumes differed along a contrast, datasets were measured in windows of "
            "equal length."
        )
    if adjusted := [contrast.name for contrast in contrasts if contrast.length_adjusted]:
        yield f"The logarithm of the number of volumes was a further covariate for {'; '.join(adjusted)}."
    if exact := [contrast for contrast in contrasts if contrast.sign_patterns]:
        counts = (f"{contrast.sign_patterns:,} for {contrast.name}" for contrast in exact)
        yield f"The participants were so few that every distinct sign pattern was used: {'; '.join(counts)}."


def after_the_tests(analysis: Analysis) -> Iterator[str]:
    contrasts, found = analysis.statistics.contrasts, analysis.significant
    if found["effect_size"].notna().any():
        both = ", and are also given without the covariates" * bool(
            any(one.adjusted_for for one in contrasts) and found["effect_size_unadjusted"].notna().any()
        )
        yield f"Effect sizes (d) are relative to the model's residual standard deviation{both}."
    if found["test"].isin(["pattern", "whole_brain"]).any():
        yield (
            "A pattern's effect size came from leave-one-out scores: each participant was projected on the "
            "difference in the others, from whom the covariates were estimated too."
        )
    tables = (read_checks(analysis, one) for one in contrasts)
    done = dict.fromkeys(
        pair for own in tables if own is not None for pair in zip(own["check"], own["against"], strict=True)
    )
    refits = [f"within each level of {against}" for check, against in done if check == "within"]
    refits += [
        f"with {motion_words(against)} as a further covariate"
        for check, against in done
        if check == "adjusted"
    ]
    if refits:
        yield f"Findings were estimated again {joined(refits)}."
    if others := [against for check, against in done if check == "compared"]:
        yield (
            f"They were looked for in the analyses {joined(others)}, whose sources were matched by their "
            "maps' correlation."
        )
