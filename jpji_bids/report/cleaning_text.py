"""The methods' first paragraph: what was done to the runs, by their records and not by the options."""

from collections import Counter

from jpji_bids._version import __version__
from jpji_bids.errors import counted
from jpji_bids.inputs import xcpd
from jpji_bids.inputs.confounds import GLOBAL, MASK_MEAN, MOTION, SCRUB_LIMITS, SHORTEST_STRETCH, TISSUE
from jpji_bids.outputs.records import Cleaning, RunRecord
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.findings import joined
from jpji_bids.signal.cleaning import SPIKE_LIMIT, drift_count
from jpji_bids.spaces.interface import Space
from jpji_bids.spaces.mesh import OWN, STANDARD

MASKS = {"own": "its own brain mask", "computed": "a brain mask computed from its images"}


def cleaning_text(analysis: Analysis) -> list[str]:
    used, space, records = analysis.results.record.settings, analysis.cohort.space, analysis.cohort.datasets
    runs = list({run.file: run for one in records for run in one.record.runs}.values())
    template = analysis.cohort.entities.get("space")
    what = f"Parcel time series (atlas {used.atlas})" if used.atlas else "Preprocessed BOLD runs"
    what += f" in the space {template}" if template and not used.atlas else ""
    sentences = [
        f"{what} were analysed with jpji-bids {__version__}.",
        "They had been denoised with XCP-D." * (used.input_description in xcpd.DESCS),
        "They had been smoothed." * ("smooth" in (used.input_description or "").lower()),
        "They had been denoised with ICA-AROMA (Pruim et al., 2015)."
        * (used.denoise_strategy == "ica_aroma"),
        dropped_volumes(used, runs),
        censored_volumes(used, runs),
    ]
    if used.atlas:
        sentences.append(
            "They were taken as their pipeline had cleaned them, and each run's mean was removed."
        )
    else:
        sentences += [spatial_steps(used, space, runs), regression(used, runs)]
    # A dataset without noise keeps its own scale.
    if scaled := sum(one.record.model_order < one.record.rank for one in records):
        some = f" in {scaled} of {len(records)} datasets" * (scaled < len(records))
        sentences.append(f"{space.noun.capitalize()} were scaled to equal noise variance{some}.")
    return list(filter(None, sentences))


def spatial_steps(used: Cleaning, space: Space, runs: list[RunRecord]) -> str:
    steps = [
        masking(used, space, runs),
        used.smoothing_fwhm and f"smoothed ({used.smoothing_fwhm:g} mm FWHM){smoothed_on(space, used)}",
        used.voxel_size and f"resampled to {used.voxel_size:g} mm",
        used.despike and f"despiked (clipped at {SPIKE_LIMIT:g} robust standard deviations)",
    ]
    return f"Each run was {joined([step for step in steps if step])}."


def masking(used: Cleaning, space: Space, runs: list[RunRecord]) -> str:
    if used.mask:
        return "masked with a common mask"
    if not space.all_tissues:
        return f"limited to the {space.noun} with signal"
    counts = Counter(MASKS.get(run.mask_from or "") for run in runs)
    if None in counts:  # earlier formats do not say
        return "masked"
    ways = (f"{mask}" + f" ({counted(count, 'run')})" * (len(counts) > 1) for mask, count in counts.items())
    return f"masked with {' or '.join(ways)}"


def dropped_volumes(used: Cleaning, runs: list[RunRecord]) -> str:
    counts = [run.dummy_volumes if run.dummy_volumes is not None else used.dummy_scans for run in runs]
    if not (some := [count for count in counts if count]):
        return ""
    first, verb = ("volume", "was") if max(some) == 1 else (f"{max(some)} volumes", "were")
    first = first if min(some) == max(some) else f"{min(some)} to {first}"
    where = "each run" if len(some) == len(runs) else f"{len(some)} of the {len(runs)} runs"
    return f"The first {first} of {where} {verb} dropped{' as not steady' * (used.dummy_scans is None)}."


def censored_volumes(used: Cleaning, runs: list[RunRecord]) -> str:
    limit = used.fd_threshold or SCRUB_LIMITS["framewise_displacement"]
    is_scrubbed, counts = used.denoise_strategy == "scrubbing", [run.censored_volumes for run in runs]
    rule = f"framewise displacement above {limit:g} mm"
    rule += f" or standardised DVARS above {SCRUB_LIMITS['std_dvars']}" * is_scrubbed
    total, affected = sum(filter(None, counts)), sum(map(bool, counts))
    amount = f" (in all, {counted(total, 'volume')} in {affected} of {counted(len(runs), 'run')})" * bool(
        total
    )
    if not is_scrubbed and not used.fd_threshold:
        return f"Volumes that the earlier pipeline had censored were left out{amount}." * bool(total)
    if not total and None not in counts:
        return f"No volume had {rule}, so none was censored."
    between = f", as were stretches of fewer than {SHORTEST_STRETCH} volumes between them" * is_scrubbed
    return f"Volumes with {rule} were left out{between}{amount}."


def regression(used: Cleaning, runs: list[RunRecord]) -> str:
    drifts = max(
        drift_count(run.number_of_volumes - (run.dummy_volumes or 0), run.repetition_time, used.high_pass)
        for run in runs
    )
    # A short run has no cosine that slow.
    parts = ["the mean", "a linear trend", f"cosines below {used.high_pass:g} Hz"][:drifts]
    return f"One regression removed {joined([*parts, *filter(None, confounds(used))])}."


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
