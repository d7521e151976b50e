"""Both levels on studies whose scans are noisy, short or filtered."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, sosfiltfilt
from studies import MASK, PATIENT_SOURCE, bold_of, words_of, write_run

from jpji_bids.signal.components import reduce_array


def write_study(app, scan, size=12):
    rng, people = np.random.default_rng(0), [f"sub-{number + 1:02d}" for number in range(size)]
    for k, name in enumerate(people):
        write_run(app.bids, f"{name}_task-rest", scan(k, rng))
    table = pd.DataFrame({"participant_id": people, "group": np.resize(["a", "b"], size)})
    table.to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    app.both("--group-column", "group")


def test_a_noisy_group_lacks_nothing(app):
    write_study(app, lambda k, rng: bold_of(range(6), rng, noise=7 if k % 2 else 1))
    tests = app.table("jpji_tests")
    assert list(app.table("jpji_sources")["type"]) == 6 * ["joint"]
    assert app.table("jpji_subgroups")["subgroup"].isna().all()
    assert tests.loc[tests["test"] == "membership", "p"].eq(1).all()
    assert "may explain the findings: noise (data quality)" in words_of(app)


def test_a_scan_of_noise_is_undecided_in_the_tables_the_tests_and_the_report(app):
    def scan(k, rng):
        return bold_of(range(2 + k % 2), rng, courses=np.zeros((80, 2)) if k == 0 else None)

    write_study(app, scan)
    strength, sources = app.table("jpji_strength"), app.table("jpji_sources")
    assert set(strength.loc[strength["presence"] == "undecided", "participant_id"]) == {"sub-01"}
    assert sources[["n_datasets", "n_undecided", "n_lacking"]].to_numpy().tolist() == [
        [11, 1, 0],
        [11, 1, 0],
        [6, 1, 5],
    ]
    assert list(sources["type"]) == ["joint", "joint", "partial"]
    test = app.table("jpji_tests").set_index(["test", "source"]).loc["membership", app.found(PATIENT_SOURCE)]
    assert (test["n_participants"], test["effect"]) == (11, -1)
    assert "held by 0 of 5 in group a and 6 of 6 in group b, leaving out 1 undecided" in words_of(app)
    assert "subgroups of 6 (all in group b) and 5 (all in group a), with 1 undecided." in words_of(app)


def test_subgroups_that_go_with_noise_and_length_say_so(app, caplog):
    write_study(app, lambda k, rng: bold_of(range(2 + k % 2), rng, 50 + 50 * (k % 2), 0.6 if k % 2 else 2))
    (caution,) = set(app.table("jpji_subgroups")["caution"])
    assert "noise (data quality)" in caution and "the number of volumes" in caution
    assert f"The subgroups {caution}." in words_of(app) and f"The subgroups {caution}." in caplog.text


def gentle(data):
    hertz = np.fft.rfftfreq(data.shape[-1], 2)
    return np.fft.irfft(np.fft.rfft(data) / (1 + (hertz / 0.07) ** 2) ** 2, data.shape[-1])


def sharp(data):
    hertz = np.fft.rfftfreq(data.shape[-1], 2)
    return np.fft.irfft(np.fft.rfft(data) * (hertz < 0.1), data.shape[-1])


def butterworth(data):
    return 1000 + sosfiltfilt(butter(2, [0.01, 0.08], "band", fs=0.5, output="sos"), data)


@pytest.mark.parametrize("filtered", [gentle, sharp, butterworth])
def test_filtered_runs_get_their_order_and_sources(app, filtered):
    write_study(
        app,
        lambda k, rng: (MASK[..., None] * filtered(bold_of(range(3 + k % 2), rng, 120))).astype(np.float32),
        size=6,
    )
    excess = [app.record(f"{k + 1:02d}")["ModelOrder"] - (3 + k % 2) for k in range(6)]
    assert min(excess) >= -1 and max(excess) <= 3 and np.mean(excess) <= 2
    sources = app.table("jpji_sources")
    assert list(sources["n_lacking"]) == [0, 0, 0, 3]
    assert sources["n_undecided"].max() <= 1  # a filter leaves so few dimensions that courses can coincide


@pytest.mark.parametrize("filtered", [gentle, sharp, butterworth])
def test_a_filtered_arrays_order_is_estimated_in_its_pass_band(filtered):
    data = filtered(bold_of(range(6), np.random.default_rng(0), 150)[MASK] - 1000.0).T
    assert 6 <= reduce_array(data, MASK, 0)[0].order <= 10
