"""Run what starts Ray or a SuperLink with loopback as its only network, wherever the system allows.

Ray asks cloud metadata addresses when it starts. A process namespace also ends whatever the command leaves
running, such as the SuperLink that `flwr run` starts.
"""

import os
import shutil
import subprocess
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

ROOT = Path(__file__).parent.parent
_NAMESPACES = ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
_LOOPBACK_UP = ["sh", "-c", 'ip link set lo up && "$@"; exit $?', "loopback"]


@cache
def _prefix():
    for user in ([], ["--map-root-user"]):
        prefix = ["unshare", *user, *_NAMESPACES, *_LOOPBACK_UP]
        if shutil.which("unshare") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return []


def run_isolated(command, flower_home, *, cwd=ROOT, timeout=300, env=None):
    """Run a command to its end, and give the CompletedProcess with stderr merged into stdout."""
    marker = uuid.uuid4().hex
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "FLWR_HOME": str(flower_home),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "RAY_ADDRESS": "local",  # never a cluster that someone once started on this machine
        "RAY_USAGE_STATS_ENABLED": "0",
        "FL_SIM_TEST_MARKER": marker,
    }
    try:
        return subprocess.run(
            [*_prefix(), *map(str, command)],
            cwd=cwd,
            env=environment | (env or {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=timeout,
        )
    finally:
        if not _prefix():
            _end_marked(marker)


def _end_marked(marker):
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("FL_SIM_TEST_MARKER") == marker:
                process.kill()
