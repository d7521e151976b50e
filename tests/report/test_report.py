"""The report's words and pictures."""

import base64
import io
import json
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from studies import (
    AFFINE,
    MASK,
    PATIENT_SOURCE,
    SHAPE,
    SPACE,
    blob,
    bold_of,
    save,
    source_map,
    words_of,
    write_run,
)

from jpji_bids.networks.naming import name_of, places_of, sides_at
from jpji_bids.report.brain import Brain
from jpji_bids.report.thumbnails import HEIGHT, WIDTH, tile_of
from jpji_bids.spaces.volume import Volume

HOSTILE = '<img src=x onerror="alert(1)">/../$\\x$ 患者'


def picture_of(uri):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2])))).astype(int)


def rename_patients(app):
    path = app.bids / "participants.tsv"
    table = pd.read_csv(path, sep="\t").replace({"patient": HOSTILE, "control": "=1+1"})
    table.to_csv(path, sep="\t", index=False)
    assert app.run("group", "--group-column", "group") == 0


def test_the_findings_come_in_plain_words(finished):
    words = words_of(finished)
    assert "Of 3 shared sources, 2 are in all 12 participants and 1 is in only some." in words
    assert re.search(r"subgroups of 6 \(all (control|patient)\) and 6 \(all (control|patient)\)", words)
    assert "It is held by 0 of 6 in control and 6 of 6 in patient" in words
    assert "1partial source: some lack it" in words


def test_a_persons_page_shows_their_own_map_until_they_are_left_out(copied):
    def drawn(subject):
        """For each network's row, the coloured pixels in the group's map and in the person's."""
        page = (copied.output / f"sub-{subject}.html").read_text().partition("<summary>Noise")[0]
        picture = picture_of(re.search('<image id="featured[^>]*href="([^"]*)"', page)[1])
        warm = (picture[..., 0] - picture[..., 2] > 100).reshape(-1, HEIGHT, picture.shape[1])
        row = re.findall(r"#source-(\d)", page).index(str(copied.found(PATIENT_SOURCE)))
        return warm[row, :, :WIDTH], warm[row, :, WIDTH : 2 * WIDTH]

    (group, patient), (_, control) = drawn("02"), drawn("01")
    assert (group & patient).sum() > 0.7 * group.sum() > (group & control).sum()
    assert copied.run("group", "--participant-label", *(f"{n:02d}" for n in range(2, 13))) == 0
    assert "Own networks" not in (copied.output / "sub-01.html").read_text()
    assert "Own networks" in (copied.output / "sub-02.html").read_text()


def methods_of(app):
    return words_of(app).partition(" Methods Preprocessed")[2].partition("Files Beside")[0]


def test_the_methods_claim_only_what_was_done(app, finished):
    """Without masks and confounds, and with two bright first volumes in one run."""
    rng = np.random.default_rng(0)
    for number in range(1, 4):
        bold = bold_of([0, 1], rng)
        bold[..., : 2 * (number == 1)] *= 1.2
        write_run(app.bids, f"sub-{number}_task-rest", bold, mask=None)
    app.both("--smoothing-fwhm", 4, "--no-despike", "--order-method", "mdl", "--algorithm", "cobe")
    bare, usual = methods_of(app), methods_of(finished)
    for words in (
        *("its own brain mask", "6 mm FWHM", "despiked", "6 motion parameters", "head motion", "Bayesian"),
        *("Fu et al., 2014. Likelihood", "500 rearrangements", "findings"),
    ):
        assert words in usual and words not in bare
    for words in (
        *("computed from its images", "The first 2 volumes of 1 of the 3 runs were dropped", "4 mm FWHM"),
        *("Li et al., 2007. Estimating", "COBE (Zhou"),
    ):
        assert words in bare and words not in usual
    assert "dropped" not in usual and "joined" not in usual and "by hand" not in usual


def test_a_source_is_drawn_on_the_side_that_its_name_gives():
    """Most of it is on the left, but its highest voxel is on the right, and a deeper trough is too."""
    volume = 4 * blob((3, 8, 6), 1.6)
    volume[11, 3, 3], volume[11, 12, 9] = 4.2, -4.5
    brain, values = Brain(Volume(MASK, AFFINE), None), volume[MASK]
    places = places_of(np.full(len(values), "x"), np.full(len(values), ""), sides_at(brain.positions))
    assert name_of(values, places)[0] == "left x"
    assert brain.cuts(values)[0] == (0, -28) and brain.cuts(values, is_statistic=True)[0] == (0, 36)
    tile = tile_of(brain, values, (2, 4), 1)
    pixels, (*_, left, right) = np.asarray(tile.picture).astype(int), tile.sides
    lit = np.flatnonzero((pixels[..., 0] - pixels[..., 2] > 100).any(axis=0))
    assert (left[2], right[2]) == ("L", "R") and left[0] < lit.max() < (left[0] + right[0]) / 2


@pytest.mark.parametrize("stored_flipped", [False, True])
def test_the_left_is_drawn_on_the_left(stored_flipped):
    volume, affine = blob((3, 8, 6)), AFFINE  # at x = -28 mm
    if stored_flipped:
        volume, affine = volume[::-1], AFFINE @ [[-1, 0, 0, 13], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    brain = Brain(Volume(MASK, affine), None)
    cuts = brain.cuts(volume[MASK])
    assert cuts[0] == (0, -28)
    picture = picture_of(brain.picture(volume[MASK], cuts[1:2], (0.3, 1)))
    assert np.nonzero(picture[..., 0] - picture[..., 2] > 100)[1].max() < picture.shape[1] / 2


def test_users_text_stays_text_in_names_and_tables(copied):
    rename_patients(copied)
    assert all(re.fullmatch(r"[\w.-]+", path.name, re.ASCII) for path in copied.output.glob("group/*"))
    assert set(copied.table("jpji_features")["group"]) == {HOSTILE, "'=1+1"}
    assert "<img src=x" not in copied.one("group/*report.html").read_text()


def test_the_number_of_sources_is_explained_and_can_be_set(copied, caplog):
    record = json.loads(copied.one("group/*jpji_decomposition.json").read_text())
    chosen = record["SourceCurve"]["Chosen"]
    assert 2 <= chosen <= record["SourceCurve"]["Tried"][-1] and record["SourceCurve"]["Repeating"][-1] >= 2
    assert f"the number chosen, {chosen}." in words_of(copied)
    assert f"The order of the group's ICA, {chosen}, was " in words_of(copied)
    assert copied.run("group", "--n-sources", 2) == 0
    assert len(copied.table("jpji_sources")) == 2
    assert "sources was set to 2." in words_of(copied) and "the number chosen" not in words_of(copied)
    assert copied.run("group", "--n-sources", 301) == 64 and "allow at most" in caplog.text


def test_sources_that_the_scans_cannot_resolve_are_not_said_to_be_in_everybody(copied, caplog, tmp_path):
    maps = np.random.default_rng(0).standard_normal((*SHAPE, 3)).astype(np.float32)
    maps[..., 0] = source_map(0)
    with caplog.at_level("INFO"):
        assert copied.run("group", "--templates", save(tmp_path / f"{SPACE}_maps.nii.gz", maps)) == 0
    assert (
        "Sources: 1 joint, 0 partial" in caplog.text and "2 for which most scans cannot tell" in caplog.text
    )
    assert "1joint source: nobody lacks it 2sources for which most scans cannot tell" in words_of(copied)


@pytest.mark.parametrize("strategy", ["simple", "scrubbing"])
def test_the_methods_name_the_global_signal_and_the_limit_on_motion(copied, strategy):
    options = "--global-signal", "--fd-threshold", 0.29, "--denoise-strategy", strategy
    copied.both("--participant-label", "01", "02", *options)
    assert "and the global signal" in (words := methods_of(copied))
    kept = sum(len(copied.record(subject)["Runs"][0]["Volumes"]) for subject in ("01", "02"))
    assert "displacement above 0.29 mm" in words and f"in all, {160 - kept} volumes in 2 of 2 runs" in words


def test_groups_of_three_have_their_panels_and_an_earlier_study_is_named_in_words(copied, finished):
    table = pd.read_csv(copied.bids / "participants.tsv", sep="\t").assign(group=[*"abcde" * 2, "a", "b"])
    table.to_csv(copied.bids / "participants.tsv", sep="\t", index=False)
    assert copied.run("group", "--group-column", "group", "--templates", finished.output) == 0
    assert "Partial correlation, group b (3 participants)" in words_of(copied)
    assert "Partial correlation, group e" not in words_of(copied)
    assert "taken from an earlier analysis with jpji-bids" in methods_of(copied)
    assert not re.search("[0-9a-f]{16}", methods_of(copied))


def test_a_persons_page_has_the_sources_that_only_their_runs_share(app):
    rng = np.random.default_rng(0)
    for person, run in product(range(1, 5), range(1, 4)):
        write_run(app.bids, f"sub-{person}_task-rest_run-{run}", bold_of([0, 1, 5][: 2 + (person == 1)], rng))
    app.both("--unit", "run")
    own, other = ((app.output / f"sub-{person}.html").read_text() for person in (1, 2))
    assert own.count("Found in this person alone") == own.count(f"Source {app.found(5)} in this dataset") == 3
    assert "Found in this person alone" not in other and "1 further shared source" in other
