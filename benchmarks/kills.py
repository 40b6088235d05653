"""Kill a run at random moments, resume it each time, and compare it with a run that was left alone.

Run with: python -m benchmarks.kills [--kills 30] [--engine flower]
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FL_SIM = [sys.executable, "-m", "fl_sim"]
SETTINGS = {
    "data.split": "dirichlet",
    "radio.fading": "rayleigh",
    "radio.correlation": 0.8,
    "fleet.battery-j": 0.05,
    "fleet.battery-spread": 0.95,
    "allocation.spare-batteries": True,
    "selection.name": "price-aware",
    "compression.keep-fraction": 0.1,
    "compression.bits": 6,
    "aggregation.name": "fedavgm",
}
MAX_ROUNDS_BETWEEN = 8


def _start_command(folder: Path, settings: dict) -> list:
    return [*FL_SIM, "run", "--out", folder, *(f"--set={key}={value}" for key, value in settings.items())]


def _rounds_written(folder: Path) -> int:
    path = folder / "rounds.csv"
    return path.read_bytes().count(b"\n") - 1 if path.exists() else -1


def run_with_kills(folder: Path, settings: dict, signals: list, most_rounds_between: int, seed: int) -> int:
    """Send each signal a random time after a random round. Gives the number that met a running process."""
    rng, landed = random.Random(seed), 0
    for number in signals:
        has_started = (folder / "summary.json").exists()
        command = [*FL_SIM, "resume", folder] if has_started else _start_command(folder, settings)
        target = _rounds_written(folder) + rng.randint(1, most_rounds_between)
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as process:
            while process.poll() is None and _rounds_written(folder) < target:
                time.sleep(0.0005)
            # Short waits land in the writing of the round, and long ones in the next one's training.
            time.sleep(0.02 * rng.random() ** 3)
            process.send_signal(number)
            output = process.communicate()[0]
        if "Traceback" in output or process.returncode not in (0, 130, -number):
            raise RuntimeError(output)
        landed += process.returncode != 0
    return landed


def main() -> None:
    from tests.fl_sim.training import assert_identical, summary

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--engine", default="local")
    arguments = parser.parse_args()
    settings = SETTINGS | {"rounds": arguments.kills * MAX_ROUNDS_BETWEEN, "engine": arguments.engine}
    with tempfile.TemporaryDirectory() as scratch:
        whole, killed = Path(scratch, "whole"), Path(scratch, "killed")
        subprocess.run(_start_command(whole, settings), check=True, capture_output=True)
        landed = run_with_kills(
            killed, settings, [signal.SIGKILL] * arguments.kills, MAX_ROUNDS_BETWEEN, seed=0
        )
        subprocess.run([*FL_SIM, "resume", killed], check=True, capture_output=True)
        assert_identical(killed, whole)
        print(f"{landed} kills in {summary(whole)['rounds']} rounds: the two runs are identical.")


if __name__ == "__main__":
    main()
