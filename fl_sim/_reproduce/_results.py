"""An experiment's draws, and their means with 95% intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from allocator._internal import Floats
from fl_sim._base._intervals import half_width
from fl_sim._reproduce._experiments import ALL, Experiment
from fl_sim._reproduce._measure import MEASURES, Row


@dataclass(frozen=True)
class Results:
    """`table` has a row for each curve, value and draw.

    A draw is `averaged` only if every method of its group is feasible on it at every value. Otherwise a
    method would look better for failing on the hard draws, and so would a tighter setting.
    """

    experiment: Experiment
    table: pd.DataFrame

    @classmethod
    def from_rows(cls, experiment: Experiment, rows: Sequence[Row]) -> "Results":
        table = pd.DataFrame(rows)
        table.insert(5, "averaged", table.groupby(["group", "draw"])["feasible"].transform("all"))
        return cls(experiment, table)

    def draws(self, measure: str, group: str = ALL, method: str | None = None) -> Floats:
        """One curve, by default the algorithm's, with one row per value and one column per draw.

        Draws that are not averaged are NaN.
        """
        method = method or self.experiment.algorithm
        curve = self.table[(self.table["group"] == group) & (self.table["method"] == method)]
        curve = curve.sort_values([self.experiment.variable, "draw"])
        found = np.array(curve[measure].where(curve["averaged"]), dtype=float)
        return found.reshape(len(self.experiment.values), -1)

    def position(self, value: float) -> int:
        """The row of `draws` that belongs to a value."""
        return list(self.experiment.values).index(value)

    def summary(self) -> pd.DataFrame:
        """A row for each curve and value: the counts of draws, and each measure's mean and interval."""
        measures = [name for name in (*MEASURES, "residual") if name in self.table]
        table = self.table.assign(
            infeasible=~self.table["feasible"],
            **{name: self.table[name].where(self.table["averaged"]) for name in measures},
        )
        points = table.groupby(["group", "method", self.experiment.variable], sort=False)
        summary = points.agg(
            draws=("draw", "size"),
            infeasible_draws=("infeasible", "sum"),
            averaged_draws=("averaged", "sum"),
            stalled_draws=("stalled", "sum"),
        )
        for name in measures:
            summary[name] = points[name].mean()
            margin = half_width(points[name].std(), points[name].count())
            summary[f"{name}_low"], summary[f"{name}_high"] = summary[name] - margin, summary[name] + margin
        summary["excess_percent_median"] = points["excess_percent"].median()
        return summary.reset_index()
