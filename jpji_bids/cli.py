"""From arguments to an exit code."""

import io
import logging
import sys
from collections.abc import Callable, Sequence

from jpji_bids.errors import AppError, MissingInput
from jpji_bids.parser import parse_settings
from jpji_bids.settings import Settings

INTERRUPTED = 130

log = logging.getLogger("jpji_bids")


class Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        return f"[{self.formatTime(record, '%H:%M:%S')}] {level}{record.getMessage()}"


class AboveBars(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        with tqdm.external_write_mode(self.stream, nolock=True):
            super().emit(record)


def progress_handler() -> logging.Handler:
    handler = AboveBars() if sys.stderr.isatty() else logging.StreamHandler()
    handler.setFormatter(Formatter())
    return handler


def main(arguments: Sequence[str] | None = None) -> int:
    return exit_code_of(run, arguments)


def run(arguments: Sequence[str]) -> None:
    settings = parse_settings(arguments)
    if settings.verbose:
        log.setLevel(logging.DEBUG)
    run_level(settings)


def run_level(settings: Settings) -> None:
    # Imported here, so that `--help` does not wait for SciPy.
    from jpji_bids.parallel.resources import usable_cores
    from jpji_bids.parallel.threads import blas

    if settings.analysis_level == "participant":
        from jpji_bids.workflows.participant import run_participant_level as workflow
    else:
        from jpji_bids.workflows.group import run_group_level as workflow

    with blas().limit(limits=usable_cores(settings.nprocs)):
        workflow(settings)


def exit_code_of(command: Callable[[Sequence[str]], None], arguments: Sequence[str] | None) -> int:
    """Run a command with its progress and errors on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = progress_handler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        command(sys.argv[1:] if arguments is None else arguments)
    except AppError as error:
        log.error("%s", error)
        return error.exit_code
    except PermissionError as error:  # failed writes have become CannotWrite by now
        log.error("%s cannot be read: check its permissions.", error.filename)
        return MissingInput.exit_code
    except MemoryError:
        log.error("Out of memory. Give the limit as --mem-mb, or resample with a larger --voxel-size.")
        return AppError.exit_code
    except KeyboardInterrupt:
        log.error("Interrupted. The same command resumes the work.")
        return INTERRUPTED
    finally:
        log.removeHandler(handler)
    return 0
