"""What loads when, and how compiled code is cached. Each test runs its own copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import allocator

PACKAGE = Path(allocator.__file__).parent
LEAST_BANDWIDTH = """
from allocator import Problem
from allocator._exact._admission import least_bandwidth_hz, _least_bandwidth_hz
print(least_bandwidth_hz(Problem(gain=1e-10, cycles=1e8, payload_bits=1e5), 1.0)[0])
print(len(_least_bandwidth_hz.stats.cache_hits))
"""


@pytest.fixture
def install(tmp_path):
    return shutil.copytree(PACKAGE, tmp_path / "allocator", ignore=shutil.ignore_patterns("__pycache__"))


def run(install, script):
    # Nobody, not even root, can make a folder inside a file.
    nowhere = str(install / "__init__.py" / "home")
    environment = os.environ | {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, cwd=install.parent, env=environment, text=True).split()


def test_building_a_problem_loads_no_solver(install):
    script = """
import sys, allocator, allocator._model._cost
allocator.solve(allocator.Problem(gain=1e-10, cycles=1e8, payload_bits=1e5), "full-speed")
print(*sys.modules)
"""
    assert not {"numba", "cvxpy", "scipy"} & set(run(install, script))


def test_works_with_nowhere_to_cache(install):
    (install / "_exact" / "__pycache__").touch()
    assert 1e3 < float(run(install, LEAST_BANDWIDTH)[0]) < 1e4
    assert not list(install.parent.rglob("*.nbi"))


def test_only_a_process_that_compiles_says_so(install):
    script = f"import sys; sys.stderr = sys.stdout{LEAST_BANDWIDTH}"
    assert [run(install, script).count("Compiling") for _ in range(2)] == [1, 0]


def test_the_cache_is_used_until_another_file_changes(install):
    first_hz, _ = run(install, LEAST_BANDWIDTH)
    assert run(install, LEAST_BANDWIDTH) == [first_hz, "1"]
    cost = install / "_model" / "_cost.py"
    cost.write_text(cost.read_text().replace("math.log(2.0)", "math.log(4.0)"))
    assert float(run(install, LEAST_BANDWIDTH)[0]) > 2 * float(first_hz)
