"""Flower's real runtime gives what the local engine gives."""

import json
import sys

import pytest

from tests.fl_sim import own_parts
from tests.fl_sim.training import (
    SMALL,
    STATEFUL,
    WITHOUT_MESSAGES,
    as_flags,
    assert_same_ledger_and_close_weights,
    summary,
    table,
    train,
)
from tests.loopback import run_isolated

pytestmark = pytest.mark.runtime

# Interrupts a run as Ctrl-C does, lists what it leaves running, and resumes it.
INTERRUPT_AND_RESUME = """
import os, pathlib, signal, subprocess, sys, time, psutil
folder = pathlib.Path(sys.argv[1])
run = subprocess.Popen(["fl-sim", "run", "--out", *sys.argv[1:]], start_new_session=True)
while run.poll() is None and not list(folder.glob("checkpoints/round-0000002*")):
    time.sleep(0.01)
started = psutil.Process(run.pid).children(recursive=True)
print("Ray ran:", any("raylet" in process.name() for process in started))
os.killpg(run.pid, signal.SIGINT)
print("Exit status:", run.wait())
print("Left:", [p for p in started if p.is_running() and p.status() != psutil.STATUS_ZOMBIE], flush=True)
sys.exit(subprocess.run(["fl-sim", "resume", folder]).returncode)
"""


def test_flwr_run_on_fewer_nodes_than_devices_gives_the_ledger_of_rounds_without_messages(tmp_path):
    settings = WITHOUT_MESSAGES | {"aggregation.name": "fedprox"}
    del settings["aggregation.server-learning-rate"]
    pairs = settings | {"out": str(tmp_path / "flower")}
    run_config = " ".join(f"{key}={json.dumps(value)}" for key, value in pairs.items())
    result = run_isolated(["flwr", "run", ".", "--stream", "--run-config", run_config], tmp_path / "home")
    assert "Ended after round 8" in result.stdout, result.stdout
    assert {"ok", "polled", "late"} <= set(table(tmp_path / "flower", "devices").status)
    assert_same_ledger_and_close_weights(tmp_path / "flower", train(tmp_path / "local", settings))


def test_engine_flower_leaves_nothing_behind_at_ctrl_c_and_resumes(tmp_path):
    settings = STATEFUL | {"selection.name": "random"}
    folder = tmp_path / "flower"
    command = [sys.executable, "-c", INTERRUPT_AND_RESUME, folder, *as_flags(settings | {"engine": "flower"})]
    result = run_isolated(command, tmp_path / "home")
    assert result.returncode == 0, result.stdout
    for line in ("Ray ran: True", "Interrupted. Continue with", "Exit status: 130", "Left: []"):
        assert line in result.stdout
    assert summary(folder)["rounds"] == 8
    assert_same_ledger_and_close_weights(folder, train(tmp_path / "local", settings), top_k=True)


def test_every_own_part_gives_the_same_run_on_both_engines(tmp_path):
    own = own_parts.__name__
    settings = SMALL | {
        "allocation.method": f"{own}:random_frequency",
        "selection.name": f"{own}:Bandit",
        "selection.options.count": 4,
        "radio.channel": f"{own}:Wandering",
        "aggregation.name": f"{own}:copy_of_fedadam",
        "aggregation.options.eta": 0.01,
        "compression.name": f"{own}:CopyOfTopK",
        "compression.options.keep_fraction": 0.5,
        "data.split": f"{own}:copy_of_iid",
        "train.loss": f"{own}:copy_of_cross_entropy",
        "train.function": f"{own}:random_steps",
        "model.name": "tests.fl_sim.users_module:frozen",
        "train.upload": "trainable",
        "fleet.radio-receive-w": 0.3,
        "radio.downlink": True,
    }
    command = ["fl-sim", "run", "--out", tmp_path / "flower", *as_flags(settings | {"engine": "flower"})]
    result = run_isolated(command, tmp_path / "home")
    assert result.returncode == 0 and "Warning" not in result.stdout, result.stdout
    assert_same_ledger_and_close_weights(tmp_path / "flower", train(tmp_path / "local", settings))
