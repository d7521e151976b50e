"""The report's words and pictures, and the page in a browser."""

import base64
import html
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from studies import AFFINE, MASK, PATIENT_SOURCE, blob, words_of

from jpji_bids.report.brain import Brain
from jpji_bids.spaces.volume import Volume

HOSTILE = '<img src=x onerror="alert(1)">/../$\\x$ 患者'
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
# Shows the page in a frame, and writes down what the browser made of it.
PROBE = """<iframe src="%s" width="1000" height="800"></iframe><pre></pre><script>
document.querySelector("iframe").onload = ({target}) => {
  const page = target.contentDocument, images = [...page.querySelectorAll("img:not([loading])")];
  document.querySelector("pre").textContent = JSON.stringify({
    images: images.length,
    broken: images.filter(image => !image.naturalWidth).length,
    overflow: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    outside: [...page.querySelectorAll("[src], link[href], script")]
      .filter(element => !(element.src || element.href || "").startsWith("data:")).length,
    dangling: [...page.querySelectorAll("a[href^='#']")].filter(a => !page.querySelector(a.hash)).length,
    text: page.body.innerText,
  });
};</script>"""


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
    assert "Its strength is higher in patient" in words


def test_the_membership_picture_shows_the_members(finished):
    page = finished.one("group/*report.html").read_text()
    dark = picture_of(re.search('class="cells"><img src="([^"]*)"', page)[1])[..., 0] < 160
    names = re.findall(r">sub-(\d+)</span>", page)
    assert dark[:2].all()
    assert dark[finished.found(PATIENT_SOURCE)].tolist() == [int(name) % 2 == 0 for name in names]


def test_the_methods_follow_the_options(copied, finished):
    copied.both(
        "--smoothing-fwhm",
        4,
        "--no-despike",
        "--denoise-strategy",
        "none",
        "--order-method",
        "mdl",
        "--algorithm",
        "cobe",
    )
    changed, default = words_of(copied), words_of(finished)
    for words in (
        "6 mm FWHM",
        "despiked",
        "6 motion parameters",
        "Fu et al., 2014. Likelihood",
        "500 permutations",
    ):
        assert words in default and words not in changed
    for words in ("4 mm FWHM", "Li et al., 2007. Estimating", "COBE (Zhou"):
        assert words in changed and words not in default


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


@pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium")
@pytest.mark.parametrize(
    ("page", "images", "words"),
    [("group/*report.html", 5, f"6 of 6 in {HOSTILE}"), ("sub-02.html", 1, "Model order 3, of the 50")],
    ids=["group", "participant"],
)
def test_the_page_in_a_browser(copied, tmp_path, page, images, words):
    rename_patients(copied)
    (tmp_path / "probe.html").write_text(PROBE % copied.one(page).as_uri())
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        "--allow-file-access-from-files",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    dom = subprocess.check_output([*command, (tmp_path / "probe.html").as_uri()], text=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
    assert words in seen.pop("text")
    assert seen == {"images": images, "broken": 0, "overflow": False, "outside": 0, "dangling": 0}
