"""A sources.tsv that was changed by hand is kept, and costs no new decomposition."""

import logging
from itertools import count
from pathlib import Path

from jpji_bids.files.content import fingerprint
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.replacing import record_if_any

AS_WRITTEN = "desc-jpji_sources.bak"  # sources.tsv, as the app wrote it

log = logging.getLogger(__name__)


def keep_edited_sources(outputs: Outputs, labels: Path | None) -> None:
    """The edited table moves to a folder of its own, and the app's takes its place again."""
    path, backup = outputs["sources"], outputs.named(AS_WRITTEN)
    written = record_if_any(outputs["record"]).get("Files", {}).get("sources")
    if not written or not path.is_file() or fingerprint(path) == written:
        return
    content, is_labels = path.read_bytes(), labels and labels.samefile(path)
    copies = (outputs.folder / "edited" / f"{outputs.start}desc-edit{n}_labels.tsv" for n in count(1))
    copy = next(one for one in copies if not one.exists() or one.read_bytes() == content)
    with transaction() as files, files.open(copy) as file:
        file.write(content)
    if backup.is_file() and fingerprint(backup) == written:
        with transaction() as files, files.open(path) as file:
            file.write(backup.read_bytes())
    if is_labels:
        log.info("Your edit of %s is read as --labels, and kept as %s.", path.name, copy)
    else:
        log.warning(
            "%s was edited, and is written anew without your changes. They are kept in %s. To use its names "
            "and kinds, give that file as --labels.",
            path.name,
            copy,
        )
