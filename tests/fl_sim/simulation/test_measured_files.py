"""Runs on signal logs and workbooks keep what they need, and resume and reprice from it."""

import shutil

import numpy as np
import pytest

from fl_sim._base._errors import UserError
from fl_sim._simulation import _runner
from fl_sim._simulation._reprice import reprice
from tests.fl_sim.training import assert_identical, summary, table, train
from tests.strategies.files.test_measured_fleets import workbook
from tests.strategies.files.test_signal_logs import DRIVE

pytestmark = pytest.mark.filterwarnings("ignore:.*(not read|are missing)")


def test_a_folder_of_logs_gives_the_fleet_and_may_go_after_the_run_begins(tmp_path, monkeypatch):
    monkeypatch.setattr(_runner, "finish_run", lambda folder: None)
    (logs := tmp_path / "logs").mkdir()
    for name, text in DRIVE.items():
        (logs / name).write_text(text)
    settings = {"radio.trace": str(logs), "radio.reference-power-dbm": 15, "data.samples-per-device": 20}
    with pytest.raises(UserError, match="has 3 rounds for device 'desk', and the run has 4"):
        train(tmp_path / "long", settings | {"rounds": 4})
    whole, short = (train(tmp_path / str(rounds), settings | {"rounds": rounds}) for rounds in (3, 1))
    rows = table(whole, "devices")
    assert rows.device.tolist() == ["car", "desk"] * 3
    np.testing.assert_allclose(10 * np.log10(rows.gain), [-99, -116, -103, -117, -103, -115])

    shutil.rmtree(logs)
    _runner.continue_run(short, _runner.reopen_run(short, {"rounds": 3}))
    assert_identical(short, whole)
    weaker = reprice(whole, {"radio.reference-power-dbm": 25, "out": str(tmp_path / "weaker")})
    np.testing.assert_allclose(table(weaker, "devices").gain, rows.gain / 10)
    assert (weaker / "report.html").exists()


def test_a_workbook_with_no_channel_takes_the_cells_settings(tmp_path):
    (fleet := tmp_path / "fleet.xlsx").write_bytes(workbook([["f max (MHz)"], [2000], [2000]]))
    cell = {"rounds": 1, "fleet.radius-m": 90, "fleet.shadowing-db": 3, "data.samples-per-device": 20}
    with pytest.warns(UserWarning, match="placed at random in a disc of radius 90 m") as caught:
        folder = train(tmp_path / "file", cell | {"fleet.file": str(fleet)})
    assert not any("no effect" in str(warning.message) for warning in caught)
    assert summary(folder) == summary(train(tmp_path / "random", cell | {"fleet.devices": 2}))
    assert (folder / "inputs/fleet.xlsx").read_bytes() == fleet.read_bytes()
