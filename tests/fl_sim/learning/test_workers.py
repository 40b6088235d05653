"""Users' models train on several cores, and the run is the one that a single core gives."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from fl_sim._base import _workers
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation import _runner
from tests.fl_sim.training import SMALL, as_flags, assert_identical, summary, train
from tests.loopback import ROOT

pytestmark = pytest.mark.skipif(not _workers.CAN_FORK, reason="workers are forked")

MODELS = "tests.fl_sim.learning.models_for_workers"
SETTINGS = SMALL | {"train.batch-size": 16, "train.local-iterations": 2, "train.learning-rate": 0.02}


@pytest.fixture(autouse=True)
def workers_for_tasks_of_any_length(monkeypatch):
    monkeypatch.setattr(_workers, "_FORK_S", 1e-9)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"train.optimizer": "adam", "aggregation.name": "fedprox", "compression.keep-fraction": 0.5},
        {"train.function": "tests.fl_sim.own_parts:random_steps"},
        {"model.name": f"{MODELS}:TakesTwoThreads"},
        {"data.name": f"{MODELS}:records_in_a_file"},
        {"data.name": "tests.fl_sim.users_module:augmented_users", "data.samples-per-device": ""},
    ],
)
def test_a_model_that_draws_gives_one_run_on_any_number_of_cores(tmp_path, capsys, more):
    settings = SETTINGS | {"model.name": f"{MODELS}:Residual"} | more
    if "data.samples-per-device" in more:
        del settings["fleet.devices"]
    alone = train(tmp_path / "1", settings)
    assert "in a worker" not in capsys.readouterr().out
    for cores in (2, 3):
        assert_identical(alone, train(tmp_path / str(cores), settings, cores=cores))
        assert "in a worker" in capsys.readouterr().out


@pytest.mark.parametrize("model", ["logistic", "mlp", "cnn"])
def test_built_in_models_give_one_run_on_any_number_of_cores(tmp_path, model):
    settings = SETTINGS | {"model.name": model, "data.size-spread": 0.3}
    assert_identical(train(tmp_path / "1", settings), train(tmp_path / "3", settings, cores=3))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("CountsItsSteps", "your code changes model.steps"),
        ("RaisesItsDropout", "model.dropout.p"),
        ("FailsInWorkers", "not here"),
    ],
)
def test_a_model_that_workers_would_get_wrong_trains_on_one_core(tmp_path, model, cause):
    settings = SETTINGS | {"model.name": f"{MODELS}:{model}"}
    with pytest.warns(RunWarning, match=f"One core does all the training, since .*{cause}"):
        shared = train(tmp_path / "2", settings, cores=2)
    assert_identical(train(tmp_path / "1", settings), shared)


def test_a_killed_worker_stops_a_run_that_then_resumes(tmp_path, monkeypatch):
    settings, folder = SETTINGS | {"model.name": f"{MODELS}:Killed"}, tmp_path / "killed"
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    monkeypatch.setattr(_runner, "report_on_run", lambda folder: None)
    _, experiment = _runner.create_run(load_settings(None, settings | {"out": folder}))
    with pytest.raises(UserError, match=r"killed by signal 9 while training\. Use `fl-sim resume .*killed`"):
        _runner.continue_run(folder, experiment, lambda row: monkeypatch.setenv("KILL_WORKERS", "1"))
    assert summary(folder)["status"] == "running"
    monkeypatch.delenv("KILL_WORKERS")
    _runner.continue_run(folder, _runner.reopen_run(folder, {}))
    assert_identical(folder, train(tmp_path / "whole", settings))


@pytest.mark.runtime
@pytest.mark.skipif(psutil.cpu_count() < 2, reason="needs two cores")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_the_command(tmp_path, ending):
    pid_file, settings = tmp_path / "pid", {"model.name": f"{MODELS}:Hangs", "model.options.pause_s": 0.01}
    with subprocess.Popen(
        [sys.executable, "-m", "fl_sim", "run", "--out", tmp_path / "run", *as_flags(SETTINGS | settings)],
        cwd=ROOT,
        env=os.environ | {"HANGING_PID_FILE": str(pid_file), "OMP_NUM_THREADS": "2"},
        stderr=subprocess.DEVNULL,
    ) as run:
        while run.poll() is None and not (pid_file.exists() and pid_file.read_text()):
            time.sleep(0.01)
        started = psutil.Process(run.pid).children(recursive=True)
        assert int(pid_file.read_text()) in [process.pid for process in started]
        run.send_signal(ending)
    _, left = psutil.wait_procs(started, timeout=5)
    assert [process for process in left if process.status() != psutil.STATUS_ZOMBIE] == []
