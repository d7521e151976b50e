"""--figures, and the tables for a paper."""

import json
import re
import shutil
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from studies import AFFINE, PATIENT_SOURCE, App, words_of

from jpji_bids import analyse

SVG = "{http://www.w3.org/2000/svg}"
PATIENTS = "$\\x$ <patients>"
LONG_NAME = "the WIDE AND LONG name of a network, which somebody typed out in full: eighty-eight long"


@pytest.fixture(scope="module")
def study(finished, tmp_path_factory):
    top = tmp_path_factory.mktemp("paper")
    app = App(*(shutil.copytree(folder, top / folder.name) for folder in (finished.bids, finished.output)))
    table = pd.read_csv(app.bids / "participants.tsv", sep="\t").replace({"patient": PATIENTS})
    table["sex"] = [*"FFFFFMMMMMM", "n/a"]
    table.to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    app.one("group/*jpji_statistics.json").unlink()  # else its contrast would be reported too
    (top / "labels.tsv").write_text(f"source\tlabel\tkind\n0\t{LONG_NAME}\tnetwork\n")
    assert app.run("group", "--group-column", "group", "--labels", top / "labels.tsv", "--figures") == 0
    return app


def texts_of(study, name):
    return [
        text.text for text in ET.parse(study.one(f"group/figures/*-{name}_figure.svg")).iter(f"{SVG}text")
    ]


def test_every_figure_fits_a_column_in_three_formats_with_a_caption(study):
    paths = sorted(study.output.glob("group/figures/*.png"))
    names = {re.search("desc-([a-z]+)", path.name)[1] for path in paths}
    assert names == {"networks", "membership", "connectivity", "difference", "finding"}
    for path in paths:
        picture, svg = Image.open(path), path.with_suffix(".svg").read_text()
        assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        assert 25.4 * picture.width / 300 == pytest.approx(85, abs=0.2)
        assert min(map(float, re.findall(r"font(?:-size)?:[^;\"]*?([\d.]+)px", svg))) >= 6
        pixels = np.asarray(picture.convert("L"))
        assert min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255  # nothing runs off the sheet
        assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert len(path.with_suffix(".txt").read_text().split()) > 20
        assert path.name in study.one("group/*report.html").read_text()


def test_the_figures_show_the_planted_source_and_everybody(study):
    source = study.found(PATIENT_SOURCE)
    texts = texts_of(study, "finding1*")
    assert "L" in texts and any(text.startswith(f"Source {source} ·") for text in texts)
    assert {PATIENTS, "control", "6 of 6", "0 of 6"} <= set(texts)
    coordinates = [text for text in texts if re.match("[xyz] = ", text)]
    assert len(coordinates) == 6 and coordinates[:3] == coordinates[3:]  # of the source and the difference
    rows = [text for text in texts_of(study, "membership") if " · " in text]
    pixels = np.asarray(Image.open(study.one("group/figures/*membership_figure.png")).convert("RGB")).astype(
        int
    )
    lacking = np.all(pixels == [236, 238, 241], axis=2)[: int(0.7 * len(pixels))]  # above the legend
    holding = ((pixels[..., 2] > pixels[..., 0] + 40) & (pixels[..., 0] > 5))[: len(lacking)]
    assert lacking.sum() / holding.sum() == pytest.approx(0.5 / (len(rows) - 0.5), rel=0.15)


def test_the_cells_of_connectivity_are_square(study):
    image = next(ET.parse(study.one("group/figures/*-connectivity_figure.svg")).iter(f"{SVG}image"))
    across, _, _, down, *_ = map(float, image.get("transform").removeprefix("matrix(")[:-1].split())
    assert across == pytest.approx(abs(down), rel=0.01) and image.get("width") == image.get("height")


def test_the_tables_equal_the_participants_and_the_tests(study):
    people = pd.read_csv(study.bids / "participants.tsv", sep="\t")
    table = study.table("jpji_demographics").set_index("Characteristic")
    ages = people.loc[people["group"] == "control", "age"]
    assert table.loc["Participants"].tolist() == ["12", "6", "6"]
    assert table.loc["age", "group: control"] == f"{ages.mean():.1f} ({ages.std():.1f})"
    assert table.loc["sex: F", ["group: control", f"group: {PATIENTS}"]].tolist() == [
        "3 (50%)",
        "fewer than 3",
    ]
    assert table.loc["sex: not known", "Everybody"] == "1"
    tests, findings = study.table("jpji_tests").query("p_corrected <= 0.05"), study.table("jpji_findings")
    assert sorted(findings["Measure"]) == sorted(tests["test"])
    test, row = tests.query("test == 'map'").iloc[0], findings.query("Measure == 'map'").iloc[0]
    assert row["Statistic"].split() == ["t", "=", f"{test['statistic']:.2f}".replace("-", "\N{MINUS SIGN}")]
    assert row["Direction"].startswith(f"higher in {PATIENTS}")
    assert row["Corrected p"] == pytest.approx(test["p_corrected"], rel=0.05)
    sizes = np.abs(study.maps(f"group/*-{test['contrast']}_stat-t_desc-fwe_*.gz")[..., int(test["source"])])
    peak = AFFINE[:3] @ [*np.unravel_index(sizes.argmax(), sizes.shape), 1]
    assert row["Peak"].replace("\N{MINUS SIGN}", "-").startswith("{:g}, {:g}, {:g} mm".format(*peak))


def test_an_earlier_runs_figures_go_and_the_users_stay(study, tmp_path):
    app = App(study.bids, shutil.copytree(study.output, tmp_path / "output"))
    edited = app.one("group/figures/*networks_figure.svg")
    mine = [
        edited,
        edited.with_name("mine.svg"),
        edited.with_name(edited.name.replace("networks", "networks2")),
    ]
    for path in mine:
        path.write_text("mine")
    assert app.run("group") == 0
    assert set(app.output.glob("group/figures/*")) == set(mine)
    assert edited.name not in app.one("group/*report.html").read_text()
    assert app.run("group", "--figures") == 0
    assert app.one("derivatives/*/group/figures/*networks_figure.svg").read_text() == "mine"
    assert [path.read_text() == "mine" for path in mine] == [False, True, True]


@pytest.fixture(scope="module")
def ageing(tmp_path_factory):
    """Three networks of ten parcels with long names. The first one's amplitude falls with age."""
    output, rng = tmp_path_factory.mktemp("ageing") / "output", np.random.default_rng(0)
    ages, names = np.linspace(20, 80, 16), [f"{LONG_NAME[:-3]}{number:03d}" for number in range(90)]
    maps = np.arange(90) // 10 == np.arange(3)[:, None]
    scans = [
        pd.DataFrame(
            rng.standard_normal((100, 3)) * [4 - age / 30, 2, 2] @ maps + rng.standard_normal((100, 90)),
            columns=names,
        )
        for age in ages
    ]
    options = {"group_column": "age", "n_permutations": 500, "dynamics": True, "n_states": 2, "figures": True}
    options |= {"n_sources": 3, "n_components": 3, "nprocs": 1}
    analyse(scans, pd.DataFrame({"age": ages}), output, repetition_time=2.0, **options)
    return App(output, output)


def test_page_table_and_caption_give_one_d_and_its_unit(ageing):
    test = ageing.table("jpji_tests").query("test == 'amplitude'").nsmallest(1, "effect_size").iloc[0]
    d, unit = f"\N{MINUS SIGN}{-test['effect_size']:.2f}", "per standard deviation of age"
    assert f"d = {d} {unit}" in words_of(ageing)
    caption = ageing.one(f"group/figures/*finding{test['finding']:.0f}Age_figure.txt").read_text()
    assert f"d\xa0=\xa0{d} {unit}" in caption
    cells = ageing.table("jpji_findings")["Effect size (95% interval)"].dropna()
    assert any(cell.startswith(f"{d} (") and cell.endswith(unit) for cell in cells)


def test_a_score_with_two_values_has_no_d_per_standard_deviation(copied):
    table = pd.read_csv(copied.bids / "participants.tsv", sep="\t")
    table.assign(dose=np.where(table["group"] == "patient", 2.5, 0.5)).to_csv(
        copied.bids / "participants.tsv", sep="\t", index=False
    )
    assert copied.run("group", "--model", "dose", "--column-types", "dose=amount") == 0
    contrast = json.loads(copied.one("group/*statistics.json").read_text())["Contrasts"][0]
    assert contrast["TwoScores"] and "per standard deviation" not in words_of(copied)


def test_long_names_stay_on_the_sheets_and_no_parcel_is_dropped_in_silence(ageing):
    assert "the 6 strongest of 10 parcels" in words_of(ageing) and "All 10 parcels" in words_of(ageing)
    assert len(list(ageing.output.glob("group/figures/*state?_figure.png"))) == 2
    for path in ageing.output.glob("group/figures/*.png"):
        pixels = np.asarray(Image.open(path).convert("L"))
        assert min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255 and 25.4 * len(pixels) / 300 <= 230
