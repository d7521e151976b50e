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

from jpji_bids.report import charts
from jpji_bids.report.brain import CAPTION, SLICE, WIDTH, Brain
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
        warm = (picture[..., 0] - picture[..., 2] > 100).reshape(-1, SLICE + CAPTION, picture.shape[1])
        row = re.findall(r"#source-(\d)", page).index(str(copied.found(PATIENT_SOURCE)))
        return warm[row, :, :WIDTH], warm[row, :, WIDTH : 2 * WIDTH]

    (group, patient), (_, control) = drawn("02"), drawn("01")
    assert (group & patient).sum() > 0.7 * group.sum() > (group & control).sum()
    assert copied.run("group", "--participant-label", *(f"{n:02d}" for n in range(2, 13))) == 0
    page = (copied.output / "sub-01.html").read_text()
    assert "Own networks" not in page and "Left out of the group analysis" in page
    assert "Own networks" in (copied.output / "sub-02.html").read_text()


def test_another_hypothesis_leaves_the_peoples_pages_alone(copied):
    before = copied.contents("sub-*.html")
    assert copied.run("group", "--group-column", "group", "--sources", copied.found(0)) == 0
    assert len(before) == 12 and copied.contents("sub-*.html") == before


def test_a_persons_page_draws_their_time_courses(finished):
    page = (finished.output / "sub-02.html").read_text()
    drawn = re.findall(r'"Source (\d+) in this participant">.*? d="m([^"]*)"', page)
    courses = pd.read_csv(finished.one("sub-02/func/*networks_mixing.tsv"), sep="\t")
    assert len(drawn) == 3
    for source, path in drawn:
        downwards = np.array(re.findall(r"-?\d+", path), int)[1::2].cumsum()
        assert np.corrcoef(downwards, courses.iloc[:, int(source)])[0, 1] < -0.99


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


def warm_and_cool(picture):
    pixels = np.asarray(picture).astype(int)
    return pixels[..., 0] - pixels[..., 2] > 100, pixels[..., 2] - pixels[..., 0] > 100


def test_every_part_of_a_source_is_in_one_of_its_three_slices():
    """No slice through one part meets another."""
    brain = Brain(Volume(MASK, AFFINE), None)
    parts = [
        size * blob(centre, 1.0)[MASK] for size, centre in ((6, (3, 4, 3)), (5, (10, 8, 6)), (-5, (7, 12, 9)))
    ]
    whole = sum(parts)
    view = brain.tile(cuts := brain.cuts(whole * (np.abs(whole) >= 2)), 1)
    assert all(np.abs(view.sample(part, False)).max() > 0.9 * np.abs(part).max() for part in parts)
    assert all(lit.any() for lit in warm_and_cool(view.paint(whole, (2, 6))))
    coordinates = {f"{'xyz'[axis]} = {mm:.0f}" for axis, mm in cuts.planes[:3]}
    assert len(coordinates) == 3 and coordinates < {label.text for label in view.labels}


@pytest.mark.parametrize("stored_flipped", [False, True])
def test_the_left_is_drawn_on_the_left(stored_flipped):
    volume, affine = blob((3, 8, 6)), AFFINE  # at x = -28 mm
    if stored_flipped:
        volume, affine = volume[::-1], AFFINE @ [[-1, 0, 0, 13], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    brain = Brain(Volume(MASK, affine), None)
    cuts = brain.cuts(volume[MASK])
    view = brain.tile(cuts, 1)
    lit = np.nonzero(warm_and_cool(view.paint(volume[MASK], (0.3, 1)))[0])[1]
    left, right = view.labels[-2:]
    assert (0, -28) in cuts.planes[:3] and (left.text, right.text) == ("L", "R")
    assert left.x < lit.max() < (left.x + right.x) / 2


def test_a_chart_has_a_dot_for_everybody_and_says_how_many():
    values = np.append(np.random.default_rng(0).standard_normal(1163), np.nan)
    chart = charts.dot_chart(charts.axis_for("", values), values, {"all": (np.ones(1164, bool), "#000")})
    assert sum(len(dots.x) for dots in chart.dots) == 1163 and chart.names == ["all (n\xa0=\xa01163)"]


def test_a_long_name_keeps_both_its_ends():
    lines = charts.wrapped("start" + 80 * "x" + "end", 20, 2).split("\n")
    assert list(map(len, lines)) == [20, 20] and lines[0].startswith("start") and lines[1].endswith("end")


def test_the_numbers_in_the_methods_are_the_tables(app):
    """The patients' scans are longer, and the controls' are of two lengths."""
    rng = np.random.default_rng(0)
    for number in range(12):
        volumes = (60, 200, 80, 200)[number % 4]
        courses = rng.standard_normal((volumes, 2 + number % 2))
        write_run(
            app.bids,
            f"sub-{number}_task-rest",
            bold_of([0, 1, 2][: 2 + number % 2], rng, volumes, courses=courses),
        )
    people = pd.DataFrame(
        {"participant_id": [f"sub-{n}" for n in range(12)], "group": 6 * ["control", "patient"]}
    )
    people.assign(age=rng.normal(30, 5, 12)).to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    app.both("--group-column", "group")
    assert app.run("group", "--group-column", "group", "--covariates", "age", "--sources", "networks") == 0
    text, datasets, sources = methods_of(app), app.table("jpji_datasets"), app.table("jpji_sources")

    def span(column):
        return " to ".join(map(str, sorted({datasets[column].min(), datasets[column].max()})))

    (contrast,) = json.loads(app.one("group/*statistics.json").read_text())["Contrasts"]
    for expected in (
        "giving 12 datasets from 12 participants",
        f"the {MASK.sum():,} voxels common to all",
        f"as {span('model_order')}.",
        f"decomposed into {span('n_components')} components",
        f"gave {len(sources)} shared sources",
        f"{(sources['kind'] == 'noise').sum() or 'none'} of the {len(sources)} sources",
        "(12 participants: 6 in control and 6 in patient)",
        "datasets with more than {Window} were measured in windows of {Window} volumes".format(**contrast),
        "Only sources not classed as noise were tested (group: control vs patient, adjusted for age).",
        f"came from {contrast['Options']['Permutations']:,} rearrangements",
    ):
        assert expected in text
    assert ("shorter ones at their own length" in text) == (datasets["n_volumes"].min() < contrast["Window"])
    assert "equal length" not in words_of(app) and "small group" not in text


def test_a_persons_page_tells_their_flags_and_what_they_were_left_out_of(copied):
    path = next(copied.bids.glob("sub-02/func/*confounds_timeseries.tsv"))
    confounds = pd.read_csv(path, sep="\t")
    confounds.assign(framewise_displacement=confounds["framewise_displacement"] + 0.6).to_csv(
        path, sep="\t", index=False, na_rep="n/a"
    )
    table = pd.read_csv(copied.bids / "participants.tsv", sep="\t")
    table.assign(group=table["group"].mask(table.index == 2)).to_csv(
        copied.bids / "participants.tsv", sep="\t", index=False, na_rep="n/a"
    )
    copied.both("--group-column", "group")
    sound, moved, ungrouped = ((copied.output / f"sub-0{n}.html").read_text() for n in (1, 2, 3))
    assert "no flags" in sound and "left out" not in sound and "Strength, from 0 to 1" in sound
    assert "motion: its mean displacement is above 0.5 mm" in moved and "no flags" not in moved
    assert "left out of the test of group: control vs patient" in ungrouped


def test_a_run_without_a_baseline_has_no_percentages(app):
    bold = bold_of([0, 1], np.random.default_rng(0))
    write_run(app.bids, "sub-1_task-rest", bold - bold.mean(axis=-1, keepdims=True))
    assert app.run("participant") == 0
    page = (app.output / "sub-1.html").read_text()
    assert float(re.search(r"Global signal, in standard deviations: from \S+ to ([\d.]+)", page)[1]) < 3
    assert "No group analysis has used this dataset yet" in page


def test_users_text_stays_text_in_names_and_tables(small_copy):
    rename_patients(small_copy)
    assert all(re.fullmatch(r"[\w.-]+", path.name, re.ASCII) for path in small_copy.output.glob("group/*"))
    assert set(small_copy.table("jpji_features")["group"]) == {HOSTILE, "'=1+1"}
    assert "<img src=x" not in small_copy.one("group/*report.html").read_text()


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


def test_sources_that_the_scans_cannot_resolve_are_not_said_to_be_in_everybody(small_copy, caplog, tmp_path):
    maps = np.random.default_rng(0).standard_normal((*SHAPE, 3)).astype(np.float32)
    maps[..., 0] = source_map(0)
    with caplog.at_level("INFO"):
        assert small_copy.run("group", "--templates", save(tmp_path / f"{SPACE}_maps.nii.gz", maps)) == 0
    assert (
        "Sources: 1 joint, 0 partial" in caplog.text and "2 for which most scans cannot tell" in caplog.text
    )
    assert "1joint source: nobody lacks it 2sources for which most scans cannot tell" in words_of(small_copy)


@pytest.mark.parametrize("strategy", ["simple", "scrubbing"])
def test_the_methods_name_the_global_signal_and_the_limit_on_motion(small_copy, strategy):
    options = "--global-signal", "--fd-threshold", 0.29, "--denoise-strategy", strategy
    small_copy.both("--participant-label", "01", "02", *options)
    assert "and the global signal" in (words := methods_of(small_copy))
    kept = sum(len(small_copy.record(subject)["Runs"][0]["Volumes"]) for subject in ("01", "02"))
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
    app.both("--unit", "run", "--algorithm", "jpji-paper")  # the default engine calls them individual
    first, other = ((app.output / f"sub-{person}.html").read_text() for person in (1, 2))
    assert (
        first.count("Found in this person alone")
        == first.count(f"Source {app.found(5)} in this dataset")
        == 3
    )
    assert "Found in this person alone" not in other and "1 further shared source" in other
