"""The code of the tutorial, and of the page on users' own parts, runs as it is printed."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.fl_sim.training import SMALL, summary, table, train
from tests.loopback import ROOT


def blocks(page):
    return re.findall(
        r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.mark.runtime
def test_the_tutorial_leads_to_its_figure(tmp_path):
    for language, text in blocks("tutorial.md"):
        if language != "sh":
            (tmp_path / text.split()[1]).write_text(text)
            continue
        program, *arguments = shlex.split(text)
        arguments += ["--set", "seed=0"] * ("sweep" in arguments)  # one seed, to save time
        command = [sys.executable, *(["-m", "fl_sim"] if program == "fl-sim" else []), *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert "strong and rested" in done.stdout and "price-aware" in done.stdout
    (figure,) = re.findall(r"`(runs/rules/figures/\S+png)`", (ROOT / "docs/tutorial.md").read_text())
    assert (tmp_path / figure).stat().st_size > 10_000


def test_the_examples_of_own_parts_learn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    code = [
        text for language, text in blocks("own-parts.md") if language == "python" and "fl_sim" not in text
    ]
    (tmp_path / "from_the_manual.py").write_text("\n".join(code))
    own = {"train.function": "from_the_manual:clipped", "compression.name": "from_the_manual:HalfPrecision"}
    aggregation = next(text for _, text in blocks("own-parts.md") if "QFedAvg" in text)
    (config := tmp_path / "q.toml").write_text(aggregation)
    folder = train(tmp_path / "run", SMALL | own, config=config)
    assert set(table(folder, "devices").payload_bits) == {16 * 7850}
    assert summary(folder)["accuracy"] > 0.5
