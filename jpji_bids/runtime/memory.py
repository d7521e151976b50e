"""How much memory each level needs."""

import logging

from jpji_bids.decomposition.jpji.counting import MOST_FAILING, ORDERS
from jpji_bids.decomposition.jpji.linking import MOST_CANDIDATES, SKETCH_LENGTH
from jpji_bids.errors import UsageError
from jpji_bids.measures.dynamics import SAMPLED_WINDOWS
from jpji_bids.outputs.stored import Cohort
from jpji_bids.parallel import cgroups
from jpji_bids.parallel.resources import maps_mb, usable_cores
from jpji_bids.runtime.jobs import ParticipantJob
from jpji_bids.settings import Settings
from jpji_bids.stats.maps import MOST_VALUES

LIBRARIES_MB = 330  # Python with its libraries and the report's template loaded
DATASETS_A_MATCH = 40  # 10,000 simulated datasets gave about 220 candidates by chance
WORKING_MAPS = 600  # for the order estimate, and the stored components
TEST_KB = 2  # of one test's question, outcome and row in the table
WINDOW_COPIES = 4
PARCEL_MATRICES = 10  # of parcels x parcels in float32, while missing parcels are estimated

log = logging.getLogger(__name__)


def require_memory(needed_mb: float, what: str, limit_mb: int | None) -> None:
    if limit_mb is not None and needed_mb > limit_mb:
        raise UsageError(
            f"{what} needs about {needed_mb:.0f} MB, more than --mem-mb {limit_mb}. Allow more, or ask for "
            "less: fewer --n-sources, no --dynamics, or a larger --voxel-size at the participant level."
        )
    if needed_mb > (allowed := cgroups.memory_limit_mb()):
        log.warning(
            "%s needs about %.0f MB, but this job or container has %.0f MB and may be killed: give it more.",
            what,
            needed_mb,
            allowed,
        )


def job_mb(job: ParticipantJob, settings: Settings) -> float:
    """The job's peak: its volumes as float32, a copy of one run or condition, and a few whole images."""
    space = job.runs[0].image.space
    box, shrink = space.mask.size, space.resampled(settings.voxel_size).mask.size / space.mask.size
    voxels = shrink * max(run.mask_voxels or box for run in job.runs)
    volumes = sum(run.image.volumes for run in job.runs)
    copied = volumes if settings.unit == "condition" else max(run.image.volumes for run in job.runs)
    maps = volumes + copied + min(volumes, WORKING_MAPS)
    if not settings.order_method.startswith("er-"):  # the other criteria take all components, in float64
        maps = 7 * volumes
    kernel_mb = space.kernel_mb(settings.smoothing_fwhm)
    text_mb = (
        3 * max(run.files.bold.stat().st_size for run in job.runs) / 2**20 if job.runs[0].files.atlas else 0
    )
    return text_mb + kernel_mb + (4 * maps * voxels + 48 * box * max(shrink, 1) + 64 * volumes**2) / 2**20


def group_mb(
    cohort: Cohort, contrasts: int, settings: Settings, known: int = 0, task: tuple[int, int] = (0, 0)
) -> tuple[float, float]:
    """The least that decomposing and testing need, with so many `known` sources; any more saves reading.

    `task` counts the trial types and contrasts that are tested in each source, and in each pair of sources.
    """
    voxels, cores = cohort.space.size, min(usable_cores(settings.nprocs), len(cohort.datasets))
    stored = max(dataset.record.stored_components for dataset in cohort.datasets)
    count = len(cohort.datasets)
    order = max(known or expected_sources(count, stored, settings), *cohort.orders)
    fixed = LIBRARIES_MB + 0.1 * count + maps_mb(12 * cores, cohort.space.mask.size)
    fixed += maps_mb(PARCEL_MATRICES * voxels, voxels) if cohort.space.fills_gaps else 0
    pooled = min(60 * order, 1000 + 20 * order)  # measured: beyond 25 sources, each one adds less
    decomposing, templates = cores * (stored + 12 * order) + pooled, 4 * order
    if settings.algorithm != "jpji":  # they hold all datasets, with their estimates
        decomposing += 4 * sum(cohort.orders)
    else:  # own sources get templates too if they recur: in a person's other datasets, or by chance
        repeated = count > len(cohort.participants)
        recurring = min(MOST_CANDIDATES, sum(cohort.orders) // 2 if repeated else count // DATASETS_A_MATCH)
        decomposing, templates = decomposing + (4 + 3 * cores) * recurring, templates + recurring
    # Each dataset's float64 weights in the templates, five times over; before that, its sketches, twice.
    weights_mb = max(maps_mb(10 * count * templates, stored), maps_mb(2 * sum(cohort.orders), SKETCH_LENGTH))
    testing = cores * (stored + 2 * order) + order * (3 * contrasts + 18)
    # Each contrast's signs and shuffles, and the values of its tests.
    designs_mb = maps_mb(
        count, (settings.n_permutations + 6 * count) * contrasts + order**2 * (3 * contrasts + 6)
    )
    testing_mb = (
        designs_mb
        + task_and_dynamics_mb(cohort, order, contrasts, task, settings)
        + maps_mb(testing, voxels)
        + (0 if settings.scheduler else testing_job_mb(cohort, settings))
    )
    return fixed + weights_mb + maps_mb(decomposing, voxels), fixed + testing_mb


def task_and_dynamics_mb(
    cohort: Cohort, sources: int, contrasts: int, task: tuple[int, int], settings: Settings
) -> float:
    """Their tests, each dataset's model of the task, and the windows that states are learnt from."""
    (terms, coupled), pairs = task, sources * (sources - 1) // 2
    volumes, count = sum(dataset.volumes for dataset in cohort.datasets), len(cohort.datasets)
    tests = sources * terms + pairs * (coupled + 2 * settings.dynamics)
    windows = min(SAMPLED_WINDOWS, volumes) if settings.dynamics else 0
    return (
        tests * (contrasts + bool(terms)) * TEST_KB / 1024
        + maps_mb(8 * tests, count)
        + maps_mb(2 * (5 * terms + coupled), volumes)
        + maps_mb(WINDOW_COPIES * windows, pairs)
    )


def stored_mb(cohort: Cohort) -> float:
    """Of all datasets' components."""
    return maps_mb(sum(one.record.stored_components for one in cohort.datasets), cohort.space.size)


def expected_sources(datasets: int, stored: int, settings: Settings) -> int:
    """How many shared sources to make room for, if that is more than the datasets' orders."""
    if settings.n_sources or settings.algorithm != "jpji" or settings.n_components != "auto":
        return settings.n_sources or 0
    return min(ORDERS[-1], stored, MOST_FAILING + datasets // 2)  # real cohorts gave no more


def piece_mb(cohort: Cohort) -> float:
    """Of the part of one source's maps that is tested at a time."""
    return maps_mb(1, min(len(cohort.datasets) * cohort.space.size, MOST_VALUES))


def testing_job_mb(cohort: Cohort, settings: Settings) -> float:
    """What each thread of the statistics needs: pieces of maps, rearrangements and inner products."""
    count = len(cohort.datasets)
    return 6 * piece_mb(cohort) + maps_mb(4 * count, settings.n_permutations + 6 * count)
