"""Compare our methods with a solved instance of the problem of Yang et al. (IEEE TWC 2021).

python benchmarks/yang2021.py INSTANCE.json

The file has each device's linear `gain`, the powers `sweep_p_max_dbm`, and the least energy at each of them,
`sweep_total_energy_j`. docs/paper.md says where the instance comes from.
"""

import argparse
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from allocator import InfeasibleError, Problem, solve
from allocator._internal import dbm_to_w

# A local accuracy eta takes CYCLES log2(1 / eta) cycles per round, and ROUNDS / (1 - eta) rounds.
CYCLES = 4e8
ROUNDS = 160
COMPLETION_S = 100.0
PAYLOAD_BITS = 28.1e3
SCHEMES = {
    "yang2021 from B/2N": {"method": "yang2021", "start": "half-band"},
    "zhou2022 from B/2N": {"method": "zhou2022", "start": "half-band"},
    "yang2021 from B/N": {"method": "yang2021", "start": "full-band"},
    "zhou2022 from B/N": {"method": "zhou2022", "start": "full-band"},
}


def total_energy_j(gain: Sequence[float], p_max_dbm: float, eta: float, **options: Any) -> float:
    """The whole training's energy, or infinity if the method misses the deadline."""
    rounds = ROUNDS / (1.0 - eta)
    problem = Problem(
        gain=gain,
        cycles=CYCLES * math.log2(1.0 / eta),
        payload_bits=PAYLOAD_BITS,
        p_min_w=0.0,
        p_max_w=dbm_to_w(p_max_dbm),
        energy_weight=1.0,
        deadline_s=COMPLETION_S / rounds,
    )
    try:
        return rounds * solve(problem, **options).energy_j
    except InfeasibleError:
        return math.inf


def best_eta(energy_j: Callable[[float], float]) -> float:
    """A grid comes first, since the deadline cannot be met near either end."""
    step = 0.01
    near = min(np.arange(2, 99) * step, key=energy_j)
    return float(minimize_scalar(energy_j, bounds=(near - step, near + step), options={"xatol": 1e-8}).x)


def table_row(gain: Sequence[float], p_max_dbm: float, solved_j: float) -> list[str]:
    def excess_percent(eta: float, **options: Any) -> float:
        return 100.0 * (total_energy_j(gain, p_max_dbm, eta, **options) / solved_j - 1.0)

    eta = best_eta(excess_percent)
    row = [f"{p_max_dbm:g} dBm", f"{solved_j:.2f} J", f"{excess_percent(eta):.6f}"]
    for options in SCHEMES.values():
        scheme = partial(excess_percent, **options)
        row.append(f"{scheme(eta):.2f} ({scheme(best_eta(scheme)):.2f})")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("instance", type=Path)
    path = parser.parse_args().instance
    try:
        instance = json.loads(path.read_text(encoding="utf-8"))
        gain = instance["gain"]
        points = list(zip(instance["sweep_p_max_dbm"], instance["sweep_total_energy_j"], strict=True))
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(
            f"{path} is not an instance ({type(error).__name__}: {error}). See --help for its fields."
        )
    print("Percent above the instance's energy at the optimum's eta (and at the scheme's own best eta).\n")
    header = ["p_max", "Its energy", "optimal", *SCHEMES]
    for row in (header, ["---"] * len(header), *(table_row(gain, *point) for point in points)):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
