"""Errors that a user can cure, with the exit codes of the BIDS execution specification."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

MOST_LISTED = 12


class AppError(Exception):
    """The message names the file and the cure, and is shown without a traceback."""

    exit_code = 1


class NothingMatched(AppError):
    exit_code = 18


class UsageError(AppError):
    exit_code = 64


class UnknownLevel(UsageError):
    exit_code = 17


class BadData(AppError):
    exit_code = 65


class MissingInput(AppError):
    exit_code = 66


class CannotWrite(AppError):
    exit_code = 73


def as_builtin(error: AppError, message: str) -> Exception:
    """What a caller in Python expects to catch."""
    if isinstance(error, MissingInput):
        return FileNotFoundError(message)
    return OSError(message) if isinstance(error, CannotWrite) else ValueError(message)


class Problems:
    """Collects errors, so that a study's problems are reported together."""

    def __init__(self) -> None:
        self.errors: list[AppError] = []

    def add(self, error: AppError) -> None:
        if all(str(error) != str(known) for known in self.errors):
            self.errors.append(error)

    @contextmanager
    def collect(self) -> Iterator[None]:
        try:
            yield
        except AppError as error:
            self.add(error)

    def raise_any(self) -> None:
        """Raise one error that lists them all, with the exit code of the first."""
        if len(self.errors) > 1:
            lines = "".join(f"\n  - {error}" for error in self.errors)
            raise type(self.errors[0])(f"{len(self.errors)} problems:{lines}")
        if self.errors:
            raise self.errors[0]


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")


def listed(items: Iterable[object]) -> str:
    """Names for a message, cut short when there are many."""
    names = [str(item) for item in items]
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more
