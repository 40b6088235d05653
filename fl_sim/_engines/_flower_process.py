"""Run Flower's runtime and Ray in a process of their own, which ends with all its children when we do.

The child takes its orders as one line on standard input, and reports in lines of JSON. When that input
closes, because the parent is done, interrupted or killed, it ends everything that it started.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from fl_sim._errors import UserError

LOG = "flower.log"
_PRIVATE = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1", "RAY_USAGE_STATS_ENABLED": "0"}
# Flower polls each node ten times a second, so more nodes than this only cost time.
_MOST_NODES = 1000


def run_on_flower(folder: Path, on_round: Callable[[dict[str, Any]], None]) -> None:
    """Continue the run in `folder`, whose lock the caller holds."""
    with (folder / LOG).open("ab") as log:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            # Left to itself, Ray would wait for whatever cluster was last started on this machine.
            env={"RAY_ADDRESS": "local", **os.environ, **_PRIVATE},
            start_new_session=True,
        )
    assert child.stdin is not None and child.stdout is not None
    try:
        print(json.dumps(str(folder.resolve())), file=child.stdin, flush=True)
        for line in child.stdout:
            kind, content = json.loads(line)
            if kind == "round":
                on_round(content)
            elif kind == "warning":
                warnings.warn(content, stacklevel=1)
            elif kind == "error":
                raise UserError(content)
            else:
                return
        raise UserError(
            f"Flower's runtime stopped early. See {folder / LOG}, then use `fl-sim resume {folder}`."
        )
    finally:
        with suppress(OSError):
            child.stdin.close()
        child.wait()
        child.stdout.close()
        if hasattr(os, "killpg"):
            # In case the child was killed before it could clean up.
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)


def _end_with_parent() -> None:
    sys.stdin.read()
    while children := [c for c in psutil.Process().children(recursive=True) if _is_running(c)]:
        for process in children:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(children, timeout=0.2)
    os._exit(0)


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    return False


def _serve() -> None:
    folder = Path(json.loads(sys.stdin.readline()))
    reports = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    threading.Thread(target=_end_with_parent, daemon=True).start()

    def tell(kind: str, content: Any = None) -> None:
        with suppress(BrokenPipeError):
            print(json.dumps([kind, content]), file=reports)

    from flwr.app import Context
    from flwr.serverapp import Grid, ServerApp
    from flwr.simulation import run_simulation

    from fl_sim._engines._flower_client import app as client_app
    from fl_sim._engines._flower_grid import FlowerGrid
    from fl_sim._errors import RunWarning
    from fl_sim._experiment import prepare
    from fl_sim._rounds import run_rounds
    from fl_sim._run_folder import read_settings
    from fl_sim._runner import explained_errors

    experiment = prepare(read_settings(folder))
    devices = len(experiment.fleet)
    server_app = ServerApp()
    log_warning = warnings.showwarning
    warnings.showwarning = lambda message, category, *where: (
        tell("warning", str(message)) if category is RunWarning else log_warning(message, category, *where)
    )

    @server_app.main()
    def main(grid: Grid, context: Context) -> None:
        try:
            with explained_errors(folder):
                run_rounds(folder, experiment, FlowerGrid(grid, experiment), lambda row: tell("round", row))
        except ValueError as error:
            tell("error", str(error))
        else:
            tell("done")

    gpus = 0.0 if experiment.recipe.torch_device.type != "cuda" else 0.25
    resources: Any = {"client_resources": {"num_cpus": 1, "num_gpus": gpus}}
    run_simulation(server_app, client_app, min(devices, _MOST_NODES), backend_config=resources)


if __name__ == "__main__":
    _serve()
