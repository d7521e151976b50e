"""What must hold of analyse.sh's results: check.py OUTPUT_DIR"""

import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

GROUPS = "group: Major Depressive Disorder vs Never-Depressed Control"


def check(output: Path, count: int, volumes: tuple[int, int], comparisons: set[str]) -> None:
    def file(ending: str) -> Path:
        (path,) = output.glob(f"group/*_desc-jpji_{ending}")
        return path

    datasets, sources, membership, tests = (
        pd.read_csv(file(f"{kind}.tsv"), sep="\t") for kind in ("datasets", "sources", "membership", "tests")
    )
    assert len(datasets) == count, datasets
    assert datasets["n_volumes"].between(*volumes).all(), datasets
    assert (datasets["model_order"] < datasets["rank"]).all(), "an order was driven to the rank"
    assert (sources["n_participants"] >= 6).any(), "no network is common to most participants"
    assert comparisons <= set(tests["comparison"]), tests
    assert tests["n_participants"].max() == 8 and tests["p_corrected"].dropna().between(1e-4, 1).all(), tests
    assert "aparcaseg" in json.loads(file("statistics.json").read_text())["Atlas"]
    assert "Major Depressive Disorder" in file("report.html").read_text()

    mask = nib.load(file("mask.nii.gz")).get_fdata() > 0
    group_map = nib.load(file("components.nii.gz")).get_fdata()[mask][:, 0]
    member_maps = [
        nib.load(next(output.glob(f"*/func/{row.dataset}_desc-jpji_components.nii.gz"))).dataobj[
            ..., row.component
        ]
        for row in membership[membership["source"] == 0].itertuples()
    ]
    agreement = np.corrcoef(group_map, np.mean(member_maps, axis=0)[mask])[0, 1]
    assert agreement > 0.99, (
        f"the members' maps average to something else than the group map: r = {agreement}"
    )
    print(f"{output.name}: orders {datasets['model_order'].tolist()}, {len(sources)} shared sources")


if __name__ == "__main__":
    check(Path(sys.argv[1], "by-subject"), 8, (95, 105), {GROUPS, "task"})
    (measures,) = Path(sys.argv[1]).glob("by-subject/group/*_measures.tsv")
    assert pd.read_csv(measures, sep="\t")["task_00_positive_music - tones"].notna().all()
    check(Path(sys.argv[1], "by-condition"), 16, (18, 24), {GROUPS, "negative_music vs positive_music"})
