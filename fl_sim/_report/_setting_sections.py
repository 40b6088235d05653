"""A section for each numeric setting that a comparison varies: the results against that setting."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from fl_sim._analysis._cost_to_accuracy import group_costs
from fl_sim._analysis._groups import Group, setting_text
from fl_sim._analysis._metric import Metric
from fl_sim._analysis._totals import group_totals
from fl_sim._base._folders import slug
from fl_sim._report._charts._cost_charts import cost_title, target_name
from fl_sim._report._charts._series import Series, numeric_axes
from fl_sim._report._charts._setting_charts import Quantity, setting_charts
from fl_sim._report._content import Section, Table
from fl_sim._report._tables import cost_caption, cost_cells
from fl_sim._report._wording import COST_TITLES, MISSING, with_interval

_DRAWN_COSTS = {"energy_j": "energy", "time_s": "time"}


def setting_sections(
    groups: Sequence[Group], targets: Sequence[float], hold_rounds: int, derived: Sequence[str]
) -> list[Section]:
    """`groups` share their metric. `derived` are the settings that differ although nobody varied them."""
    axes, metric = numeric_axes(groups), groups[0].metric
    if not axes:
        return []
    totals = group_totals(groups).set_index("label")
    costs = {
        target: group_costs(groups, [target], hold_rounds).set_index("label") for target in reversed(targets)
    }
    quantities = _quantities(totals, costs, metric, hold_rounds)
    sections = []
    for index, (key, lines) in enumerate(axes.items()):
        # Options are named by users, so two keys can have one slug.
        is_clash = any(slug(other).lower() == slug(key).lower() for other in list(axes)[:index])
        suffix = f"by-{slug(key)}" + (f"-{index + 1}" if is_clash else "")
        along = [
            other
            for other in derived
            if other != key and any(len({g.settings[other] for g in line.groups}) > 1 for line in lines)
        ]
        note = f" Along each line, {' and '.join(along)} changes too." if along else ""
        charts = setting_charts(
            key, lines, [other for other in axes if other != key], quantities, suffix, note
        )
        tables = [_totals_table(f"totals-{suffix}", key, lines, totals, metric)]
        for target, rows in costs.items():
            name = f"cost-{target_name(target, metric)}-{suffix}"
            caption = cost_caption(rows, metric, target, hold_rounds)
            tables.append(_cost_table(name, caption, key, lines, rows))
        sections.append(Section(f"Against {key}", charts, tables))
    return sections


def _quantities(
    totals: pd.DataFrame, costs: Mapping[float, pd.DataFrame], metric: Metric, hold_rounds: int
) -> list[Quantity]:
    quantities = [
        Quantity(
            word,
            f"The {word} of the whole run",
            COST_TITLES[cost],
            totals,
            cost,
        )
        for cost, word in _DRAWN_COSTS.items()
    ]
    about = f"Test {metric.name} after the last round"
    quantities.append(Quantity("accuracy", about, metric.axis_title, totals, "accuracy", metric))
    return quantities + [
        Quantity(
            f"{word}-{target_name(target, metric)}",
            f"The {word} to {metric.goal_phrase(target, hold_rounds)}",
            cost_title(cost, metric.goal(target, hold_rounds)),
            rows,
            cost,
        )
        for target, rows in costs.items()
        for cost, word in _DRAWN_COSTS.items()
    ]


def _points(key: str, lines: Sequence[Series], rows: pd.DataFrame) -> tuple[pd.DataFrame, list[Any]]:
    """`rows` line by line, and each one's first two cells."""
    points = [(line.label, group) for line in lines for group in line.groups]
    column = "max_rounds" if key == "rounds" else key
    exact = rows.loc[[group.label for _, group in points]].drop(columns=column, errors="ignore").reset_index()
    exact.insert(0, "line", [label for label, _ in points])
    exact.insert(1, column, pd.Series([group.settings[key] for _, group in points], dtype=object))
    return exact, [(label, setting_text(group.settings[key])) for label, group in points]


def _totals_table(
    name: str, key: str, lines: Sequence[Series], totals: pd.DataFrame, metric: Metric
) -> Table:
    exact, starts = _points(key, lines, totals)
    caption = "Each group at the end of its runs."
    if (exact["runs"] > 1).any():
        caption += " Mean over seeds ± half of Student's 95% interval."
    factor = 1 if metric.is_own else 100
    rows = [
        (
            *start,
            f"{row['finished']} of {row['runs']}",
            *(with_interval(row[cost], row[f"{cost}_ci95"]) for cost in _DRAWN_COSTS),
            MISSING if math.isnan(row["rounds"]) else f"{row['rounds']:,.1f}".removesuffix(".0"),
            with_interval(factor * row["accuracy"], factor * row["accuracy_ci95"]),
        )
        for start, row in zip(starts, exact.to_dict("records"), strict=True)
    ]
    header = ("Line", key, "Finished", *COST_TITLES.values(), metric.axis_title)
    return Table(name, caption, header, "lrrrrrr", rows, exact)


def _cost_table(name: str, caption: str, key: str, lines: Sequence[Series], costs: pd.DataFrame) -> Table:
    exact, starts = _points(key, lines, costs)
    rows = [
        (*start, f"{row['reached']} of {row['runs']}", *cost_cells(row))
        for start, row in zip(starts, exact.to_dict("records"), strict=True)
    ]
    return Table(name, caption, ("Line", key, "Reached", *COST_TITLES.values()), "lrrrrr", rows, exact)
