"""All options, with their defaults, as one frozen object."""

from dataclasses import dataclass
from pathlib import Path

UNITS = ("subject", "run", "condition")
DENOISE_STRATEGIES = ("auto", "none", "simple", "scrubbing", "compcor", "ica_aroma")


@dataclass(frozen=True)
class Settings:
    bids_dir: Path
    output_dir: Path
    analysis_level: str

    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    task_id: tuple[str, ...] = ()
    bids_filter_file: Path | None = None
    bids_database_dir: Path | None = None
    space: str | None = None
    raw_dir: Path | None = None
    surfaces: tuple[Path, ...] = ()
    parcels: str | None = None

    mask: Path | None = None
    denoise_strategy: str = "auto"
    global_signal: bool = False
    fd_threshold: float | None = None
    smoothing_fwhm: float = 6.0
    high_pass: float = 0.009
    despike: bool = True
    dummy_scans: int | None = None
    voxel_size: float | None = None
    given_defaults: tuple[str, ...] = ()  # options of cleaning that were given, though at their default

    unit: str | None = None  # `subject` at the participant level; what is stored at the group level
    conditions: tuple[str, ...] = ()
    hemodynamic_delay: float = 5.0
    order_method: str = "er-fm"
    n_components: str | int = "auto"
    order_given: bool = False  # else the group level takes the participant level's
    n_sources: int | None = None  # else as many as the cohort reproduces
    algorithm: str = "jpji"
    n_splits: int = 0
    templates: Path | None = None
    networks: Path | None = None
    labels: Path | None = None

    group_column: str | None = None
    covariates: tuple[str, ...] = ()
    model: str | None = None
    test: tuple[str, ...] = ()
    reference: tuple[tuple[str, str], ...] = ()
    baseline: str | None = None
    task_contrast: tuple[str, ...] = ()
    compare_with: tuple[Path, ...] = ()
    column_types: tuple[tuple[str, str], ...] = ()
    contrast: tuple[tuple[str, ...], ...] = ()
    sources: tuple[str, ...] = ("all",)
    blocks: str | None = None
    inference: str = "voxel"
    connectivity: str = "partial"
    dynamics: bool = False
    n_states: int | None = None  # else it is chosen from the data
    window_seconds: float = 44.0
    n_permutations: int = 5000
    alpha: float = 0.05
    atlas: Path | None = None
    figures: bool = False

    random_seed: int = 0
    nprocs: int | None = None
    mem_mb: int | None = None
    work_dir: Path | None = None
    scheduler: str | None = None
    dry_run: bool = False
    verbose: int = 0

    def gives(self, option: str) -> bool:
        """Did the user choose this option of cleaning? If not, its default may follow the input."""
        return option in self.given_defaults or getattr(self, option) != getattr(Settings, option)

    @property
    def asked_components(self) -> int:
        """The fewest components that each dataset must store for --n-components."""
        return self.n_components if isinstance(self.n_components, int) else 0
