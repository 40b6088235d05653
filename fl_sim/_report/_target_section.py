"""What a comparison says of one target: its cost, its first touch, and the differences seed by seed."""

from collections.abc import Mapping, Sequence
from typing import Any

from fl_sim._analysis._cost_to_accuracy import group_costs, run_crossing
from fl_sim._analysis._groups import Group
from fl_sim._analysis._paired import paired_differences
from fl_sim._report._charts._cost_charts import cost_charts, on_frontier, pareto_chart, target_name
from fl_sim._report._content import Section, Table
from fl_sim._report._tables import cost_caption, cost_cells, touch_caption, touch_cells
from fl_sim._report._wording import COST_TITLES, counted, listed, number, with_interval


def target_section(groups: Sequence[Group], target: float, hold_rounds: int) -> Section:
    exact, metric = group_costs(groups, [target], hold_rounds), groups[0].metric
    exact["pareto"] = on_frontier(exact)
    costs = exact.set_index("label")
    charts = cost_charts(groups, costs, target, hold_rounds)
    if exact["pareto"].any() and len(groups) > 1:
        charts.insert(0, pareto_chart(groups, costs, target, hold_rounds))
    records = exact.to_dict("records")
    touches = [touch_cells(row) for row in records]
    rows = [
        (
            row["label"],
            f"{row['reached']} of {row['runs']}",
            *cost_cells(row),
            *touch.values(),
            "yes" if row["pareto"] else "",
        )
        for row, touch in zip(records, touches, strict=True)
    ]
    header = ("Group", "Held" if hold_rounds > 1 else "Reached", *COST_TITLES.values(), *touches[0], "Pareto")
    table = Table(
        f"cost-{target_name(target, metric)}",
        cost_caption(exact, metric, target, hold_rounds) + touch_caption(hold_rounds),
        header,
        f"l{'r' * (len(header) - 2)}l",
        rows,
        exact,
    )
    tables = [table, *_paired_tables(groups, target, hold_rounds)]
    return Section(f"Cost to {metric.goal(target, hold_rounds)}", charts, tables)


def target_warnings(groups: Sequence[Group], targets: Sequence[float], hold_rounds: int) -> list[str]:
    """For targets that runs touched and did not keep, or were stopped before they could hold."""
    warnings = []
    for target in reversed(targets):
        lost, cut_short = [], []
        for group in groups:
            crossings = [run_crossing(run, target, hold_rounds) for run in group.runs]
            if count := sum(each.ends_short for each in crossings):
                lost.append(f"{group.label} ({count} of {counted(len(crossings), 'run')})")
            if any(each.touched and not each.held and not each.ends_short for each in crossings):
                cut_short.append(group.label)
        phrase = groups[0].metric.target_phrase(target)
        if lost:
            warnings.append(
                f"Touched and lost: these reached {phrase}, but ended short of it: {listed(lost)}."
            )
        if cut_short:
            warnings.append(
                f"These had {phrase} when a run ended, but had not yet held it for {hold_rounds:,} rounds: "
                f"{listed(cut_short)}. Raise rounds or stop.hold-rounds to see whether it holds."
            )
    return warnings


def _paired_tables(groups: Sequence[Group], target: float, hold_rounds: int) -> list[Table]:
    exact, metric = paired_differences(groups, target, hold_rounds), groups[0].metric
    if exact.empty:
        return []
    caption = (
        f"Paired differences in the cost to {metric.goal_phrase(target, hold_rounds)}: the group less the "
        "one that it is set against, on the seeds that both have. Mean ± half of Student's 95% interval. "
        "A ratio is that of the means. A pair is left out if one of its runs never got there."
    )
    header = ["Group", "Against"]
    for word, unit in (("Energy", "J"), ("Time", "s")):
        header += [f"{word} difference ({unit})", f"{word} ratio", f"Seeds with less {word.lower()}"]
    rows = [
        (row["label"], row["against"], *_paired_cells(row, "energy_j"), *_paired_cells(row, "time_s"))
        for row in exact.to_dict("records")
    ]
    return [Table(f"paired-{target_name(target, metric)}", caption, header, "llrrrrrr", rows, exact)]


def _paired_cells(row: Mapping[str, Any], cost: str) -> list[str]:
    return [
        with_interval(row[f"{cost}_difference"], row[f"{cost}_difference_ci95"]),
        number(row[f"{cost}_ratio"]),
        f"{row[f'{cost}_lower']} of {row['seeds']}",
    ]
