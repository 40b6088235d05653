"""Time the optimal allocator against CVXPY, against itself as the fleet grows, and on its first call.

Each is measured on the paper's model and on real devices.

python benchmarks/solver.py [--cpu-time]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from allocator import Allocation, Problem, solve
from allocator._model import _cost, _paper
from allocator._model._cpu_levels import CpuLevels

Clock = Callable[[], float]
Cell = Callable[[int, int], dict[str, Any]]
AGREEMENT = 1e-6

FIRST_CALL = """
import time
start = time.{clock}()
from allocator import Problem, solve
solve(Problem(gain=1e-10, cycles=1e8, payload_bits=28100, base_w={base_w}))
print(time.{clock}() - start)
"""
PEAK_MEMORY = """
import resource, sys
from solver import build_and_solve, {cell}
build_and_solve({cell}(1_000_000, 0), "optimal")
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def paper_cell(devices: int, seed: int) -> dict[str, Any]:
    """The paper's cell, with its 400 kHz of band for each device."""
    rng = np.random.default_rng(seed)
    distance_m = _paper.RADIUS_M * np.sqrt(rng.uniform(1e-4, 1.0, devices))
    cycles_per_sample = rng.uniform(*_paper.CYCLES_PER_SAMPLE, devices)
    return {
        "gain": _cost.path_gain(distance_m) * 10.0 ** (rng.normal(0.0, _paper.SHADOWING_DB, devices) / 10.0),
        "cycles": _cost.round_cycles(_paper.LOCAL_ITERATIONS, cycles_per_sample, _paper.SAMPLES),
        "payload_bits": _paper.PAYLOAD_BITS,
        "bandwidth_hz": _paper.BANDWIDTH_HZ * devices / _paper.DEVICES,
    }


def real_cell(devices: int, seed: int) -> dict[str, Any]:
    """The same cell with invented phones: seven shared tables of 16 levels, a modem and a capped rate."""
    rng = np.random.default_rng([seed, 1])
    tables = []
    for _ in range(7):
        share = np.linspace(0.15, 1.0, 16)
        power_w = (
            rng.uniform(0.8, 3.0) * (0.04 + 0.3 * share + 0.66 * share**3) * rng.lognormal(0.0, 0.03, 16)
        )
        tables.append(np.column_stack([rng.uniform(1.8e9, 3e9) * share, power_w]))
    return paper_cell(devices, seed) | {
        "payload_bits": 251_200.0,
        "p_max_w": 0.2,
        "cpu_levels": CpuLevels.shared(tables, rng.integers(len(tables), size=devices)),
        "radio_circuit_w": 0.5,
        "amplifier_efficiency": 0.25,
        "base_w": 0.05,
        "rate_efficiency": 0.6,
        "max_bits_per_hz": 4.4,
    }


def build_and_solve(cell: dict[str, Any], method: str) -> Allocation:
    return solve(Problem(**cell), method)


def seconds_a_solve(cell: dict[str, Any], method: str, clock: Clock) -> float:
    """The best of three batches, each of at least 30 ms. The caller has warmed the method up."""
    best_s = np.inf
    for _ in range(3):
        start, calls = clock(), 0
        while (elapsed_s := clock() - start) < 0.03:
            build_and_solve(cell, method)
            calls += 1
        best_s = min(best_s, elapsed_s / calls)
    return best_s


def against_cvxpy(cell_of: Cell, clock: Clock) -> None:
    print("Against cvxpy, warm, building the Problem included (median of 7 cells)")
    for devices in (50, 500):
        cells = [cell_of(devices, seed) for seed in range(7)]
        difference = max(
            abs(build_and_solve(cell, "cvxpy").objective / build_and_solve(cell, "optimal").objective - 1.0)
            for cell in cells
        )
        if not difference <= AGREEMENT:
            raise SystemExit(f"The objectives differ by {difference:.1e} at {devices} devices.")
        times_s = [
            [seconds_a_solve(cell, method, clock) for method in ("optimal", "cvxpy")] for cell in cells
        ]
        ours_s, theirs_s = np.median(times_s, axis=0)
        ratios = [theirs / ours for ours, theirs in times_s]
        print(
            f"  {devices:>9,} devices: optimal {ours_s * 1e6:.0f} us, cvxpy {theirs_s * 1e3:.1f} ms, "
            f"ratio {median(ratios):,.0f}x (least {min(ratios):,.0f}x), objectives within {difference:.0e}"
        )


def scaling(cell_of: Cell, clock: Clock) -> None:
    print("As the fleet grows (median of 3 cells)")
    device_s = []
    for devices in (1_000, 10_000, 100_000, 1_000_000):
        cells = [cell_of(devices, seed) for seed in range(3)]
        gap = max(build_and_solve(cell, "optimal").gap for cell in cells)
        if not gap <= AGREEMENT:
            raise SystemExit(f"The gap is {gap:.1e} at {devices} devices.")
        device_s.append(median(seconds_a_solve(cell, "optimal", clock) for cell in cells) / devices)
        print(f"  {devices:>9,} devices: {device_s[-1] * 1e9:.0f} ns per device, gap {gap:.0e}")
    print(f"  slowest to fastest time per device: {max(device_s) / min(device_s):.2f}x")


def first_call(cell_of: Cell, clock: Clock) -> None:
    script = FIRST_CALL.format(clock=clock.__name__, base_w=cell_of(1, 0).get("base_w", 0.0))
    with tempfile.TemporaryDirectory() as cache:
        cold_s, cached_s = (in_new_process(script, NUMBA_CACHE_DIR=cache) for _ in range(2))
    print(f"First call, imports included: {cold_s:.1f} s to compile, {cached_s:.2f} s from the cache")


def in_new_process(script: str, **environment: str) -> float:
    command = [sys.executable, "-c", script]
    return float(subprocess.check_output(command, cwd=Path(__file__).parent, env=os.environ | environment))


def main(cpu_time: bool = False) -> None:
    clock = time.process_time if cpu_time else time.perf_counter
    models = {"The paper's model": paper_cell, "Real devices": real_cell}
    # Measured early, because a new process inherits its parent's peak.
    peaks = [in_new_process(PEAK_MEMORY.format(cell=cell_of.__name__)) for cell_of in models.values()]
    for (model, cell_of), peak_bytes in zip(models.items(), peaks, strict=True):
        print(f"== {model}")
        first_call(cell_of, clock)
        print(f"Peak memory of a process that solves 1,000,000 devices: {peak_bytes / 1e6:.0f} MB")
        against_cvxpy(cell_of, clock)
        scaling(cell_of, clock)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time the optimal allocator.")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    main(**vars(parser.parse_args()))
