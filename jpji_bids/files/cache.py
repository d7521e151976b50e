"""TemplateFlow's cache. Importing templateflow writes to disk, so it is not asked."""

import os
from pathlib import Path

from platformdirs import user_cache_dir


def templateflow_homes() -> list[Path]:
    """Since its release 25 it is in the platform's cache folder. Before, it was in ~/.cache everywhere."""
    if named := os.environ.get("TEMPLATEFLOW_HOME"):
        return [Path(named).expanduser()]
    return [Path(user_cache_dir("templateflow")), Path("~/.cache/templateflow").expanduser()]


def cached_template(space: str, ending: str) -> Path | None:
    """`ending` follows `tpl-<space>_` in the file's name."""
    for home in templateflow_homes():
        path = home / f"tpl-{space}" / f"tpl-{space}_{ending}"
        try:
            if path.stat().st_size:  # what has not been downloaded has an empty placeholder
                return path
        except OSError:
            continue
    return None
