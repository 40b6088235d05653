"""A run that was cut short goes on to the result of one that was not."""

import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest

from benchmarks.kills import run_with_kills
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._learning._training._cohort import one_torch_thread
from fl_sim._simulation import _runner
from fl_sim._store._run_folder import locked
from tests.fl_sim.training import SMALL, STATEFUL, as_flags, assert_identical, summary, table, train
from tests.loopback import ROOT

FL_SIM = [sys.executable, "-m", "fl_sim"]
LONGER = STATEFUL | {"rounds": 40, "fleet.battery-j": 0.015}


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    monkeypatch.setattr(_runner, "finish_run", lambda folder: None)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return train(tmp_path_factory.mktemp("whole"), STATEFUL)


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    return train(tmp_path_factory.mktemp("longer"), LONGER)


def interrupted(folder, settings, after_round):
    def interrupt(row):
        if row["round"] == after_round:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(folder, settings, interrupt)
    return folder


def resume(folder, overrides=None):
    _runner.continue_run(folder, _runner.reopen_run(folder, overrides or {}))
    return folder


def test_the_stateful_run_exercises_its_state(whole):
    assert {"ok", "drained"} <= set(table(whole, "devices").status)
    assert summary(whole)["rounds"] == 8


@pytest.mark.parametrize("after_round", [1, 5, 8])
def test_resuming_after_any_round(whole, tmp_path, after_round):
    assert_identical(resume(interrupted(tmp_path, STATEFUL, after_round)), whole)


@pytest.mark.parametrize(
    "settings",
    [
        {"aggregation.name": "fedavgm", "model.name": "mlp", "train.batch-size": 16},
        {"aggregation.name": "fedyogi", "compression.bits": 4, "allocation.method": "random-frequency"},
        {"aggregation.name": "fedadagrad", "selection.name": "power-of-choice", "selection.count": 2},
    ],
)
def test_extending_a_finished_run(tmp_path, settings):
    short = train(tmp_path / "short", SMALL | settings | {"rounds": 2})
    long = train(tmp_path / "long", SMALL | settings | {"rounds": 4})
    assert_identical(resume(short, {"rounds": 4}), long)
    assert (short / "config.toml").read_text() == (long / "config.toml").read_text()


def test_awkward_device_names_survive_and_the_original_fleet_file_may_go(tmp_path):
    fleet = tmp_path / "fleet.csv"
    fleet.write_text('device,distance_m,samples\n=1+1,50,30\nNA,90,20\n007,120,10\n"a, ""b""",200,40\n')
    settings = {"fleet.file": str(fleet), "rounds": 3}
    whole, cut = train(tmp_path / "whole", settings), interrupted(tmp_path / "cut", settings, 1)
    fleet.unlink()
    assert_identical(resume(cut), whole)
    assert "\n3,'=1+1,ok," in (cut / "devices.csv").read_text()


def test_deleted_tensorboard_events_are_made_again(whole, tmp_path):
    shutil.rmtree(interrupted(tmp_path, STATEFUL, 4) / "tensorboard")
    assert_identical(resume(tmp_path), whole)


def test_a_half_written_round_is_cut_off(whole, tmp_path):
    interrupted(tmp_path, STATEFUL, 4)
    for path in (tmp_path / "devices.csv", tmp_path / "rounds.csv", *(tmp_path / "tensorboard").iterdir()):
        with path.open("ab") as file:
            file.write(b"5,0,o")
    assert_identical(resume(tmp_path), whole)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: b"",
        lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
        lambda content: content.replace(b'\\"rounds\\": 4', b'\\"rounds\\": 5'),
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(whole, tmp_path, damage):
    newest = max((interrupted(tmp_path, STATEFUL, 4) / "checkpoints").glob("round-*"))
    newest.write_bytes(damage(newest.read_bytes()))
    with pytest.warns(RunWarning, match="is damaged. Going on from the checkpoint of round 3"):
        assert_identical(resume(tmp_path), whole)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("spoil", "overrides", "message"),
    [
        (lambda run: None, {"seed": 1}, "seed cannot change"),
        (lambda run: None, {"stop.energy-j": 1e-9}, "would have ended after round 1,"),
        (lambda run: None, {"rounds": 2}, "has 8 rounds already"),
        (lambda run: edit(run / "config.toml", "seed = 0", "seed = 1"), {}, "began with seed = 0"),
        (lambda run: edit(run / "devices.csv", ",ok,", ",no,"), {}, "devices.csv has changed"),
        (lambda run: shutil.rmtree(run / "checkpoints"), {}, "has no checkpoints"),
        (lambda run: edit(run / "summary.json", 'version": 2', 'version": 3'), {}, "version 3.*Upgrade"),
    ],
)
def test_what_cannot_go_on_is_refused_and_left_as_it_is(whole, tmp_path, spoil, overrides, message):
    folder = shutil.copytree(whole, tmp_path / "run")
    spoil(folder)
    before = {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}
    with pytest.raises(UserError, match=message):
        resume(folder, overrides)
    assert before == {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_a_second_writer_is_refused(tmp_path):
    interrupted(tmp_path, SMALL, 1)
    with locked(tmp_path), pytest.raises(UserError, match="Another process is writing"):
        resume(tmp_path)


def test_a_disk_that_fills_up(tmp_path):
    # devices.csv outgrows a checkpoint, so the limit cuts a write in the middle of the run.
    settings = {"rounds": 6}

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    expected = train(tmp_path / "whole", settings)
    command = [*FL_SIM, "run", *as_flags(settings), "--out", tmp_path / "cut"]
    result = subprocess.run(command, preexec_fn=limit_file_size, capture_output=True, text=True)
    assert result.returncode == 1 and "Free some space, then use `fl-sim resume" in result.stderr
    assert "Traceback" not in result.stderr
    assert (tmp_path / "cut/devices.csv").stat().st_size == 50_000
    assert_identical(resume(tmp_path / "cut"), expected)


def test_real_kills_at_random_moments(longer, tmp_path):
    signals = [signal.SIGKILL, signal.SIGINT, signal.SIGKILL]
    assert run_with_kills(tmp_path, LONGER, signals, most_rounds_between=6, seed=0) == 3
    assert_identical(resume(tmp_path), longer)


def test_a_resnet_on_augmented_users_is_killed_and_resumes_to_the_same_bytes(tmp_path):
    settings = {
        "rounds": 2,
        "model.name": "tests.fl_sim.users_module:resnet",
        "data.name": "tests.fl_sim.users_module:augmented_users",
        "train.local-iterations": 1,
        "train.batch-size": 4,
        "train.learning-rate": 0.0001,
        "train.momentum": 0.9,
        "compression.keep-fraction": 0.01,
        "compression.bits": 8,
    }
    folder = tmp_path / "killed"
    with subprocess.Popen([*FL_SIM, "run", "--out", folder, *as_flags(settings)], cwd=ROOT) as run:
        while run.poll() is None and not list(folder.glob("checkpoints/round-*")):
            time.sleep(0.01)
        run.kill()
    assert run.returncode == -signal.SIGKILL and len(table(folder, "rounds")) == 1
    with one_torch_thread():  # as the command does
        assert_identical(resume(folder), train(tmp_path / "whole", settings))
    assert set(table(folder, "devices").status) == {"ok"} and summary(folder)["rounds"] == 2
