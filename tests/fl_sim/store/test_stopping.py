"""`stop.hold-rounds`, in a run, across resuming and in repricing."""

import shutil

import pytest

from fl_sim._base._errors import UserError
from fl_sim._simulation._replay import NeedsTrainingError
from fl_sim._simulation._reprice import reprice
from fl_sim._simulation._runner import continue_run, reopen_run
from tests.fl_sim.store.test_released_formats import FORMAT_1
from tests.fl_sim.training import SMALL, assert_identical, summary, table, train

# These accuracies touch the target, lose it and then hold it.
ACCURACIES = [0.1, 0.6, 0.4, 0.6, 0.7, 0.5, 0.9, 0.9, 0.9]
HOLD = SMALL | {"rounds": 9, "stop.accuracy": 0.5, "stop.hold-rounds": 3}


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    for module in ("_runner", "_reprice"):
        monkeypatch.setattr(f"fl_sim._simulation.{module}.report_on_run", lambda folder: None)


@pytest.fixture
def scripted(monkeypatch):
    from fl_sim._store._recorder import Recorder

    write = Recorder.write_round
    monkeypatch.setattr(
        Recorder,
        "write_round",
        lambda self, account, _, *rest: write(self, account, ACCURACIES[account.round - 1], *rest),
    )


def resume(folder, overrides):
    continue_run(folder, reopen_run(folder, overrides))
    return folder


def test_a_run_ends_once_the_target_is_held_however_it_was_resumed(scripted, tmp_path):
    whole = train(tmp_path / "whole", HOLD)
    assert summary(whole)["rounds"] == 6
    assert summary(whole)["stop_reason"].endswith("50.00% in 3 rounds in a row")
    assert_identical(whole, resume(train(tmp_path / "cut", HOLD | {"rounds": 5}), {"rounds": 9}))
    touched = train(tmp_path / "touched", HOLD | {"stop.hold-rounds": 1})
    assert summary(touched)["rounds"] == 2
    assert_identical(whole, resume(touched, {"stop.hold-rounds": 3}))
    with pytest.raises(UserError, match="would have ended after round 5"):
        resume(whole, {"stop.hold-rounds": 2})


def test_repricing_keeps_the_hold(scripted, tmp_path):
    source = train(tmp_path / "source", HOLD)
    assert summary(reprice(source, {"allocation.energy-weight": 0.9, "out": tmp_path / "a"}))["rounds"] == 6
    for hold_rounds, message in ((2, "would stop after round 5"), (4, "would go on")):
        with pytest.raises(NeedsTrainingError, match=message):
            reprice(source, {"stop.hold-rounds": hold_rounds, "out": tmp_path / "b"})


@pytest.mark.filterwarnings("ignore:.*other versions of")
def test_the_rounds_before_a_format_1_checkpoint_count(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "interrupted", tmp_path / "run")
    resume(folder, {"stop.accuracy": 0.01, "stop.hold-rounds": 4})
    assert len(table(folder, "rounds")) == 4
