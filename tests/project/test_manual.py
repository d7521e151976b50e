"""The manual's commands give what it says, and its generated parts and links are current."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from docs import options
from docs.pictures import DOCS, blocks, run
from jpji_bids import __version__

PAGES = [DOCS.parent / "README.md", *DOCS.glob("*.md")]


def test_the_tutorial_leads_to_its_finding(tmp_path, monkeypatch, capsys):
    run(blocks("sh"), tmp_path, "--nprocs", "1", "--n-permutations", "1000")
    assert "Sources found with exactly their true participants: 100%" in capsys.readouterr().out
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks("python")), {})

    tests = pd.read_csv(next(tmp_path.glob("output/group/*jpji_tests.tsv")), sep="\t")
    assert set(tests.loc[tests["p_corrected"] <= 0.05, "source"]) == {4}
    assert (
        tmp_path / re.search(r"`(output/\S*_report.html)`", (DOCS / "tutorial.md").read_text())[1]
    ).exists()
    assert len(list(tmp_path.glob("output/group/figures/*finding1*.pdf"))) > 0
    people = pd.read_csv(next(tmp_path.glob("output/group/*_measures.tsv")), sep="\t")
    people = people.merge(pd.read_csv("study/participants.tsv", sep="\t"))
    holders = people["presence_04"] == 1
    assert people["group"][holders].value_counts().to_dict() == {"control": 10, "patient": 2}
    assert people["log_amplitude_04"].notna().equals(holders)
    assert people["connectivity_00_01"].abs().between(1e-6, 0.9).all()
    planted = nib.load("study/sourcedata/truth/components.nii.gz").get_fdata()[..., 4]
    assert np.corrcoef(planted.ravel(), nib.load("sub-01_source-4.nii.gz").get_fdata().ravel())[0, 1] > 0.9
    new = pd.read_csv(next(tmp_path.glob("one/group/*strength.tsv")), sep="\t")
    assert list(new["presence"]) == [*4 * ["holds"], "lacks", "holds"]


def test_the_option_reference_and_the_citation_are_current():
    assert (DOCS / "options.md").read_text() == options.page(), "run `make manual`"
    assert f"\nversion: {__version__}\n" in (DOCS.parent / "CITATION.cff").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in headings], name
