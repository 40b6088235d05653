"""The torch example and SecAgg+ under Flower's own `flwr run`."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from strategies import Fleet
from tests.loopback import ROOT, run_isolated

# The two convolutions and the dense layer. The first needs no gradient of its input.
LAYER_FLOPS = (2 * 8 * 24 * 24 * 25, 2 * 16 * 8 * 8 * 8 * 25, 2 * 256 * 10)
STEP_FLOPS = 3 * sum(LAYER_FLOPS) - LAYER_FLOPS[0]
MODEL_BITS = 32 * (8 * 26 + 16 * 201 + 10 * 257)


@pytest.mark.runtime
def test_hidden_epochs_and_masked_uploads_are_booked_as_they_ran(tmp_path):
    app = shutil.copytree(ROOT / "examples" / "torch-cnn", tmp_path / "app")
    shutil.copy(Path(__file__).with_name("trial_app.py"), app / "cnn")
    project = (app / "pyproject.toml").read_text()
    for side in ("server", "client"):
        project = project.replace(f"cnn.{side}_app:app", f"cnn.trial_app:{side}")
    (app / "pyproject.toml").write_text(project)
    command = ["flwr", "run", app, "--stream", "--run-config", f"rounds=2 ledger-dir='{tmp_path}'"]
    command += ["--federation-config", "num-supernodes=3 client-resources-num-cpus=2"]
    output = run_isolated(command, tmp_path / "flower", cwd=tmp_path).stdout
    assert (tmp_path / "seen.json").exists(), output
    seen = json.loads((tmp_path / "seen.json").read_text())

    rows = pd.read_csv(tmp_path / "ledger.csv")
    assert list(zip(rows.status, rows.work_source, strict=True)) == [("ok", "counted")] * 6
    assert list(rows.samples) == [5, 8, 10] * 2 and set(rows.payload_bits) == {MODEL_BITS}
    flops = 31_360 * rows.cycles / Fleet.random(3).cycles_per_sample[rows.device]
    assert list(flops) == pytest.approx([3 * images * STEP_FLOPS for images in (100, 150, 200)] * 2)
    # These are hashes of the models that were sent in the two rounds.
    unwrapped, wrapped = seen["models"][:2], seen["models"][2:]
    assert wrapped == unwrapped and wrapped[0] != wrapped[1]

    secure = pd.read_csv(tmp_path / "secure.csv")
    assert list(secure.status) == ["ok"] * 3
    assert list(secure.payload_bits / 8) == pytest.approx(seen["secure_bytes"], rel=0.05)
