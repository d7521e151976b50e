"""The pages, clicked through in a browser."""

import base64
import io
import os
import re
import shutil

import cortices
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from studies import AFFINE, CENTRES, PATIENT_SOURCE, App

HOSTILE = '</script><img src=x onerror="alert(1)">/../$\\x$ 患者'
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
HEALTH = """() => ({
  broken: [...document.images].filter(image => !image.naturalWidth).length,
  overflow: document.documentElement.scrollWidth > document.documentElement.clientWidth,
  dangling: [...document.querySelectorAll("a[href^='#']")]
    .filter(a => !document.querySelector(a.hash)).length,
})"""

pytestmark = pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium")
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def study(finished, tmp_path_factory):
    top = tmp_path_factory.mktemp("browsed")
    app = App(*(shutil.copytree(folder, top / folder.name) for folder in (finished.bids, finished.output)))
    table = pd.read_csv(app.bids / "participants.tsv", sep="\t")
    table.replace({"patient": HOSTILE}).to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    assert app.run("group", "--group-column", "group") == 0
    return app


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser, study):
    """The group's report. It may ask for nothing but files, and raise nothing."""
    page, troubles = browser.new_page(viewport={"width": 1100, "height": 900}, offline=True), []
    page.on("request", lambda request: request.is_navigation_request() or troubles.append(request.url))
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("dialog", lambda dialog: troubles.append(dialog))
    page.goto(study.one("group/*report.html").as_uri())
    page.wait_for_selector("#viewer[data-showing]")
    yield page
    assert page.evaluate(HEALTH) == {"broken": 0, "overflow": False, "dangling": 0}
    page.close()
    assert not troubles


def choose(page, key):
    page.select_option("#viewer-map", key)
    page.wait_for_selector(f"#viewer[data-showing='{key}']")


def warm_pixels(page, canvas="#viewer-canvas"):
    uri = page.locator(canvas).evaluate("canvas => canvas.toDataURL()")
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2])))).astype(int)
    return (pixels[..., 0] - pixels[..., 2] > 100) & (pixels[..., 0] > pixels[..., 1])


def read_out(page):
    *place, value = re.findall(r"-?[\d.]+", page.inner_text("#viewer-value").replace("\N{MINUS SIGN}", "-"))
    return np.array(place, float), float(value)


def test_the_viewer_shows_the_files_values_where_one_clicks(page, study):
    source = study.found(PATIENT_SOURCE)
    volume = study.maps("group/*jpji_components.nii.gz")[..., source]
    page.click(f"#networks ~ .box a[href='#source-{source}']")
    page.click(f"#source-{source} a[data-map='source-{source}']")
    page.wait_for_selector(f"#viewer[data-showing='source-{source}']")
    place, value = read_out(page)
    assert place == pytest.approx(AFFINE[:3] @ [*CENTRES[PATIENT_SOURCE], 1], abs=2)
    assert value == pytest.approx(volume.max(), rel=0.05)

    lit = warm_pixels(page)
    rows, columns = np.nonzero(lit[:, -lit.shape[1] // 4 :])  # in the axial slice
    x = lit.shape[1] - lit.shape[1] // 4 + columns.mean()
    page.click("#viewer-canvas", position={"x": x, "y": rows.mean() - 18})
    moved, value = read_out(page)
    assert moved[1] - place[1] == pytest.approx(8, abs=3) and moved[0] < 0
    voxel = np.round(np.linalg.solve(AFFINE, [*moved, 1])[:3]).astype(int)
    assert value == pytest.approx(volume[tuple(voxel)], rel=0.05)


def test_the_threshold_and_the_menu_change_the_picture(page, study):
    source = study.found(PATIENT_SOURCE)
    choose(page, f"source-{source}")
    before = warm_pixels(page).sum()
    page.locator("#viewer-threshold").click()
    assert 0 < warm_pixels(page).sum() < before / 2
    names = page.locator("#viewer-map option").evaluate_all("all => all.map(one => [one.text, one.value])")
    (finding,) = (key for name, key in names if name.endswith(", significant"))
    choose(page, finding)
    statistics = study.maps(f"group/*-{finding.partition('_')[0]}_stat-t_desc-fwe_statmap.nii.gz")[
        ..., source
    ]
    assert abs(read_out(page)[1]) == pytest.approx(np.abs(statistics).max(), rel=0.05)
    for group, shown in ((HOSTILE, True), ("control", False)):
        choose(page, next(key for name, key in names if name.endswith(group) and key.endswith(f"-{source}")))
        assert warm_pixels(page).any() == shown
    assert f"6 of 6 in {HOSTILE}" in page.inner_text("main")


def test_the_cortex_and_the_subcortical_slices_show_the_files_values(browser, on_surface):
    page = browser.new_page(viewport={"width": 1100, "height": 900}, offline=True)
    page.goto(on_surface.one("group/*report.html").as_uri())
    maps = cortices.group_maps(on_surface)
    positions = cortices.positions_of(maps)

    def check(source):
        place, value = read_out(page)
        assert np.linalg.norm(place - cortices.CENTRES[source]) < 7
        column = np.linalg.norm(positions - place, axis=1).argmin()
        assert value == pytest.approx(maps[cortices.number_of(on_surface, source), column], rel=0.06)

    for source, side in ((0, 0), (cortices.PATIENT_SOURCE, 1)):
        choose(page, f"source-{cortices.number_of(on_surface, source)}")
        check(source)
        lit = warm_pixels(page, "#viewer-cortex")
        rows, columns = np.nonzero(lit[: len(lit) // 2])  # in the lateral views
        assert set(2 * columns // lit.shape[1]) == {side}
        scale = page.locator("#viewer-cortex").bounding_box()["width"] / lit.shape[1]
        page.click("#viewer-cortex", position={"x": 10, "y": 40})
        assert "not analysed" in page.inner_text("#viewer-value")
        page.click("#viewer-cortex", position={"x": scale * columns.mean(), "y": scale * rows.mean()})
        check(source)
    if positions is cortices.POSITIONS:
        choose(page, f"source-{cortices.number_of(on_surface, 3)}")
        check(3)
        assert warm_pixels(page).any()
    assert page.locator("#viewer-canvas").count() == (positions is cortices.POSITIONS)
    assert page.evaluate(HEALTH) == {"broken": 0, "overflow": False, "dangling": 0}
    page.close()


def test_people_are_sorted_and_noise_unfolds(page):
    def people():
        return [int(name[4:]) for name in page.locator(".matrix:visible .people span").all_inner_texts()]

    page.select_option("#membership-order", "name")
    assert people() == list(range(1, 13))
    page.select_option("#membership-order", "the column group")
    assert [number % 2 for number in people()] == 6 * [0] + 6 * [1]
    expect(page.locator("#noise article").first).to_be_hidden()
    page.locator(".matrix:visible a", has_text="(noise)").first.click()
    expect(page.locator("#noise article").first).to_be_visible()


def test_the_connectivity_is_the_mean_of_the_holders(page, study):
    page.select_option("#connectivity-choice", "Partial correlation, everybody")
    titles = page.locator(".pairs:visible td").evaluate_all("cells => cells.map(cell => cell.title)")
    first, second, shown = re.match(r"(\d) and (\d): (.*)", titles[1]).groups()
    first, second = int(first), int(second)
    holders = range(2, 13, 2) if study.found(PATIENT_SOURCE) in (first, second) else range(1, 13)
    own = [
        np.loadtxt(study.one(f"sub-{n:02d}/func/*partial_relmat.tsv"), skiprows=1)[first, second]
        for n in holders
    ]
    assert float(shown) == pytest.approx(np.tanh(np.arctanh(own).mean()), abs=0.006)


def test_the_links_lead_to_the_files_and_to_a_persons_networks(page, study):
    links = page.locator("#files + .box a").evaluate_all("links => links.map(link => link.href)")
    listed = {path.as_uri() for path in study.output.glob("group/*") if path.suffix in (".tsv", ".gz")}
    assert listed <= set(links) <= {path.as_uri() for path in study.output.glob("**/*")}
    page.get_by_text("with links to their pages").click()
    page.locator("a[href='../sub-01.html']").last.click()
    row = page.locator(".own div div", has=page.locator(f"a[href$='#source-{study.found(PATIENT_SOURCE)}']"))
    expect(row).to_contain_text("lacks")
    expect(page.locator("main")).to_contain_text("Model order 2, of the 50")
    page.wait_for_load_state()
