"""Time a 20-cell study of methods and weights against the same cells as separate runs.

python benchmarks/study.py MNIST_FOLDER
"""

import argparse
import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomli_w

GRID = {
    "allocation.method": ["optimal", "zhou2022", "comm-only", "comp-only"],
    "allocation.energy-weight": [0.1, 0.3, 0.5, 0.7, 0.9],
}
COMPARED_FILES = ("rounds.csv", "devices.csv", "model.safetensors", "config.toml")
MAX_SHARE = 0.2


def timed(*arguments: object) -> tuple[float, float]:
    """The wall and CPU seconds of an fl-sim command, with its workers."""

    def now() -> tuple[float, float]:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter(), usage.ru_utime + usage.ru_stime

    wall_s, cpu_s = now()
    result = subprocess.run([sys.executable, "-m", "fl_sim", *map(str, arguments)], capture_output=True)
    if result.returncode:
        sys.exit((result.stdout + result.stderr).decode())
    return now()[0] - wall_s, now()[1] - cpu_s


def flags(settings: dict[str, object]) -> list[str]:
    return list(itertools.chain(*(("--set", f"{key}={value}") for key, value in settings.items())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with MNIST's four IDX files")
    parser.add_argument("--rounds", type=int, default=400)
    parser.add_argument(
        "--separate",
        type=int,
        default=20,
        choices=range(1, 21),
        metavar="N",
        help="time only N of the separate runs, and scale up to 20",
    )
    options = parser.parse_args()
    base = {"data.name": "mnist", "data.dir": str(options.data.resolve()), "rounds": options.rounds}
    base |= {"fleet.devices": 50, "data.samples-per-device": 500}

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        # Compile the solver and read the data once, so that neither side pays for that.
        timed("run", *flags(base | {"rounds": 1}), "--out", scratch / "warm-up")
        (scratch / "study.toml").write_text(tomli_w.dumps({"settings": base, "grid": GRID}))
        sweep_s, sweep_cpu_s = timed("sweep", scratch / "study.toml", "--out", scratch / "sweep")
        cells = json.loads((scratch / "sweep" / "sweep.json").read_text())["cells"]
        trainings = sum(cell["repriced_from"] is None for cell in cells)
        print(f"Sweep of {len(cells)} cells, {trainings} trained: {sweep_s:.1f} s, {sweep_cpu_s:.1f} CPU-s")

        # Counted from the end, since the first cell is the one that was not repriced.
        sample = [cells[-1 - index * len(cells) // options.separate] for index in range(options.separate)]
        times, equal = [], 0
        for cell in sample:
            alone, swept = scratch / cell["folder"], scratch / "sweep" / cell["folder"]
            times.append(timed("run", *flags(cell["settings"]), "--out", alone))
            equal += all(
                (alone / file).read_bytes() == (swept / file).read_bytes() for file in COMPARED_FILES
            )

    separate_s, separate_cpu_s = (sum(part) * len(cells) / len(sample) for part in zip(*times, strict=True))
    print(f"{len(cells)} separate runs, {len(sample)} timed: {separate_s:.1f} s, {separate_cpu_s:.1f} CPU-s")
    print(f"Equal to the sweep's cell, byte for byte: {equal} of {len(sample)}")
    print(f"Sweep / separate: {sweep_s / separate_s:.3f} in time, {sweep_cpu_s / separate_cpu_s:.3f} in CPU")
    if trainings != 1 or equal < len(sample) or sweep_s >= MAX_SHARE * separate_s:
        sys.exit(f"Missed: one training, equal cells, and less than {MAX_SHARE:g} of the time.")


if __name__ == "__main__":
    main()
