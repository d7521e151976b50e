"""The harness behind `make reproduce`."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.reproduce import peers, trials
from benchmarks.reproduce.__main__ import main
from benchmarks.reproduce.experiments import EXPERIMENTS, Experiment, Setting, classed
from benchmarks.reproduce.plots import PLOTS
from benchmarks.reproduce.running import run_experiment
from benchmarks.reproduce.tables import markdown, summarise
from jpji_bids.simulation import simulate


def small(rng):
    return classed(rng, datasets=4, counts=(1, 1), snr_db=3, volumes=40, voxel_size=5)


def test_the_feature_grows_as_k_minus_1_times_squared_kurtosis(tmp_path, capsys):
    assert (
        main(["--quick", "--experiments", "kurtosis", "--methods", "jpji-paper", "--output", str(tmp_path)])
        == 0
    )
    row = next(line for line in (tmp_path / "summary.md").read_text().splitlines() if "jpji-paper" in line)
    _, _, runs, slope, _ = row.strip("| ").split(" | ")
    assert (int(runs), float(slope)) == (2, pytest.approx(15, abs=0.6))
    assert (tmp_path / "reproduce-kurtosis.png").read_bytes().startswith(b"\x89PNG")


def test_only_missing_and_damaged_results_are_run_again(tmp_path):
    calls = []

    def trial(study, orders, seed):
        calls.append(seed)
        return [{"value": study.datasets[0][0, 0].item()}]

    experiment = Experiment([Setting({"size": 4}, small)], {"method": trial})
    first = run_experiment(experiment, tmp_path, 2, None)
    saved = tmp_path / "method.jsonl"
    saved.write_text(saved.read_text()[:-5])
    second = run_experiment(experiment, tmp_path, 3, None)
    assert calls == [0, 1, 1, 2]
    pd.testing.assert_frame_equal(first, second[:2])
    pd.testing.assert_frame_equal(run_experiment(experiment, tmp_path, 3, None), second)


def test_tables_give_the_number_of_runs_and_their_means():
    right = dict.fromkeys(["joint", "partial", "individual", "counts", "members", "partial_members"], 1)
    rows = [right | {"method": "a", "jsir": 10.0}, right | {"method": "a", "jsir": 20.0, "counts": 0}]
    line = markdown(summarise("snr", pd.DataFrame(rows))).splitlines()[2]
    assert line == "| a | 2 | 100.0% | 100.0% | 100.0% | 50.0% | 100.0% | 100.0% | 15.0 ± 5.0 |"


@pytest.mark.parametrize("name", [name for name in peers.PEERS if name != "iva-l-sos"])  # that one is slow
def test_the_peers_solve_an_easy_case(name):
    (row,) = trials.peer(name)(simulate(small(np.random.default_rng(0))), [3] * 4, 0)
    assert row["members"] == 1
    assert row["jsir"] > 8


def test_matching_never_joins_two_maps_of_one_dataset():
    source = np.random.default_rng(0).standard_normal(100)
    first, second = peers.match_maps([np.array([source, source]), np.array([-source])], 0.5)
    assert first[0] != first[1]
    assert second[0] in first


def test_every_setting_is_a_legal_design_with_a_plot():
    assert set(PLOTS) == set(EXPERIMENTS)
    for experiment in EXPERIMENTS.values():
        for setting in experiment.settings:
            design = setting.design(np.random.default_rng(0))
            assert design.datasets == setting.labels.get("datasets", 10)
