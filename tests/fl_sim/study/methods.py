"""Users' methods, most of which go wrong."""

import os
import signal
import time
from pathlib import Path


def half_speed(problem):
    return problem.f_max_hz / 2, problem.p_max_w, problem.bandwidth_hz / len(problem)


def raises(problem):
    raise RuntimeError("no luck")


def kills_its_worker(problem):
    os.kill(os.getpid(), signal.SIGKILL)


def hangs(problem):
    Path(os.environ["HANGING_PID_FILE"]).write_text(str(os.getpid()))
    time.sleep(600)
