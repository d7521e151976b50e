"""How much memory the group level needs."""

from jpji_bids.decomposition.jpji.counting import MOST_FAILING, ORDERS
from jpji_bids.decomposition.jpji.linking import MOST_CANDIDATES, SKETCH_LENGTH
from jpji_bids.decomposition.sampling import FINE_GRID
from jpji_bids.measures.dynamics import SAMPLED_WINDOWS
from jpji_bids.outputs.stored import Cohort
from jpji_bids.parallel.resources import LIBRARIES_MB, maps_mb, usable_cores
from jpji_bids.settings import Settings
from jpji_bids.stats.values import MOST_VALUES

DATASETS_A_MATCH = 40  # 10,000 simulated datasets gave about 220 candidates by chance
TEST_KB = 2  # of one test's question, outcome and row in the table
WINDOW_COPIES = 4
PARCEL_MATRICES = 10  # of parcels x parcels in float32, while missing parcels are estimated


def decomposing_mb(cohort: Cohort, sources: int, settings: Settings) -> float:
    """The least that finding so many shared sources needs. Any more saves reading."""
    count = len(cohort.datasets)
    order = max(sources, *cohort.orders)
    cores = min(usable_cores(settings.nprocs), count)
    pooled = min(60 * order, 1000 + 20 * order)  # measured: beyond 25 sources, each one adds less
    maps = cores * (2 * cohort.most_components + 12 * order) + pooled
    templates = 4 * order
    if settings.algorithm != "jpji":  # they hold all datasets, with their estimates
        maps += 4 * sum(cohort.orders)
    else:  # individual sources get templates too if they recur: in a person's other datasets, or by chance
        repeated = count > len(cohort.participants)
        recurring = min(MOST_CANDIDATES, sum(cohort.orders) // 2 if repeated else count // DATASETS_A_MATCH)
        maps += (4 + 3 * cores) * recurring
        templates += recurring
    # Each dataset's float64 weights in the templates, five times over; before that, its sketches, twice.
    weights_mb = max(
        maps_mb(10 * count * templates, cohort.most_components),
        maps_mb(2 * sum(cohort.orders), SKETCH_LENGTH),
    )
    return _fixed_mb(cohort, cores) + weights_mb + maps_mb(maps, cohort.space.size)


def testing_mb(
    cohort: Cohort, sources: int, contrasts: int, task: tuple[int, int], settings: Settings
) -> float:
    """The least that testing so many sources needs, with one job at a time.

    `task` counts the trial types and contrasts that are tested in each source, and in each pair of sources.
    """
    count = len(cohort.datasets)
    order = max(sources, *cohort.orders)
    cores = min(usable_cores(settings.nprocs), count)
    maps = cores * (cohort.most_components + 2 * order) + order * (3 * contrasts + 18)
    # Each contrast's signs and shuffles, and the values of its tests.
    by_dataset = (settings.n_permutations + 6 * count) * contrasts + order**2 * (3 * contrasts + 6)
    volumes = sum(dataset.volumes for dataset in cohort.datasets)
    terms, coupled = task
    pairs = order * (order - 1) // 2
    further_tests = order * terms + pairs * (coupled + (2 if settings.dynamics else 0))
    windows = min(SAMPLED_WINDOWS, volumes) if settings.dynamics else 0
    return (
        _fixed_mb(cohort, cores)
        + maps_mb(maps, cohort.space.size)
        + maps_mb(by_dataset + 8 * further_tests, count)
        + further_tests * (contrasts + bool(terms)) * TEST_KB / 1024
        + maps_mb(2 * (order + 5 * terms + coupled), volumes)  # the time courses, and the models of the task
        + maps_mb(WINDOW_COPIES * windows, pairs)
        + (0 if settings.scheduler else testing_job_mb(cohort, settings))
    )


def _fixed_mb(cohort: Cohort, cores: int) -> float:
    space = cohort.space
    filling_mb = maps_mb(PARCEL_MATRICES * space.size, space.size) if space.fills_gaps else 0
    return LIBRARIES_MB + 0.1 * len(cohort.datasets) + maps_mb(12 * cores, space.mask.size) + filling_mb


def stored_mb(cohort: Cohort) -> float:
    """Of all datasets' components, which on a fine grid come with a sample of every eighth voxel."""
    voxels = cohort.space.size
    if voxels >= FINE_GRID:
        voxels += voxels // 8
    return maps_mb(sum(dataset.record.stored_components for dataset in cohort.datasets), voxels)


def expected_sources(cohort: Cohort, settings: Settings) -> int:
    """How many shared sources to make room for, before they are counted. Real cohorts gave no more."""
    if settings.n_sources or settings.algorithm != "jpji" or settings.n_components != "auto":
        return settings.n_sources or 0
    return min(ORDERS[-1], cohort.most_components, MOST_FAILING + len(cohort.datasets) // 2)


def testing_job_mb(cohort: Cohort, settings: Settings) -> float:
    """What each job of the statistics needs: pieces of maps, rearrangements and inner products."""
    count = len(cohort.datasets)
    piece = min(count * cohort.space.size, MOST_VALUES)
    return maps_mb(6, piece) + maps_mb(4 * count, settings.n_permutations + 6 * count)
