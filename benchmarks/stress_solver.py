"""Solve many seeded random problems, and check each answer without the allocator's own cost model.

python benchmarks/stress_solver.py [--problems 100000] [--first-seed 0] [--model paper real]
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from allocator import Allocation, InfeasibleError, Problem, solve
from allocator._model._level_table import hull_levels

MAX_GAP = 1e-6
TOLERANCE = 1e-9


def random_problem(seed: int, real: bool = False) -> Problem:
    """A feasible problem, with gains over 12 orders of magnitude, and upload sizes and cycles over 6.

    Many are degenerate: one device, identical devices, fixed power or frequency, no lower limits, an extreme
    weight, or a deadline at the shortest round or barely above it. `real` adds the features of real devices.
    """
    rng = np.random.default_rng(seed)
    count = int(rng.choice([1, 2, 3, 5, 10, 30, 100]))
    identical = rng.random() < 0.05

    def spread(low: float, high: float) -> np.ndarray:
        """Powers of ten, over the whole range or a random part of it."""
        if rng.random() < 0.6:
            low, high = np.sort(rng.uniform(low, high, 2))
        return np.broadcast_to(10.0 ** rng.uniform(low, high, 1 if identical else count), count)

    def lower_limit(upper: np.ndarray) -> np.ndarray:
        """Absent, equal to the upper limit or below it, for all devices alike or by device."""
        kind = rng.integers(4, size=count if rng.random() < 0.4 and not identical else 1)
        return upper * np.select([kind == 0, kind == 1], [0.0, 1.0], spread(-3, 0))

    f_max_hz, p_max_w = spread(8, 10), spread(-3, 0.5)
    weights = [0.0, 1.0, 10.0 ** rng.uniform(-12, -1), 1.0 - 10.0 ** rng.uniform(-12, -1), rng.random()]
    problem = Problem(
        gain=spread(-18, -6),
        cycles=spread(5, 11),
        payload_bits=spread(3, 9),
        f_min_hz=lower_limit(f_max_hz),
        f_max_hz=f_max_hz,
        p_min_w=lower_limit(p_max_w),
        p_max_w=p_max_w,
        kappa=spread(-29, -26),
        device_energy_weight=spread(-2, 2) if rng.random() < 0.5 else 1.0,
        bandwidth_hz=10.0 ** rng.uniform(5, 9),
        energy_weight=rng.choice(weights, p=[0.1, 0.2, 0.15, 0.15, 0.4]),
    )
    if real:
        problem = replace(problem, **real_fields(problem, rng, spread, identical))
    has_best_speed = problem.base_w.any() or (
        (problem.f_min_hz + problem.cpu_static_w).all() and (problem.p_min_w + problem.radio_circuit_w).all()
    )
    if (problem.energy_weight == 1.0 and not has_best_speed) or rng.random() < 0.5:
        shortest_s = solve(replace(problem, energy_weight=0.0)).time_s
        margin = rng.choice(
            [0.0, 10.0 ** rng.uniform(-12, -2), 10.0 ** rng.uniform(-2, 3)], p=[0.05, 0.35, 0.6]
        )
        problem = replace(problem, deadline_s=shortest_s * (1.0 + margin))
    return problem


def real_fields(
    problem: Problem, rng: np.random.Generator, spread: Callable[[float, float], np.ndarray], identical: bool
) -> dict[str, Any]:
    """Each feature of real devices for no device, for all or for some. At least one is there."""
    count = len(problem)

    def owners() -> np.ndarray:
        return np.broadcast_to(rng.random(count if rng.random() < 0.4 and not identical else 1) < 0.6, count)

    tables = [random_table(rng) for _ in range(1 if identical else rng.choice([1, 3, 7]))]
    fields = {
        "cpu_levels": [tables[rng.integers(len(tables))] if owns else None for owns in owners()],
        "cpu_static_w": owners() * spread(-4, 1),
        "radio_circuit_w": owners() * spread(-4, 1),
        "amplifier_efficiency": np.where(owners(), spread(-2, 0), 1.0),
        "base_w": owners() * spread(-5, 0) * (rng.random() < 0.6),
        "rate_efficiency": rng.choice([1.0, rng.uniform(0.1, 1.0)]),
    }
    # Half of the caps lie near what some device would reach, where the corners are.
    snr = rng.choice(problem.gain * problem.p_max_w) * count / (problem.noise_w_per_hz * problem.bandwidth_hz)
    reached = fields["rate_efficiency"] * np.log1p(snr * 10.0 ** rng.uniform(-2, 0.5)) / np.log(2.0)
    fields["max_bits_per_hz"] = rng.choice([None, 10.0 ** rng.uniform(-1, 1.2), reached])
    return fields if replace(problem, **fields)._is_real else fields | {"rate_efficiency": 0.5}


def random_table(rng: np.random.Generator) -> np.ndarray:
    """Unsorted levels on a power law with an offset. Noise puts some off the hull, and some are in line."""
    frequency_hz = 10.0 ** rng.uniform(8, 10) * rng.uniform(0.05, 1.0, rng.choice([1, 2, 3, 6, 20]))
    share = frequency_hz / frequency_hz.max()
    power_w = share ** rng.choice([1.0, rng.uniform(0.7, 3.0)], p=[0.1, 0.9]) + rng.choice(
        [0.0, rng.random()]
    )
    power_w *= 10.0 ** rng.uniform(-2, 1) * rng.lognormal(0.0, rng.choice([0.0, 0.03, 0.3]), len(share))
    return np.column_stack([frequency_hz, power_w])


def j_per_cycle(table: Sequence[Sequence[float]], frequency_hz: float) -> float:
    """The cheapest mix of two levels that averages this frequency. It tries every pair, with no hull."""
    level_hz, level_w = np.array(table, np.longdouble).T
    slow_hz, slow_w = level_hz[level_hz <= frequency_hz, None], level_w[level_hz <= frequency_hz, None]
    fast_hz, fast_w = level_hz[level_hz >= frequency_hz], level_w[level_hz >= frequency_hz]
    apart_s = np.where(fast_hz > slow_hz, 1 / slow_hz - 1 / fast_hz, np.inf)
    fast_share = (1 / slow_hz - 1 / frequency_hz) / apart_s
    return ((1 - fast_share) * slow_w / slow_hz + fast_share * fast_w / fast_hz).min(initial=np.inf)


def costs(
    problem: Problem, frequency_hz: Any, power_w: Any, bandwidth_hz: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each device's energy and time, from the equations and in extended precision."""
    f, p, b = (np.asarray(values, np.longdouble) for values in (frequency_hz, power_w, bandwidth_hz))
    shannon = np.log1p(problem.gain * p / (problem.noise_w_per_hz * b)) / np.log(2.0)
    upload_s = problem.payload_bits / (
        b * np.minimum(problem.rate_efficiency * shannon, problem.max_bits_per_hz or np.inf)
    )
    cycle_j = problem.kappa * f**2
    for n, table in enumerate(problem.cpu_levels or ()):
        if table is not None:
            cycle_j[n] = j_per_cycle(table, f[n])
    time_s = problem.cycles / f + upload_s
    energy_j = problem.cycles * (cycle_j + problem.cpu_static_w / f) + problem.base_w * time_s.max()
    return energy_j + (p / problem.amplifier_efficiency + problem.radio_circuit_w) * upload_s, time_s


def faults(problem: Problem, answer: Allocation) -> list[str]:
    """What is wrong with a certified answer. Each test is written so that NaN fails it."""
    f, p, b = answer.frequency_hz, answer.power_w, answer.bandwidth_hz
    energy_j, time_s = costs(problem, f, p, b)
    round_s = time_s.max()
    w1 = problem.energy_weight
    objective = w1 * (problem.device_energy_weight * energy_j).sum() + (1.0 - w1) * round_s
    reported = np.array([answer.energy_j, answer.time_s, answer.objective])
    checks = {
        "frequency": np.all((f > 0) & (problem.f_min_hz <= f) & (f <= problem.f_max_hz)),
        "power": np.all((p > 0) & (problem.p_min_w <= p) & (p <= problem.p_max_w)),
        "bandwidth": np.all(b > 0) and b.sum() <= problem.bandwidth_hz * (1.0 + TOLERANCE),
        "deadline": round_s <= (problem.deadline_s or np.inf) * (1.0 + TOLERANCE),
        "costs": np.all(abs(reported / [energy_j.sum(), round_s, objective] - 1.0) <= TOLERANCE),
        "gap": -1e-14 <= 1.0 - answer.lower_bound / objective <= MAX_GAP,
        "price": 0.0 < answer.bandwidth_price < np.inf,
    }
    return [name for name, passed in checks.items() if not passed]


def features(problem: Problem, answer: Allocation) -> set[str]:
    """The hard cases of real devices that a solved problem holds."""
    tables = {table for table in problem.cpu_levels or () if table is not None}
    snr = problem.gain * answer.power_w / (problem.noise_w_per_hz * answer.bandwidth_hz)
    of_cap = problem.rate_efficiency * np.log1p(snr) / np.log(2.0) / (problem.max_bits_per_hz or np.inf)
    at_limit = (answer.power_w == problem.p_min_w) | (answer.power_w == problem.p_max_w)
    found = {
        "a single level": any(len(table) == 1 for table in tables),
        "a level off the hull": any(len(hull_levels(table)) < len(table) for table in tables),
        "devices with and without levels": bool(tables) and None in problem.cpu_levels,
        "a binding cap": (of_cap > 1.0 - 1e-9).any(),
        "p_min above the power that reaches the cap": (of_cap > 1.0 + 1e-6).any(),
        "a power limit that just reaches the cap": (at_limit & (abs(of_cap - 1.0) < 1e-9)).any(),
    }
    return {feature for feature, is_there in found.items() if is_there}


def stress(problems: int, first_seed: int, real: bool) -> int:
    """Print each failure and a summary, and give the number of failures."""
    solve(random_problem(first_seed, real))  # compile
    failures, gaps, times_s, seen = 0, [], [], Counter()
    for seed in range(first_seed, first_seed + problems):
        try:
            problem = random_problem(seed, real)
            start = time.process_time()
            answer = solve(problem)
            times_s.append(time.process_time() - start)
            gaps.append(answer.gap)
            found = faults(problem, answer)
            seen.update(features(problem, answer))
        except (InfeasibleError, ValueError) as error:
            found = [repr(error)]
        if found:
            failures += 1
            print(f"seed {seed}: {', '.join(found)}")
    print(f"{problems:,} problems on {'real devices' if real else 'the paper model'}, {failures} failed")
    for feature, count in seen.most_common():
        print(f"  {count:,} with {feature}")
    print(f"gap: median {np.median(gaps):.1e}, largest {np.max(gaps):.1e}")
    print(
        f"CPU time a solve: median {np.median(times_s) * 1e3:.3f} ms, longest {np.max(times_s) * 1e3:.1f} ms"
    )
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Check the optimal allocator on seeded random problems.")
    parser.add_argument("--problems", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--model", nargs="+", choices=("paper", "real"), default=("paper", "real"))
    given = parser.parse_args()
    raise SystemExit(
        sum(stress(given.problems, given.first_seed, model == "real") for model in given.model) > 0
    )
