"""Problems with known optima, found by nested bisection. An unmeetable deadline has none."""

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
