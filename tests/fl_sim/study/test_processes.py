"""Sweeps on real workers: processes on this machine, and a Ray cluster on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time

import psutil
import pytest

from fl_sim._base._errors import UserError
from fl_sim._store._run_folder import read_settings
from fl_sim._study._job import Job
from fl_sim._study._local_workers import LocalWorkers
from tests.fl_sim.training import SMALL, summary, train
from tests.loopback import ROOT, run_isolated

METHODS = "tests.fl_sim.study.methods"
ON_RAY = """
ray start --head --node-ip-address 127.0.0.1 --port 6390 --num-cpus 1 --include-dashboard false \
    --object-store-memory 100000000 --temp-dir "$1" > /dev/null && shift && exec "$@"
"""


def test_a_killed_worker_fails_its_job_and_is_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    source = train(tmp_path / "source", SMALL)
    workers = LocalWorkers(1)

    def do(method):
        settings = read_settings(source, {"allocation.method": method}).flat()
        job = Job(str(tmp_path / "cell"), settings, summary(source)["data"]["checksum"], str(source))
        return workers.do(job, lambda rounds: None)

    try:
        killed, after = do(f"{METHODS}:kills_its_worker"), do("full-speed")
    finally:
        workers.stop()
    assert killed.status == "failed" and "killed by signal 9" in killed.error
    assert after.status == "finished" and (tmp_path / "cell" / "report.html").exists()


@pytest.mark.runtime
def test_ctrl_c_leaves_no_process_behind(tmp_path):
    study, pid_file = tmp_path / "study.toml", tmp_path / "pid"
    study.write_text(f"[grid]\nallocation.method = ['{METHODS}:hangs']")
    command = [sys.executable, "-m", "fl_sim", "sweep", study, "--out", tmp_path / "out"]
    environment = os.environ | {"HANGING_PID_FILE": str(pid_file)}
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
    ) as sweep:
        try:
            while sweep.poll() is None and not (pid_file.exists() and pid_file.read_text()):
                time.sleep(0.1)
            sweep.send_signal(signal.SIGINT)
            _, shown = sweep.communicate(timeout=60)
        finally:
            sweep.kill()
    assert sweep.returncode == 130 and "same command again" in shown and "Traceback" not in shown
    assert not psutil.pid_exists(int(pid_file.read_text()))


@pytest.mark.runtime
def test_cells_run_on_a_ray_cluster(tmp_path):
    (tmp_path / "fleet.csv").write_text("distance_m\n50\n150\n")
    methods = ["optimal", "full-speed", f"{METHODS}:half_speed", f"{METHODS}:kills_its_worker"]
    study = f"[settings]\nrounds = 2\nfleet.file = 'fleet.csv'\n[grid]\nallocation.method = {methods}"
    (tmp_path / "study.toml").write_text(study)
    sweep = ["fl-sim", "sweep", "study.toml", "--out", "out", "--ray-address", "127.0.0.1:6390"]
    # Ray's sockets need a short path.
    with tempfile.TemporaryDirectory() as ray_files:
        command = ["sh", "-c", ON_RAY, "on-ray", ray_files, *sweep]
        environment = {"PYTHONPATH": str(ROOT), "TMPDIR": ray_files}
        result = run_isolated(command, tmp_path / "flwr", cwd=tmp_path, env=environment)
    assert result.returncode == 1 and "1 trained, 2 repriced, 1 failed" in result.stdout, result.stdout
    *sound, killed = json.loads((tmp_path / "out" / "sweep.json").read_text())["cells"]
    assert "on the cluster" in killed["error"] and (tmp_path / "out" / "report.html").exists()
    for cell in sound:
        fresh = train(tmp_path / f"fresh-{cell['folder']}", cell["settings"])
        for name in ("devices.csv", "model.safetensors", "config.toml"):
            assert (tmp_path / "out" / cell["folder"] / name).read_bytes() == (fresh / name).read_bytes()


def test_a_mistaken_ray_address_is_refused():
    from fl_sim._study._ray_workers import check_address

    for address in ("local", "", "127.0.0.1:port", "http://127.0.0.1:8265"):
        with pytest.raises(UserError, match="Give HOST:PORT"):
            check_address(address)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(UserError, match="Nothing answers"):
            check_address(f"127.0.0.1:{deaf.getsockname()[1]}")
