"""The default run as a whole process, against a process that only imports torch and Flower."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

PAIRS = 9
IMPORTS, RUN, HELP = ["-c", "import torch, flwr"], ["-m", "fl_sim", "run"], ["-m", "fl_sim", "--help"]


def seconds(arguments: list[str], scratch: str) -> float:
    """Both sides keep their bytecode, as an installed package does. numba's cache starts empty."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "NUMBA_CACHE_DIR": scratch}
    start_s = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], cwd=scratch, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - start_s


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        seconds(IMPORTS, scratch)
        print(f"The first run, which compiles: {seconds(RUN, scratch):.1f} s")
        pairs = [(seconds(IMPORTS, scratch), seconds(RUN, scratch)) for _ in range(PAIRS)]
        imports_s, run_s = map(statistics.median, zip(*pairs, strict=True))
        ratios = sorted(run / imports for imports, run in pairs)
        print(
            f"Later runs: {run_s:.2f} s, importing {imports_s:.2f} s, "
            f"{statistics.median(ratios):.2f}x ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        )
        print(f"--help: {statistics.median(seconds(HELP, scratch) for _ in range(PAIRS)):.2f} s")


main()
