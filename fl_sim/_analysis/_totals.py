"""What each group's runs come to at their end."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fl_sim._analysis._groups import Group
from fl_sim._base._intervals import half_width

TOTALS = ("energy_j", "time_s", "rounds", "accuracy")


def group_totals(groups: Sequence[Group]) -> pd.DataFrame:
    """Means over seeds with their `_ci95`, a row per group.

    They are NaN unless every run finished: one that was cut short would make its group look cheap.
    """
    return pd.DataFrame(map(_totals, groups))


def _totals(group: Group) -> dict[str, Any]:
    count = len(group.runs)
    finished = [run.summary for run in group.runs if run.summary["status"] == "finished"]
    row: dict[str, Any] = {"label": group.label, "runs": count, "finished": len(finished)}
    for key in TOTALS:
        values = np.array([s[key] for s in finished] if len(finished) == count else [math.nan], dtype=float)
        row[key] = values.mean()
        row[f"{key}_ci95"] = half_width(values.std(ddof=1), count) if len(values) > 1 else math.nan
    return row | ({"metric": group.metric.name} if group.metric.is_own else {})
