"""The example on Flower's deployment runtime. tests/test_packaging.py runs it in simulation."""

import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.loopback import ROOT, run_isolated
from tests.strategies.federation import statuses


@pytest.mark.runtime
def test_a_supernode_killed_during_the_run_is_booked_as_lost_and_the_rest_go_on(tmp_path):
    script = Path(__file__).with_name("deploy_example.py")
    command = [sys.executable, script, ROOT / "examples" / "numpy-regression", tmp_path]
    done = run_isolated(command, tmp_path / "flower", cwd=tmp_path, timeout=400)
    logs = done.stdout + "".join(
        f"\n{log.name}:\n{log.read_text()[-3000:]}" for log in tmp_path.glob("*.log")
    )
    assert done.returncode == 0 and "In all:" in (tmp_path / "run.log").read_text(), logs

    rows = pd.read_csv(tmp_path / "ledger.csv")
    assert statuses(rows, 1) == {0: "ok", 1: "ok", 2: "ok"}, logs
    assert statuses(rows, 2) == {0: "ok", 1: "ok", 2: "lost"}, logs
    assert statuses(rows, 3) == {0: "ok", 1: "ok"}, logs

    (lost,) = rows[rows.status == "lost"].itertuples()
    assert "unavailable" in lost.note.lower()
    # It is charged for the work that it reported in round 1, at its own frequency limit.
    assert (lost.samples, lost.local_iterations, lost.payload_bits) == (400, 5, 6400)
    assert lost.frequency_hz <= 1e9
    assert lost.compute_energy_j == pytest.approx(1e-28 * lost.cycles * lost.frequency_hz**2)
    assert list(rows[rows.device == 1].gain) == pytest.approx([10**-10.5] * 3, rel=1e-9, abs=0)
    assert rows[rows.device == 0].train_loss.is_monotonic_decreasing
