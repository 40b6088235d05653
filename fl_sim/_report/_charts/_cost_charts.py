"""The cost of one target accuracy, group by group and as a Pareto frontier.

`costs` is always the rows of `cost_to_accuracy` for that target, indexed by label.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fl_sim._analysis._groups import Group, setting_text
from fl_sim._analysis._metric import Metric
from fl_sim._analysis._paired import TIE
from fl_sim._base._plot_style import COLOURS, series_style
from fl_sim._report._charts._drawing import cost_axis, legend_below, pages, wrapped
from fl_sim._report._charts._series import Series, join_groups
from fl_sim._report._content import Chart
from fl_sim._report._wording import COST_TITLES, listed, lower_bound, number

_MAX_ROWS, _MAX_STYLED, _MAX_WITH_BARS = 36, 12, 10
_LABEL_CHARACTERS = 24
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}


def on_frontier(costs: pd.DataFrame) -> pd.Series:
    """Whether a group reached the target, and no other is as good in both means and better in one."""
    points = costs[["energy_j", "time_s"]].to_numpy()
    beaten = [
        ((points <= point * (1 + TIE)).all(axis=1) & (points < point * (1 - TIE)).any(axis=1)).any()
        for point in points
    ]
    return costs["energy_j"].notna() & ~np.array(beaten, dtype=bool)


def target_name(target: float, metric: Metric) -> str:
    """For the name of a file."""
    return metric.target_text(target).removesuffix("%").replace("+", "")


def cost_charts(groups: Sequence[Group], costs: pd.DataFrame, target: float, hold_rounds: int) -> list[Chart]:
    metric = groups[0].metric
    goal = metric.goal(target, hold_rounds)
    caption = f"Energy and time to {metric.goal_phrase(target, hold_rounds)}."
    if costs["energy_j_ci95"].notna().any():
        caption += " Dots are means over seeds, and bars are 95% intervals, which may run off the plot."
    if costs["energy_j"].isna().any():
        caption += " An open triangle is a lower bound, where a run never got there."
    key, lines = join_groups(groups)
    names = {
        group.label: f"{line.label}, {setting_text(group.settings[key])}" if key else line.label
        for line in lines
        for group in line.groups
    }
    return [
        Chart(
            f"cost-{target_name(target, metric)}{suffix}",
            caption,
            partial(_draw_costs, costs, {group.label: names[group.label] for group in some}, key, goal),
        )
        for suffix, some in pages(groups, _MAX_ROWS)
    ]


def pareto_chart(groups: Sequence[Group], costs: pd.DataFrame, target: float, hold_rounds: int) -> Chart:
    key, lines = join_groups(groups)
    metric = groups[0].metric
    caption = (
        f"Energy against time to {metric.goal_phrase(target, hold_rounds)}. "
        "The frontier passes through the means that no other beats in both."
    )
    if costs["energy_j_ci95"].notna().any():
        which = "" if len(costs) <= _MAX_WITH_BARS else ", for the points on the frontier"
        caption += f" Bars are 95% intervals over seeds{which}, and may run off the plot."
    if key:
        caption += f" Each line follows {key}, whose values stand beside one of them."
    if missed := list(costs.index[costs["energy_j"].isna()]):
        caption += f" Not shown, since a run never got there: {listed(missed)}."
    draw = partial(_draw_pareto, costs, key, lines, metric.goal(target, hold_rounds))
    return Chart(f"pareto-{target_name(target, metric)}", caption, draw)


def cost_title(cost: str, goal: str, width: int = 36) -> str:
    return wrapped(COST_TITLES[cost].replace(" (", f" to {goal} ("), width)


def _ends(costs: pd.DataFrame, cost: str) -> list[pd.Series]:
    return [costs[cost] + sign * costs[f"{cost}_ci95"] for sign in (-1, 1)]


def _draw_costs(
    costs: pd.DataFrame, names: Mapping[str, str], key: str | None, goal: str, figure: Figure
) -> None:
    """`names` has the text for each group to draw, by its label."""
    rows, places = costs.loc[list(names)], np.arange(len(names))
    texts = [wrapped(name, _LABEL_CHARACTERS) for name in names.values()]
    row_in = max(0.19, 0.115 * max(text.count("\n") + 1 for text in texts) + 0.03)
    figure.set_figheight(0.6 + row_in * len(rows))
    panels = figure.subplots(1, 2, sharey=True)
    panels[0].set_yticks(places, texts)
    panels[0].set_ylim(len(rows) - 0.6, -0.75)
    for axes, cost in zip(panels, ("energy_j", "time_s"), strict=True):
        bounds = costs[f"{cost}_at_least"].where(lambda bound: bound > 0)
        cost_axis(axes, "x", costs[cost].fillna(bounds), ends=_ends(costs, cost), most_ticks=4)
        axes.hlines(places, *_visible(_ends(rows, cost), axes.get_xlim()), color=COLOURS[0], linewidth=0.9)
        axes.plot(rows[cost], places, "o", color=COLOURS[0], clip_on=False)
        (missed,) = axes.plot(bounds.loc[rows.index], places, ">", color=COLOURS[1], mfc="white", ms=4.5)
        for place, label in enumerate(rows.index):
            _write_cost(axes, place, rows.at[label, cost], bounds[label])
        axes.set_xlabel(cost_title(cost, goal, 20), fontsize=7)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
    entries = [(missed, "Lower bound: not every run got there")] if rows["energy_j"].isna().any() else []
    legend_below(figure, entries)
    if key:
        figure.suptitle(f"Rows end in the value of {key}", fontsize=7)


def _write_cost(axes: Axes, place: int, mean: float, bound: float) -> None:
    """Above its dot, and within the plot."""
    value = bound if np.isnan(mean) else mean
    if np.isnan(value):
        axes.text(0.5, place, "never reached", transform=axes.get_yaxis_transform(), size=6, **_CENTRED)
        return
    across = (axes.transScale + axes.transLimits).transform((value, place))[0]
    side, shift = ("left", -2) if across < 0.15 else ("right", 2) if across > 0.85 else ("center", 0)
    text = lower_bound(value) if np.isnan(mean) else number(value)
    axes.annotate(text, (value, place), (shift, 3), textcoords="offset points", ha=side, size=6)


def _visible(ends: Sequence[pd.Series], limits: tuple[float, float]) -> list[pd.Series]:
    """An interval can reach below zero, where a logarithmic axis has no place for it."""
    return [end.clip(*limits) for end in ends]


def _draw_pareto(
    costs: pd.DataFrame, key: str | None, lines: Sequence[Series], goal: str, figure: Figure
) -> None:
    figure.set_figheight(2.5)
    axes = figure.subplots()
    best = costs[on_frontier(costs)].sort_values("time_s")
    barred = costs if len(costs) <= _MAX_WITH_BARS else best
    for which, cost in (("x", "time_s"), ("y", "energy_j")):
        cost_axis(axes, which, costs[cost], ends=_ends(barred, cost), margin=0.08)
    axes.set(xlabel=cost_title("time_s", goal), ylabel=cost_title("energy_j", goal))
    (frontier,) = axes.plot(
        [best["time_s"].iloc[0], *best["time_s"], axes.get_xlim()[1]],
        [axes.get_ylim()[1], *best["energy_j"], best["energy_j"].iloc[-1]],
        drawstyle="steps-post",
        color="0.82",
        linewidth=3,
        zorder=1,
    )
    entries: list[tuple[Any, str]] = []
    others: list[tuple[Any, str]] = []
    for index, line in enumerate(lines):
        rows = costs.loc[[group.label for group in line.groups]]
        is_styled = len(lines) <= _MAX_STYLED or rows.index.isin(best.index).any()
        style = series_style(index if len(lines) <= _MAX_STYLED else len(entries))
        if not is_styled:
            style = {"color": "0.6", "marker": ".", "linestyle": "-", "zorder": 1.8}
        style |= {} if key else {"linestyle": "none"}
        _draw_bars(axes, rows[rows.index.isin(barred.index)], style["color"])
        (handle,) = axes.plot(rows["time_s"], rows["energy_j"], markersize=4, linewidth=0.9, **style)
        if is_styled:
            entries.append((handle, line.label + ("" if rows["energy_j"].notna().any() else " (missed)")))
        else:
            others = [(handle, "Others")]
    if key:
        _write_values(axes, costs, key, lines)
    title = f"Numbers give {key}" if key else None
    legend_below(figure, [*entries, *others, (frontier, "Pareto frontier")], title)


def _draw_bars(axes: Axes, rows: pd.DataFrame, colour: str) -> None:
    bars: dict[str, Any] = {"color": colour, "linewidth": 0.5, "alpha": 0.45, "zorder": 1.5}
    axes.hlines(rows["energy_j"], *_visible(_ends(rows, "time_s"), axes.get_xlim()), **bars)
    axes.vlines(rows["time_s"], *_visible(_ends(rows, "energy_j"), axes.get_ylim()), **bars)


def _write_values(axes: Axes, costs: pd.DataFrame, key: str, lines: Sequence[Series]) -> None:
    """Beside the line with most points on the frontier, wherever there is room."""
    best = on_frontier(costs)
    line = max(lines, key=lambda line: sum(best[group.label] for group in line.groups))
    to_axes = axes.transScale + axes.transLimits
    taken: list[Any] = []
    for group in (line.groups[0], line.groups[-1], *line.groups[1:-1]):
        point = (costs.at[group.label, "time_s"], costs.at[group.label, "energy_j"])
        place = to_axes.transform(point)
        if np.isfinite(place).all() and all((np.abs(place - other) > (0.08, 0.06)).any() for other in taken):
            taken.append(place)
            text = setting_text(group.settings[key])
            axes.annotate(text, point, (-3, -3), textcoords="offset points", ha="right", va="top", size=6)
