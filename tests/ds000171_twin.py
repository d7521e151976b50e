"""A simulated twin of OpenNeuro's ds000171 and its fMRIPrep output, with fewer people and a coarse grid."""

import json

import numpy as np
import pandas as pd
from studies import bold_of, confounds_of, save, source_map, write_run

SPACE = "space-MNI152NLin2009cAsym_res-2"
GROUPS = {"control": ("Never-Depressed Control", 8), "mdd": ("Major Depressive Disorder", 7)}
SHORT_RUNS = {("sub-control08", 5): 71, ("sub-mdd05", 1): 89}
MDD_SOURCE = 2  # in grey matter, since noise forms no subgroups
# None of these may be opened: they are links to content that was not fetched.
BYSTANDERS = [
    "desc-preproc_bold.nii.gz",
    "desc-brain_mask.nii.gz",
    "desc-MELODIC_mixing.tsv",
    "space-T1w_desc-preproc_bold.nii.gz",
    "space-MNI152NLin6Asym_desc-smoothAROMAnonaggr_bold.nii.gz",
    "hemi-L_space-fsaverage5_bold.func.gii",
    "space-fsLR_den-91k_bold.dtseries.nii",
]


def events_of(task, run):
    emotions = [f"positive_{task}", f"negative_{task}"][:: 1 if run % 2 else -1]
    rows = [(0, 33, "tones"), (33, 3, "response")]
    for block, name in enumerate([emotions[0], "tones", emotions[1], "tones"] * 2):
        rows += [(36 + 34.5 * block, 31.5, name), (67.5 + 34.5 * block, 3, "response")]
    return pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])


def write_twin(raw):
    rng, fmriprep, people = np.random.default_rng(0), raw / "derivatives" / "ds000171-fmriprep", []
    for label, (group, count) in GROUPS.items():
        for number in range(1, count + 1):
            subject = f"sub-{label}{number:02d}"
            people.append((subject, rng.choice(["F", "M"]), rng.integers(18, 60), group))
            # The tasks' order is counterbalanced, and run numbers continue across them.
            tasks = ["nonmusic"] * 2 + ["music"] * 3 if number % 2 else ["music"] * 3 + ["nonmusic"] * 2
            (raw / subject / "func").mkdir(parents=True)
            for run, task in enumerate(tasks, 1):
                name, volumes = f"{subject}_task-{task}_run-{run}", SHORT_RUNS.get((subject, run), 105)
                bold = bold_of([0, 4, MDD_SOURCE] if label == "mdd" else [0, 4], rng, volumes).astype(
                    np.int16
                )
                folder = write_run(
                    fmriprep, name, bold, confounds_of(rng, volumes), SPACE, repetition_time=3
                ).parent
                regions = np.where(source_map(MDD_SOURCE) > 0.01, 2026, 2).astype(np.int16)
                save(folder / f"{name}_{SPACE}_desc-aparcaseg_dseg.nii.gz", regions)
                for ending in BYSTANDERS:
                    (folder / f"{name}_{ending}").symlink_to("../../.git/annex/objects/absent")
                events_of(task, run).to_csv(
                    raw / subject / "func" / f"{name}_events.tsv", sep="\t", index=False
                )
            (fmriprep / f"{subject}.html").touch()
    table = pd.DataFrame(people, columns=["participant_id", "sex", "age", "group"])
    table.to_csv(raw / "participants.tsv", sep="\t", index=False)
    (fmriprep / "desc-aparcaseg_dseg.tsv").write_text("index\tname\n2\twhite matter\n2026\tplanted region\n")
    for folder, kind in ((raw, "raw"), (fmriprep, "derivative")):
        description = {"Name": "Twin", "BIDSVersion": "1.4.0", "DatasetType": kind}
        (folder / "dataset_description.json").write_text(json.dumps(description))
    return fmriprep
