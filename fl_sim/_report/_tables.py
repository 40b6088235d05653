"""The tables that a run's page and a comparison share."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from fl_sim._analysis._metric import Metric
from fl_sim._report._content import Table
from fl_sim._report._wording import COST_TITLES, lower_bound, with_interval
from fl_sim._store._runs import Run


def cost_caption(costs: pd.DataFrame, metric: Metric, target: float, hold_rounds: int) -> str:
    caption = f"The cost up to {last_round(hold_rounds)} {metric.reaching} {metric.target_phrase(target)}."
    if (costs["runs"] > 1).any():
        caption += " Mean over seeds ± half of Student's 95% interval."
    if (costs["reached"] < costs["runs"]).any():
        caption += " > marks a lower bound, in which a run that never got there counts for all that it spent."
    return caption


def last_round(hold_rounds: int) -> str:
    """The last round that a target's cost includes."""
    return "the first round" if hold_rounds == 1 else f"the end of the first {hold_rounds:,} rounds in a row"


def touch_caption(hold_rounds: int) -> str:
    first = " The first touch is the first round at the target." if hold_rounds > 1 else ""
    return f"{first} A run has lost the target if it fell short again after its first touch."


def touch_cells(row: Mapping[str, Any]) -> dict[str, str]:
    """What stands beside the cost in a row of `cost_to_accuracy`, by heading."""
    cells = {}
    if "touched" in row:
        first = {
            name.removeprefix("first_"): value for name, value in row.items() if name.startswith("first_")
        }
        energy, time, _ = cost_cells(first | {"runs": row["runs"], "reached": row["touched"]})
        cells = {
            "Touched": _share(row["touched"], row["runs"]),
            "First touch (J)": energy,
            "First touch (s)": time,
        }
    return cells | {"Lost": _share(row["lost"], row["runs"])}


def _share(count: int, runs: int) -> str:
    return f"{count} of {runs}" if runs > 1 else "yes" if count else "no"


def cost_cells(row: Mapping[str, Any]) -> list[str]:
    """The energy, time and rounds in a row of `cost_to_accuracy`."""
    cells = []
    for cost in COST_TITLES:
        is_count = cost == "rounds" and row["runs"] == 1
        if row["reached"] < row["runs"]:
            bound = row[f"{cost}_at_least"]
            cells.append(f"> {bound:,.0f}" if is_count and bound else lower_bound(bound))
        else:
            cells.append(f"{row[cost]:,.0f}" if is_count else with_interval(row[cost], row[f"{cost}_ci95"]))
    return cells


def data_table(runs: Sequence[Run]) -> Table:
    keys = ("name", "train_samples", "test_samples", "checksum")
    used = Counter(tuple(run.summary["data"][key] for key in keys) for run in runs)
    exact: list[Any] = [(*data, count) for data, count in used.items()]
    return Table(
        "data",
        "The data used. Training samples are summed over the devices. The checksum covers the whole set.",
        ("Data", "Training samples", "Test samples", "Checksum", "Runs"),
        "lrrlr",
        [(name, f"{train:,}", f"{test:,}", crc, f"{count:,}") for name, train, test, crc, count in exact],
        pd.DataFrame(exact, columns=[*keys, "runs"]),
    )


def text_table(name: str, caption: str, header: Sequence[str], align: str, rows: Sequence[Any]) -> Table:
    """A table with nothing to round."""
    exact = pd.DataFrame(rows, columns=[title.lower() for title in header])
    return Table(name, caption, header, align, rows, exact)
