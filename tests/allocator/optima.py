"""Problems with known optima, found by nested bisection. An unmeetable deadline has none.

Those on real devices come with the best allocation that a conic solver found.
"""

import json
from pathlib import Path

import pytest

from allocator import Problem

_CASES = [json.loads(line) for line in Path(__file__).with_name("optima.jsonl").read_text().splitlines()]

FEASIBLE = [
    pytest.param(Problem(**case["problem"]), case["optimum"], id=case["name"])
    for case in _CASES
    if case["optimum"]
]
INFEASIBLE = [
    pytest.param(Problem(**case["problem"]), id=case["name"]) for case in _CASES if not case["optimum"]
]
REAL = [
    pytest.param(Problem(**case["problem"]), case["best_known"], id=case["name"])
    for case in map(json.loads, Path(__file__).with_name("real_optima.jsonl").read_text().splitlines())
]
