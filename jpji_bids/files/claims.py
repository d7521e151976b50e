"""Jobs that would write the same results take turns.

Each job leaves a hidden file in the output folder, which says whose results it writes, and then looks at the
others' files. It goes on only if none overlaps with its own. A file lock tells at once whether a job on the
same machine still lives. Some cluster file systems keep locks within a machine or have none, so a job also
touches its file every few seconds, and one elsewhere counts as dead once it has stopped doing so.
"""

import json
import logging
import os
import random
import socket
import sys
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from typing import IO, Any

from jpji_bids.errors import CannotWrite
from jpji_bids.files.writing import writing_to

PREFIX = ".running-"
TOUCH_SECONDS = 2.0
SILENT_SECONDS = 60.0
PAUSE_SECONDS = 2.0  # at most, between two tries

log = logging.getLogger(__name__)


@contextmanager
def claim(folder: Path, participants: Collection[str] | None = None) -> Iterator[None]:
    """Wait until no other job writes these participants' results. None stands for all in the folder."""
    said = False
    while True:
        with _marker_file(folder, participants) as marker:
            if (other := _other_writer(marker, participants)) is None:
                yield
                if not marker.exists():
                    raise CannotWrite(
                        f"This job stalled, and another took over {folder}. Their results may be mixed: run "
                        "the command again once the other has ended."
                    )
                return
        if not said:
            log.warning("Another job (%s) is writing to %s. This one waits for it to end.", other, folder)
        said = True
        pause()


def pause() -> None:
    """By chance, so that two jobs that gave way to each other do not meet again."""
    time.sleep(random.SystemRandom().uniform(0.1, 1) * PAUSE_SECONDS)


@contextmanager
def _marker_file(folder: Path, participants: Collection[str] | None) -> Iterator[Path]:
    path = folder / f"{PREFIX}{uuid.uuid4().hex}"
    ended = Event()
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("x")
    try:
        about = {"Job": f"process {os.getpid()} on {socket.gethostname()}"}
        about["LockedOn"] = machine() if lock(file, shared=False) else ""
        with writing_to(folder):
            json.dump(about | {"Participants": participants and sorted(participants)}, file)
            file.flush()
            os.fsync(file.fileno())
        Thread(target=_keep_touching, args=(path, ended), daemon=True).start()
        yield path
    finally:
        ended.set()
        with suppress(OSError):
            file.close()
        with suppress(OSError):
            path.unlink()


def _keep_touching(path: Path, ended: Event) -> None:
    while not ended.wait(TOUCH_SECONDS):
        with suppress(OSError):
            os.utime(path)


def _other_writer(marker: Path, participants: Collection[str] | None) -> str | None:
    """A living job that writes some of the same results. Dead jobs' files are removed."""
    now = marker.stat().st_mtime  # by the file system's clock, since the machines' may differ
    for path in set(marker.parent.glob(f"{PREFIX}*")) - {marker}:
        try:
            about, is_alive = _read_marker(path, now)
        except OSError:  # it has just ended
            continue
        claimed = about.get("Participants")
        if not is_alive:
            with suppress(OSError):
                path.unlink()
        elif participants is None or claimed is None or set(claimed) & set(participants):
            return about.get("Job", path.name)
    return None


def _read_marker(path: Path, now: float) -> tuple[dict[str, Any], bool]:
    """What a job says of itself, and whether it lives."""
    about = {}
    with suppress(PermissionError, ValueError), path.open() as file:  # another user's, or not yet written
        about = json.load(file)
        is_free = lock(file, shared=True)
        if is_free is False or (is_free and about["LockedOn"] == machine()):
            return about, not is_free
    return about, now - path.stat().st_mtime < SILENT_SECONDS


def lock(file: IO[str], shared: bool) -> bool | None:
    """False if another job holds the lock, and None if there are no locks here."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def machine() -> str:
    """Containers on one Linux machine have different host names, and share its locks."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()
