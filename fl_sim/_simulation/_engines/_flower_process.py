"""Run Flower's runtime and Ray in a process of their own, which ends with all its children when we do.

The child reports in lines of JSON. If this process is killed, the child sees that and ends what it started.
"""

import json
import os
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fl_sim._base._errors import UserError
from fl_sim._base._needs_ray import require_ray
from fl_sim._base._processes import end_descendants

LOG = "flower.log"
_PRIVATE = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1", "RAY_USAGE_STATS_ENABLED": "0"}
_CHILD = "fl_sim._simulation._flower_child"


def run_on_flower(folder: Path, on_round: Callable[[dict[str, Any]], None]) -> None:
    """Continue the run in `folder`, whose lock the caller holds."""
    require_ray("engine = 'flower'", "go on with `fl-sim resume --set engine=local`")
    with (folder / LOG).open("ab") as log:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", _CHILD, str(os.getpid()), str(folder.resolve())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            # Left to itself, Ray would wait for whatever cluster was last started on this machine.
            env={"RAY_ADDRESS": "local", **os.environ, **_PRIVATE},
            start_new_session=True,
        )
    assert child.stdout is not None
    try:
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
        end_descendants(child.pid)
        child.kill()
        child.wait()
        child.stdout.close()
        if hasattr(os, "killpg"):
            # In case the child was killed before it could clean up.
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
