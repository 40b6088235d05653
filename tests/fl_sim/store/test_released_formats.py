"""Run folders of each format version, which every later release must open. Never regenerate or edit them.

Each has one run of 6 rounds, twice. One copy was killed after its third checkpoint, in the middle of a row.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_sim
from fl_sim._report._write import write_report
from fl_sim._simulation._reprice import reprice
from fl_sim._simulation._runner import continue_run, reopen_run
from tests.fl_sim.training import table, train, weights

FORMAT_1, FORMAT_2 = (Path(__file__).parents[1] / f"format_{version}" for version in (1, 2))
pytestmark = pytest.mark.filterwarnings("ignore:.*other versions of")


@pytest.fixture(params=[FORMAT_1, FORMAT_2], ids=lambda path: path.name)
def original(request):
    return request.param


@pytest.fixture
def stored(original, tmp_path):
    return shutil.copytree(original, tmp_path / "stored")


def assert_as_finished(folder, original):
    """Within rounding, since the stored run comes from another machine and release."""
    for name in ("devices", "rounds"):
        expected = table(original / "finished", name).drop(columns="gap", errors="ignore")
        found = table(folder, name)[expected.columns].head(len(expected))
        learned = expected.columns.intersection(["accuracy", "loss", "train_loss"])
        np.testing.assert_allclose(found[learned], expected[learned], rtol=1e-2)
        found, expected = found.drop(columns=learned), expected.drop(columns=learned)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-12)


def test_both_open_and_get_a_report(original, stored, tmp_path):
    finished, interrupted = fl_sim.load_runs(stored / "finished", stored / "interrupted")
    assert (finished.summary["status"], len(finished.rounds), len(finished.devices)) == ("finished", 6, 18)
    assert (interrupted.summary["status"], len(interrupted.rounds)) == ("running", 3)
    assert finished.summary["energy_j"] == pytest.approx(finished.devices.energy_j.sum(), rel=1e-12)
    assert finished.settings["aggregation.name"] == "fedavgm"
    (tmp_path / "report").mkdir()
    page = write_report([stored / "finished"], tmp_path / "report").read_text(encoding="utf-8")
    assert original.name.replace("_", " ") in page


def test_the_interrupted_one_resumes_to_the_finished_one(original, stored):
    folder = stored / "interrupted"
    continue_run(folder, reopen_run(folder, {}))
    assert_as_finished(folder, original)
    for name, array in weights(original / "finished").items():
        # Rounding may swap two values at the edge of the kept share.
        assert np.linalg.norm(weights(folder)[name] - array) < 2e-2 * np.linalg.norm(array)


def test_the_finished_one_extends_reprices_and_repeats(original, stored, tmp_path):
    folder = stored / "finished"
    assert_as_finished(train(tmp_path / "repeated", {}, config=folder / "config.toml"), original)
    repriced = reprice(folder, {"fleet.battery-spread": 0, "out": str(tmp_path / "repriced")})
    assert_as_finished(repriced, original)
    continue_run(folder, reopen_run(folder, {"rounds": 7}))
    assert table(folder, "rounds")["round"].tolist() == [1, 2, 3, 4, 5, 6, 7]
