"""What a command's statistics ask of the sessions."""

import pytest

from jpji_bids.errors import BadData
from jpji_bids.inputs.participants import VariableTables
from jpji_bids.parser import parse_settings
from jpji_bids.workflows.design import amounts_in_labels, unit_asked


@pytest.mark.parametrize(
    ("labels", "amounts"),
    [
        ("01 02 10", [1, 2, 10]),
        ("M00 M06", [0, 6]),
        ("6mo 18mo 3yr", [0.5, 1.5, 3]),
        ("0 6months 1Y", [0, 0.5, 1]),
    ],
)
def test_labels_are_amounts_on_one_scale(labels, amounts):
    found = amounts_in_labels([f"ses-{label}" for label in labels.split()], "session")
    assert list(found.values()) == pytest.approx(amounts)


@pytest.mark.parametrize("labels", ["pre1 post1", "baseline 6mo", "1p5yr 3yr", "12h 2d", "3 6mo"])
def test_other_labels_are_refused_by_name(labels):
    with pytest.raises(BadData, match=labels.split()[-1]):
        amounts_in_labels([f"ses-{label}" for label in labels.split()], "session")


@pytest.mark.parametrize(
    ("options", "unit"),
    [
        ("--model dx*session", "run"),
        ("--model dx*months --test dx:months", "run"),
        ("--group-column months", "run"),
        ("--group-column dx --baseline 1", "run"),
        ("--contrast ses-1 vs ses-2", "run"),
        ("--reference session=1", "run"),
        ("--contrast faces vs houses", "condition"),
        ("--model dx*session --unit subject", "subject"),
        ("--group-column dx --covariates months", None),
        ("--model dx+task", None),
    ],
)
def test_scans_that_are_compared_are_not_joined(tmp_path, options, unit):
    (tmp_path / "participants.tsv").write_text("participant_id\tdx\ttask\nsub-1\ta\tb\n")
    (tmp_path / "sub-1").mkdir()
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tmonths\nses-1\t0\nses-2\t6\n")
    settings = parse_settings([str(tmp_path), str(tmp_path / "out"), "participant", *options.split()])
    assert unit_asked(settings, VariableTables([tmp_path], ["sub-1"])) == unit
