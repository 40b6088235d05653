"""Measure the figures of docs/performance.md. Run it from the repository's root, on an idle machine."""

import argparse
import subprocess
import sys
from pathlib import Path


def _script(name: str, *arguments: object) -> None:
    subprocess.run([sys.executable, Path(__file__).parent / name, *map(str, arguments)], check=True)


def main() -> None:
    parts = (
        "solver",
        "start-up",
        "scale",
        "logistic",
        "networks",
        "own-models",
        "counting",
        "cluster",
        "study",
    )
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data_dir", type=Path, help="a folder with MNIST's four IDX files")
    parser.add_argument("--pfl-python", help="the Python of an environment that has pfl and torch")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    data_dir, only = arguments.data_dir.resolve(), arguments.only
    sys.stdout.reconfigure(line_buffering=True)
    # Memory is measured before torch is loaded here, since a new process inherits its parent's peak.
    if "solver" in only:
        _script("solver.py")
    if "start-up" in only:
        _script("start_up.py")
    if "scale" in only:
        from benchmarks import scale

        scale.main(data_dir)
    from benchmarks import ray_cluster, rounds

    if "logistic" in only:
        rounds.logistic(data_dir, arguments.pfl_python)
    if "networks" in only:
        rounds.networks(data_dir, rounds.NETWORKS)
    if "own-models" in only:
        rounds.networks(data_dir, rounds.USERS_MODELS)
    if "counting" in only:
        _script("counting.py")
    if "cluster" in only:
        ray_cluster.main()
    if "study" in only:
        _script("study.py", data_dir)


main()
