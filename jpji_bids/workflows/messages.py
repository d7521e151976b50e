"""What the levels say about their work and their results."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jpji_bids.decomposition.order import OrderEstimate
from jpji_bids.errors import counted, listed
from jpji_bids.outputs import results
from jpji_bids.outputs.stored import Cohort
from jpji_bids.quality.measures import MIN_OUTLIER_SCANS, OUTLIER_FLAGS
from jpji_bids.runtime.jobs import ParticipantJob
from jpji_bids.settings import Settings
from jpji_bids.stats.design import Contrast

NEAR_RANK = 0.8

log = logging.getLogger(__name__)


def list_jobs(jobs: list[ParticipantJob], needed_mb: float, settings: Settings) -> None:
    datasets = [dataset for job in jobs for dataset in job.datasets]
    for dataset in datasets:
        volumes = sum(dataset.volumes(run, settings) for run in dataset.runs)
        print(f"{dataset.name}\t{counted(len(dataset.runs), 'run')}\t{volumes} volumes")
    print(f"{len(datasets)} datasets. Memory needed: about {needed_mb:.0f} MB.")


def warn_of_doubtful_order(name: str, estimate: OrderEstimate) -> None:
    if estimate.order == 0:
        log.warning("%s: nothing stands out from the noise. One component will be used.", name)
    elif estimate.order > NEAR_RANK * estimate.rank:
        log.warning(
            "%s: the order is close to the rank, as happens with data that are noise-free or were filtered "
            "to a narrow band. Consider setting --n-components.",
            name,
        )


def list_work(cohort: Cohort, contrasts: Sequence[Contrast], needed_mb: float) -> None:
    for dataset, order in zip(cohort.datasets, cohort.orders, strict=True):
        print(f"{dataset.name}\t{order} components")
    for contrast in contrasts:
        print(f"Contrast: {contrast.name}\t{len(contrast.participants)} participants")
    print(f"{len(cohort.datasets)} datasets. Memory needed: about {needed_mb:.0f} MB.")


def say_what_was_found(found: results.Results) -> None:
    unsure = int(found.unsettled.sum())
    counts = found.counts | {"joint": found.counts["joint"] - unsure}
    rest = f", and {unsure} for which most scans cannot tell who holds them" if unsure else ""
    log.info("Sources: %s%s.", ", ".join(f"{count} {kind}" for kind, count in counts.items()), rest)
    if noise := (found.sources["kind"] == "noise").sum():
        log.info("%d of the %d shared sources look like noise.", noise, len(found.sources))
    if undecided := found.sources["n_undecided"].sum():
        log.info("%d of %d answers on who holds what are undecided.", undecided, len(found.strength))
    if unshown := found.sources["source"][found.sources["n_undecided"] == len(found.datasets)].tolist():
        log.warning(
            "Nobody shows these sources more clearly than chance could, so who holds them is undecided: %s. "
            "Their maps and time courses are measured all the same.",
            listed(unshown),
        )
    warn_of_cautions(found)
    if low := list(found.datasets["dataset"][found.datasets["flags"].str.contains("order", na=False)]):
        log.warning(
            "These datasets show a shared source that is not among their own components: %s. Their "
            "desc-networks files have it; --n-components %d or more would make room.",
            listed(low),
            found.datasets["n_components"].max() + 2,
        )
    if not found.record.converged:
        log.warning(
            "The decomposition did not converge: the maps still changed by %.3g in the last iteration. "
            "The sources with a low stability are the ones to doubt.",
            found.record.changes[-1],
        )


def warn_of_cautions(found: results.Results) -> None:
    flags = (sorted(set(str(own).split(", ")) & set(OUTLIER_FLAGS)) for own in found.datasets["flags"])
    pairs = zip(found.datasets["dataset"], flags, strict=True)
    if outliers := [f"{name} ({', '.join(own)})" for name, own in pairs if own]:
        log.warning(
            "These scans stand out from the others: %s. Check their pages, and repair or exclude them.",
            listed(outliers),
        )
    networks = found.sources[found.sources["kind"] != "noise"]
    if len(found.datasets) < MIN_OUTLIER_SCANS and networks["n_lacking"].any():
        log.warning(
            "With so few scans their alignment cannot be compared, and a misaligned scan can seem to lack a "
            "source. Check the alignment on the participants' pages."
        )
    for caution, sources in networks.groupby("caution", sort=False)["source"]:
        log.warning("Who lacks source%s %s %s.", "s" * (len(sources) > 1), listed(sources), caution)
    for caution in found.subgroups["caution"].dropna().unique():
        log.warning("The subgroups %s.", caution)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """The report repeats the warnings, since nobody reads a cluster job's log."""
    messages: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    keeper, logger = Keeper(logging.WARNING), logging.getLogger("jpji_bids")
    logger.addHandler(keeper)
    try:
        yield messages
    finally:
        logger.removeHandler(keeper)
