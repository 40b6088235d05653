"""Run the simulator on a Ray cluster of two nodes on loopback, and compare it with the local engine."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.fl_sim.training import STATEFUL, as_flags, assert_same_ledger_and_close_weights, table, train
from tests.loopback import run_isolated

ADDRESS = "127.0.0.1:6379"
SETTINGS = STATEFUL | {"selection.name": "random"}


def _run_on_two_nodes(folder: str) -> None:
    del os.environ["RAY_ADDRESS"]
    node = ["ray", "start", "--num-cpus=1", "--disable-usage-stats"]
    subprocess.run([*node, "--head", "--port=6379", "--include-dashboard=false"], check=True)
    subprocess.run([*node, f"--address={ADDRESS}"], check=True)
    command = ["fl-sim", "run", "--out", folder, *as_flags(SETTINGS | {"engine": "flower"})]
    raylets_at_work = set()
    with subprocess.Popen(command, env=os.environ | {"RAY_ADDRESS": ADDRESS}) as run:
        while run.poll() is None:
            for process in psutil.process_iter():
                with suppress(psutil.Error):
                    if "ClientAppActor.run" in " ".join(process.cmdline()):
                        raylets_at_work.add(process.ppid())
            time.sleep(0.1)
    print(f"Ray nodes that trained: {len(raylets_at_work)}")
    sys.exit(run.returncode)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cluster, local = Path(scratch, "cluster"), Path(scratch, "local")
        # run_isolated ends the cluster. Its address, left in Ray's usual folder, would mislead later runs.
        own_folder = {"RAY_TMPDIR": scratch}
        result = run_isolated(
            [sys.executable, "-m", __spec__.name, cluster], Path(scratch, "home"), env=own_folder
        )
        if result.returncode or "Ray nodes that trained: 2" not in result.stdout:
            raise SystemExit(result.stdout)
        assert_same_ledger_and_close_weights(cluster, train(local, SETTINGS), top_k=True)
        print(
            f"Two Ray nodes trained, and all {len(table(local, 'devices'))} ledger rows equal the local ones."
        )


if __name__ == "__main__":
    _run_on_two_nodes(sys.argv[1])
