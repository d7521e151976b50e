"""The pages, clicked through in Chromium and in Firefox."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
import unicodedata
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import cortices
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.pointer_input import PointerInput
from selenium.webdriver.common.print_page_options import PrintOptions
from studies import MASK, PATIENT_SOURCE, App, bold_of, write_run

from docs.browser import PROGRAMS, Browser, programs_of
from jpji_bids.inputs.source_labels import read_labels

pytestmark = pytest.mark.services

HOSTILE = '</script><img src=x onerror="alert(1)">/../$\\x$ 患者'
# The voxels' centres lie between whole millimetres, and x runs from right to left.
AFFINE = np.array([[-7.5, 0, 0, 48.5], [0, 8, 0, -76.5], [0, 0, 8, -36], [0, 0, 0, 1]])
PEOPLE = [f"sub-HospitalOfTheNorthStudy{number:02d}" for number in range(1, 13)]
QUIET_SOURCE = 5
HEALTH = """return {
  broken: [...document.images].filter((image) => !image.naturalWidth).length,
  fetched: document.querySelectorAll("[src]:not([src^='data:']), link[rel=stylesheet]").length,
  overflow: document.documentElement.scrollWidth > document.documentElement.clientWidth,
  dangling: [...document.querySelectorAll("a[href^='#']")]
    .filter((a) => !document.querySelector(a.hash)).length,
}"""
UNFOLD = "document.querySelectorAll('details').forEach((fold) => { fold.open = true; })"
CUT_SHORT = """return [...document.querySelectorAll("td, .scroll, .row > *, .own > *, .chart .name")]
  .filter((cell) => cell.clientWidth && cell.scrollWidth > cell.clientWidth + 2)
  .map((cell) => cell.innerText)"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Patients hold one more source, which is labelled as noise, and their sources 0 and 1 correlate."""
    top, rng = tmp_path_factory.mktemp("browsed"), np.random.default_rng(0)
    app = App(top / "bids", top / "output")
    for number, person in enumerate(PEOPLE):
        sources = [0, 1, QUIET_SOURCE, PATIENT_SOURCE][: 3 + number % 2]
        courses = rng.standard_normal((80, len(sources)))
        courses[:, 1] = 0.8 * courses[:, 0] + 0.6 * courses[:, 1] if number % 2 else courses[:, 1]
        write_run(app.bids, f"{person}_task-rest", bold_of(sources, rng, courses=courses), affine=AFFINE)
    table = pd.DataFrame({"participant_id": PEOPLE, "group": 6 * ["control", HOSTILE]})
    table.to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    counts = "--n-sources", 4
    app.both(*counts)
    kinds = {0: "network", 1: "network", PATIENT_SOURCE: "noise", QUIET_SOURCE: "noise"}
    rows = "".join(f"{app.found(source)}\t{kind}\tplanted {source}\n" for source, kind in kinds.items())
    (top / "labels.tsv").write_text(f"source\tkind\tlabel\n{rows}")
    assert app.run("group", "--group-column", "group", "--labels", top / "labels.tsv", *counts) == 0
    return app


@pytest.fixture(scope="module")
def start():
    """Each browser is started once, in whatever order the tests come."""
    with ExitStack() as stack:
        yield cache(lambda name: stack.enter_context(Browser(name)))


@pytest.fixture(params=PROGRAMS)
def browser(request, start):
    """Whichever page a test ends on must be whole, and no script may have failed."""
    if not programs_of(request.param) and not os.environ.get("CI"):
        pytest.skip(f"needs {request.param} and {PROGRAMS[request.param][1]}")
    started = start(request.param)
    yield started
    started.until(lambda: started.run("return document.readyState") == "complete")
    health, errors = started.run(HEALTH), list(started.errors)
    started.run("sessionStorage.clear()")
    started.errors.clear()
    assert health == {"broken": 0, "fetched": 0, "overflow": False, "dangling": 0} and not errors


@pytest.fixture
def page(browser, study):
    open_report(browser, study.one("group/*report.html"))
    return browser


def open_report(browser, path, width=1100):
    browser.open(path, width)
    browser.one("#viewer[data-showing]")


def picture_of(page, selector):
    return np.asarray(Image.open(io.BytesIO(page.one(selector).screenshot_as_png)).convert("RGB")).astype(int)


def warm_pixels(page, canvas="#viewer-z"):
    uri = page.run("return arguments[0].toDataURL()", page.one(canvas))
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2])))).astype(int)
    return (pixels[..., 0] - pixels[..., 2] > 100) & (pixels[..., 0] > pixels[..., 1])


def read_out(page):
    place, _, rest = page.text("#viewer-value").replace("\N{MINUS SIGN}", "-").partition(" mm")
    value = re.search(r"≈ (\S+?),?( |$)", rest)
    return np.array(re.findall(r"-?[\d.]+", place), float), float(value[1]) if value else None


def pointer(page, selector, *shares, device=None):
    """Presses at the first of the places, which are shares of the size, and drags along the rest."""
    element = page.one(selector)
    box = page.run(
        "arguments[0].scrollIntoView({block: 'center'}); return arguments[0].getBoundingClientRect()", element
    )
    actions = ActionChains(
        page.driver, duration=0, devices=device and [PointerInput(device, device)]
    ).w3c_actions
    for number, (x, y) in enumerate(shares):
        actions.pointer_action.move_to_location(box["x"] + x * box["width"], box["y"] + y * box["height"])
        if not number:
            actions.pointer_action.pointer_down()
    actions.pointer_action.pointer_up()
    actions.perform()


def enter(page, selector, text):
    page.one(selector).send_keys(Keys.CONTROL, "a")
    page.one(selector).send_keys(text, Keys.ENTER)


def value_at(path, source, place):
    """The place must be the very centre of a voxel."""
    voxel = np.linalg.solve(AFFINE, [*place, 1])[:3]
    assert voxel == pytest.approx(voxel.round(), abs=1e-6)
    return nib.load(path).get_fdata()[(*voxel.round().astype(int), source)]


def test_the_viewer_reads_the_voxel_whose_centre_it_names(page, study):
    source, path = study.found(PATIENT_SOURCE), study.one("group/*jpji_components.nii.gz")
    page.click(f"#gallery a[href='#source-{source}']")
    page.click(f"#source-{source} a[href='?map=source-{source}#viewer']")
    page.one(f"#viewer[data-showing='source-{source}']")
    peak, value = read_out(page)
    assert value == pytest.approx(nib.load(path).get_fdata()[..., source].max(), abs=0.06)
    lit = warm_pixels(page)
    rows, columns = np.nonzero(lit)
    assert peak[0] > 0 and columns.min() > lit.shape[1] / 2  # the right is on the right
    middle, places = np.array([columns.mean() / lit.shape[1], rows.mean() / lit.shape[0]]), []
    for shift in ((0, 0), (0, -0.045), (-0.09, 0.02), (-0.3, 0.11)):
        pointer(page, "#viewer-z", middle + shift)
        place, value = read_out(page)
        assert value == pytest.approx(value_at(path, source, place), abs=0.0051)
        places.append(place - peak)
    assert not places[0].any() and places[1].tolist() == [0, 8, 0] and places[2][0] == -15

    for dash in "-\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}\uff0d":
        enter(page, "#viewer-place", "0 0 0")
        enter(page, "#viewer-place", f"(x = {dash}21, {dash} 50.2 5)")
        assert read_out(page)[0].tolist() == [-19, -52.5, 4]
    enter(page, "#viewer-place", "~21 50 5")
    assert page.text("#viewer-value").startswith("Type three numbers")
    enter(page, "#viewer-place", "90 0 0")
    assert "not analysed" in page.text("#viewer-value")


def test_a_peak_opens_at_its_own_place_in_a_new_tab(page, study):
    source = study.found(PATIENT_SOURCE)
    link = page.one(f"#source-{source} a.peak")
    address, place = link.get_property("href"), link.text
    page.show_map(f"source-{study.found(0)}")
    page.driver.get("about:blank")
    page.driver.get(address)
    page.one(f"#viewer[data-showing^='fwe'][data-showing$='-{source}']")
    assert page.text("#viewer-value").startswith(f"At {place} mm")


@pytest.mark.parametrize("by_link", [False, True])
def test_back_from_a_persons_page_is_the_same_place(page, by_link):
    link = "#datasets tr:last-child a"
    top = "return document.querySelector(arguments[0]).getBoundingClientRect().top"
    page.click("#datasets summary")
    page.run("arguments[0].scrollIntoView({block: 'center'})", page.one(link))
    before = page.run(top, link)
    page.click(link)
    page.one(".own")
    if by_link:
        page.click("a[href$='#membership']")
    else:
        page.driver.back()
    page.one("#viewer[data-showing]")
    page.until(lambda: page.one(link).is_displayed() and abs(page.run(top, link) - before) < 5)


def test_the_first_screen_has_the_answer_its_picture_and_its_cautions(page, study):
    source = study.found(PATIENT_SOURCE)
    page.resize(1280, 720)
    answer = page.one(".answer")
    assert answer.rect["y"] + answer.rect["height"] < 720 and page.all(".answer .chart, .answer .cells")
    assert f"Source {source} (planted 2) is held by 6 of 6" in page.text(".answer") and page.all(
        ".answer .flag"
    )
    caution = f"Source {source} looks like noise."
    assert caution in page.text("#findings + .box") and caution in page.text("#findings-table")
    assert len(page.all("#main-files tr")) == 5


def test_without_scripts_a_phones_tables_keep_their_headings(browser, study, tmp_path):
    text = re.sub(r"(?s)<script>.*?</script>", "", study.one("group/*report.html").read_text())
    (tmp_path / "plain.html").write_text(text)
    browser.open(tmp_path / "plain.html", 390)
    assert browser.one("#demographics th").is_displayed() and browser.one("#findings-table th").is_displayed()


def test_a_drag_ends_where_the_button_is_let_go(page):
    pointer(page, "#viewer-y", (0.5, 0.5), (0.4, 0.5), (0.4, -0.4))
    before = page.text("#viewer-value")
    ActionChains(page.driver, duration=0).move_to_element(page.one("#viewer-y")).perform()
    assert page.text("#viewer-value") == before


def test_a_corrected_map_gives_true_values_and_the_place_and_threshold_stay(page, study):
    source = study.found(PATIENT_SOURCE)
    cluster = pd.read_csv(min(study.output.glob("group/*_clusters.tsv")), sep="\t")
    cluster = cluster[cluster["source"] == source].iloc[0]
    statistics, corrected = (study.one(f"group/*_stat-t{end}_statmap.nii.gz") for end in ("", "_desc-fwe"))
    page.click(f"#source-{source} a.peak")
    page.one("#viewer[data-showing^='fwe']")
    place, value = read_out(page)
    assert place.tolist() == cluster[["peak_x", "peak_y", "peak_z"]].tolist()
    assert value == pytest.approx(cluster["peak_statistic"], rel=0.01)
    assert page.text("#viewer-value").endswith(f"higher in {HOSTILE} than in control, significant")
    passing = np.abs(nib.load(corrected).get_fdata()[..., source])
    limits = f"|t| from {passing[passing > 0].min():.1f} to {passing.max():.1f}"
    assert limits in page.text("#viewer-legend") and limits in page.text(f"#source-{source}")

    failing = np.abs(nib.load(statistics).get_fdata()[..., source]) * (passing == 0)
    place = (AFFINE @ [*np.unravel_index(failing.argmax(), MASK.shape), 1])[:3]
    enter(page, "#viewer-place", " ".join(map(str, place)))
    assert read_out(page)[1] == pytest.approx(value_at(statistics, source, place), abs=0.06)
    assert page.text("#viewer-value").endswith("not significant")

    page.show_map(f"source-{source}")
    page.click("#viewer-peak")
    place, before = read_out(page)[0], warm_pixels(page).sum()
    enter(page, "#viewer-limit", "7")
    assert 0 < warm_pixels(page).sum() < before / 2
    page.show_map(f"source-{study.found(0)}")
    assert read_out(page)[0].tolist() == place.tolist() and "from 7.0" in page.text("#viewer-legend")
    page.choose("#viewer-map", f"{source} \N{MIDDLE DOT} planted {PATIENT_SOURCE}: mean of group control")
    page.one("#viewer[data-showing^='mean']")
    assert "This map is empty" in page.text("#viewer-note")


def test_the_cortex_and_the_subcortical_slices_show_the_files_values(browser, on_surface):
    open_report(page := browser, on_surface.one("group/*report.html"))
    maps = cortices.group_maps(on_surface)
    positions = cortices.positions_of(maps)

    def check(source):
        place, value = read_out(page)
        assert np.linalg.norm(place - cortices.CENTRES[source]) < 7
        column = np.linalg.norm(positions - place, axis=1).argmin()
        assert value == pytest.approx(maps[cortices.number_of(on_surface, source), column], abs=0.06)

    for source, side in ((0, 0), (cortices.PATIENT_SOURCE, 1), (3, None))[
        : 2 + (positions is cortices.POSITIONS)
    ]:
        page.show_map(f"source-{cortices.number_of(on_surface, source)}")
        page.click("#viewer-peak")
        check(source)
        if side is None:
            assert warm_pixels(page).any()
            break
        lit = warm_pixels(page, "#viewer-cortex")
        rows, columns = np.nonzero(lit[: len(lit) // 2])  # in the lateral views
        assert set(2 * columns // lit.shape[1]) == {side}
        pointer(page, "#viewer-cortex", (columns.mean() / lit.shape[1], rows.mean() / len(lit)))
        check(source)
    assert page.one("#viewer").size["height"] < 700  # the value is on a laptop's screen with the picture


def test_back_leaves_menus_and_pictures_in_step(page, study):
    source = study.found(1)
    page.choose("#connectivity-choice", "Correlation, group control")
    page.choose("#membership-order", "scan quality")
    page.show_map(f"source-{source}")
    before = page.text("#viewer-value")
    page.click(".matrix:not([hidden]) .people a")
    page.one(".own")
    page.driver.back()
    page.one(f"#viewer[data-showing='source-{source}']")
    for again in (False, True):  # whether or not the browser kept the page alive
        if again:
            page.driver.refresh()
            page.one(f"#viewer[data-showing='source-{source}']")
        chosen = [element.text for element in page.all("select[data-panels] option:checked")]
        assert chosen == ["scan quality", "Correlation, group control"]
        assert page.text(".pairs:not([hidden]) h4") == "Correlation, group control (6 participants)"
        assert page.text(".matrix:not([hidden]) h4").endswith("sorted by scan quality")
        assert page.text("#viewer-value") == before


def test_people_are_sorted_and_found_and_their_pages_lead_back(page, study):
    def people():
        return [
            int(element.text.removeprefix("…")) for element in page.all(".matrix:not([hidden]) .people a")
        ]

    source, datasets = study.found(PATIENT_SOURCE), study.table("jpji_datasets")
    page.choose("#membership-order", "scan quality")
    assert people() == list(datasets["quality"].argsort(kind="stable") + 1)
    assert "{:.3g} to {:.3g}".format(*datasets["quality"].quantile([0, 1])) in page.text(
        "#membership-picture"
    )
    page.choose("#membership-order", "name")
    row = f".matrix:not([hidden]) a[href='#source-{source}'] + .cells"
    cells = picture_of(page, row)
    middles = ((np.arange(12) + 0.5) * cells.shape[1] / 12).astype(int)
    assert people() == list(range(1, 13)) and (cells[8, middles, 0] < 160).tolist() == 6 * [False, True]
    pointer(page, row, (2.5 / 12, 0.5))
    assert re.fullmatch(
        rf"{PEOPLE[2]} \(group control, .*\) lacks {source} . planted 2", page.text("#membership-value")
    )

    page.one("#membership-search").send_keys("study07")
    assert page.text("#membership-found a") == PEOPLE[6]
    assert f"Lacks {source} \N{MIDDLE DOT} planted 2. Holds " in page.text("#membership-found")
    page.click("#membership-found a")
    assert "lacks" in page.text(f".own:has(a[href$='#source-{source}'])") and page.text("h1") == PEOPLE[6]
    page.click("a[href$='#membership']")
    page.one("#viewer[data-showing]")


def test_connectivity_is_the_holders_mean_with_its_findings_and_gaps(page, study):
    first, second = study.found(0), study.found(1)
    row = f".pairs:not([hidden]) a[href='#source-{first}'] + .cells"
    order = [int(element.text) for element in page.all(".pairs:not([hidden]) .under span")]
    assert page.text(".pairs:not([hidden]) h4").startswith("Partial correlation, everybody")
    assert page.text(row) == "★" and study.found(QUIET_SOURCE) not in order
    for name, rows in (("everybody", PEOPLE), ("group control", PEOPLE[::2])):
        page.choose("#connectivity-choice", f"Partial correlation, {name}")
        pointer(page, row, ((order.index(second) + 0.5) / len(order), 0.5))
        values = [
            np.loadtxt(study.one(f"{person}/func/*partial_relmat.tsv"), skiprows=1)[first, second]
            for person in rows
        ]
        shown = page.text("#connectivity-value").rpartition(" ")[2].replace("\N{MINUS SIGN}", "-")
        assert float(shown) == pytest.approx(np.tanh(np.arctanh(values).mean()), abs=0.006)
    pointer(page, row, (middle := (order.index(first) + 0.5) / len(order), 0.5))
    cells = picture_of(page, row)
    assert page.text("#connectivity-value").endswith("no value")
    assert cells[5:20, int(middle * cells.shape[1])].max() < 240  # hatched, and not white as for zero


def test_a_finding_is_not_folded_with_the_noise_and_marks_are_saved(page, study, tmp_path):
    found, quiet = study.found(PATIENT_SOURCE), study.found(QUIET_SOURCE)
    assert (
        page.one(f"#source-{found}").is_displayed()
        and page.one(f"#gallery a[href='#source-{found}']").is_displayed()
    )
    assert not page.run("return arguments[0].checkVisibility()", page.one(f"#source-{quiet}"))
    page.click(f".matrix:not([hidden]) a[href='#source-{quiet}']")
    assert page.run("return arguments[0].checkVisibility()", page.one(f"#source-{quiet}"))

    page.click("#labels-start")
    page.choose(f".mark[data-source='{quiet}'] select", "network")
    enter(page, f".mark[data-source='{quiet}'] input", '=the "quiet" one')
    page.driver.refresh()
    page.until(lambda: "1 changed" in page.text("#labels-count"))
    (tmp_path / "labels.tsv").write_text(
        unquote(page.one("#labels-save").get_attribute("href").partition(",")[2])
    )
    labels = read_labels(tmp_path / "labels.tsv")
    assert labels.names == {study.found(n): f"planted {n}" for n in range(3)} | {quiet: '=the "quiet" one'}
    assert labels.kinds[quiet] == "network"
    assert labels.decompositions == {
        json.loads(study.one("group/*decomposition.json").read_text())["DecompositionID"]
    }


def test_links_lead_to_the_files_and_in_a_mailed_copy_say_where_they_are(page, study, tmp_path):
    links = set(page.run("return [...document.querySelectorAll('#files + .box a')].map((link) => link.href)"))
    listed = {path.as_uri() for path in study.output.glob("group/*") if path.suffix in (".tsv", ".gz")}
    assert listed <= links <= {path.as_uri() for path in study.output.glob("**/*")}
    for path, link in (("group/*report.html", ".people a"), (f"{PEOPLE[0]}.html", "a[href$='#membership']")):
        page.open(copy := Path(shutil.copy(study.one(path), tmp_path)))
        page.click(link)
        page.until(lambda: page.one("#missing").is_displayed())
        assert "not with this copy" in page.text("#missing") and page.driver.current_url == copy.as_uri()


def test_a_phone_shows_everything_and_a_finger_moves_the_crosshair(browser, study):
    open_report(page := browser, study.one("group/*report.html"), width=390)
    page.run(UNFOLD)
    assert page.run(CUT_SHORT) == [] and page.one(".matrix .cells").size["width"] > 300
    pointer(page, "#viewer-z", (0.3, 0.3), (0.4, 0.4), (0.5, 0.5), (0.7, 0.7), device="touch")
    page.until(lambda: read_out(page)[0][0] > 20 and read_out(page)[0][1] < -40)
    assert not page.run(HEALTH)["overflow"]
    page.open(study.output / f"{PEOPLE[0]}.html", 390)
    assert page.run(CUT_SHORT) == []


@pytest.mark.skipif(not shutil.which("pdftotext") and not os.environ.get("CI"), reason="needs pdftotext")
def test_printing_on_a4_cuts_nothing_off(page):
    options = PrintOptions()
    options.page_width, options.page_height, options.shrink_to_fit = 21, 29.7, False
    assert page.run("return document.querySelector('#findings-table td').checkVisibility()")
    page.run(UNFOLD)
    shown = page.run(
        "return [...document.querySelectorAll('td, .name')]"
        ".map((cell) => cell.checkVisibility() ? cell.innerText : '')"
    )
    content = base64.b64decode(page.driver.print_page(options))
    printed = subprocess.check_output(["pdftotext", "-raw", "-", "-"], input=content).decode()
    printed = "".join(unicodedata.normalize("NFKC", printed).split())
    words = {word for text in shown for word in re.findall(r"[\w.]+", text, re.ASCII)}
    assert len(words) > 100 and [word for word in words if word not in printed] == []
