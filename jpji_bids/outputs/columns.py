"""What each column of the tables means. The texts are in columns.toml."""

import tomllib
from pathlib import Path

_MEANINGS = tomllib.loads(Path(__file__).with_name("columns.toml").read_text(encoding="utf-8"))
SCAN_COLUMNS: dict[str, str] = _MEANINGS["scans"]
COLUMNS: dict[str, str] = SCAN_COLUMNS | _MEANINGS["group"]
TRACES: dict[str, str] = _MEANINGS["traces"]
DATASET_TABLES: dict[str, str] = _MEANINGS["dataset_tables"]
