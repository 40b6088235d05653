"""Run every method of the experiments on one random cell."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from allocator import Allocation, InfeasibleError, Problem
from allocator._internal import _cost
from fl_sim._reproduce._experiments import OPTIMAL, ZHOU, Experiment
from fl_sim._reproduce._setting import Setting
from fl_sim._reproduce._starts import solve_named

Row = dict[str, Any]
MEASURES = ("energy_j", "time_s", "upload_percent", "excess_percent")


def cell_seed(seed: int, draw: int) -> int:
    """The seed of `Fleet.random`, and of the random methods, in one draw."""
    return int(np.random.SeedSequence([seed, draw]).generate_state(1)[0])


def measure_draw(experiments: Sequence[Experiment], seed: int, draw: int) -> list[list[Row]]:
    """Each experiment's rows: one for each curve and value. Energy and time are the whole training's."""
    cell = cell_seed(seed, draw)

    @cache
    def problem_of(setting: Setting) -> Problem:
        return setting.problem(cell)

    @cache
    def solved(setting: Setting, method: str) -> Allocation | None:
        try:
            return solve_named(problem_of(setting), method, cell)
        except InfeasibleError:
            return None

    def row(method: str, settings: Row) -> Row:
        iteration = settings.pop("iteration", None)
        setting = Setting(**settings)
        found, best = solved(setting, method), solved(setting, OPTIMAL)
        if found is None or best is None:
            return {"feasible": False, "stalled": False, **dict.fromkeys(MEASURES, math.nan)}
        stalled = method.startswith(ZHOU) and found.history is not None and found.history["stalled"].any()
        if iteration is None:
            measures = _totals(problem_of(setting), setting.rounds, found, best)
        else:
            measures = _progress(found, best, iteration)
        return {"feasible": True, "stalled": bool(stalled), **measures}

    return [
        [
            {"group": curve.group, "method": curve.method, each.variable: value, "draw": draw}
            | row(curve.method, {**each.settings, **curve.settings, each.variable: value})
            for curve in each.curves
            for value in each.values
        ]
        for each in experiments
    ]


def _totals(problem: Problem, rounds: int, found: Allocation, best: Allocation) -> Row:
    compute_j = _cost.compute_energy_j(problem.kappa, problem.cycles, found.frequency_hz).sum()
    return {
        "energy_j": rounds * found.energy_j,
        "time_s": rounds * found.time_s,
        "upload_percent": 100.0 * (1.0 - compute_j / found.energy_j),
        "excess_percent": _excess_percent(found.objective, best),
    }


def _progress(found: Allocation, best: Allocation, iteration: int) -> Row:
    """Where the two algorithms stand at an iteration. One that has stopped keeps its last value."""
    if found is best:
        return {"residual": math.nan, "excess_percent": 0.0}
    assert found.history is not None
    residuals = found.history["inner_residual"][found.history["inner_iteration"] == 1]
    return {
        "residual": residuals[: iteration + 1][-1],
        "excess_percent": _excess_percent(found.history["objective"][: iteration + 1][-1], best),
    }


def _excess_percent(objective: float, best: Allocation) -> float:
    return 100.0 * (objective / best.objective - 1.0)
