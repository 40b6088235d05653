"""The pages' examples of options run as they are written."""

import re

import pytest
from flwr.serverapp.strategy import FedAvg

from tests.loopback import ROOT
from tests.strategies.federation import Federation, initial_model


@pytest.mark.parametrize(("page", "nodes", "cohort"), [("plugin.md", 12, 10), ("plugin-reference.md", 3, 2)])
def test_the_example_with_a_fleet_runs(page, nodes, cohort):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    (code,) = (block for block in blocks if "fleet=" in block)
    names = {"FedAvg": FedAvg}
    exec(code, names)
    names["strategy"].start(Federation(nodes), initial_model(), 2)
    assert list(names["strategy"].ledger.rounds_dataframe().aggregated) == [cohort] * 2
