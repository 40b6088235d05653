"""How memory and time grow with the fleet and the rounds."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

COHORT = {
    "data.reuse": True,
    "data.samples-per-device": 60,
    "selection.name": "random",
    "selection.count": 100,
}


def _measure_here(settings: dict) -> None:
    from fl_sim._settings._settings_io import load_settings
    from fl_sim._simulation._runner import continue_run, create_run

    with tempfile.TemporaryDirectory() as scratch:
        run = create_run(load_settings(None, settings | {"out": scratch}))
        ends_s = [time.perf_counter()]
        continue_run(*run, lambda row: ends_s.append(time.perf_counter()))
    first_s, *later_s = (end - start for start, end in pairwise(ends_s))
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(json.dumps([first_s, sum(later_s) / len(later_s), peak_bytes / 1e6]))


def _measure(label: str, data_dir: Path, settings: dict) -> tuple[float, float]:
    """In a process of its own, whose peak memory includes the report."""
    settings = settings | {"data.name": "mnist", "data.dir": str(data_dir), "radio.fading": "rayleigh"}
    output = subprocess.check_output([sys.executable, __file__, json.dumps(settings)])
    first_s, round_s, peak_mb = json.loads(output)
    print(f"  {label}: first round {first_s:.1f} s, then {round_s * 1e3:.1f} ms each, peak {peak_mb:.0f} MB")
    return round_s, peak_mb


def main(data_dir: Path) -> None:
    print("100 devices in each round")
    small, large = (
        _measure(f"fleet of {n:,}", data_dir, COHORT | {"fleet.devices": n, "rounds": 200})
        for n in (10_000, 100_000)
    )
    print(f"  10x the fleet: {large[0] / small[0]:.2f}x the time a round")
    print("50 devices x 500 samples")
    short, long = (_measure(f"{n:,} rounds", data_dir, {"rounds": n}) for n in (400, 4000))
    print(f"  10x the rounds: {10 * long[0] / short[0]:.1f}x the time, {long[1] / short[1]:.2f}x the memory")


if __name__ == "__main__":
    _measure_here(json.loads(sys.argv[1]))
