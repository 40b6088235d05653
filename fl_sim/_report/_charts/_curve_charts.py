"""Accuracy against energy or time for many groups, with bands over their seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from allocator._internal import Floats
from fl_sim._analysis._cost_to_accuracy import COSTS
from fl_sim._analysis._groups import Group, setting_text
from fl_sim._analysis._metric import Metric
from fl_sim._base._intervals import half_width
from fl_sim._base._plot_style import series_style
from fl_sim._report._charts._drawing import cost_axis, legend_below, pages, wrapped
from fl_sim._report._charts._series import join_groups
from fl_sim._report._content import Chart
from fl_sim._report._wording import COST_TITLES

_MAX_OVERLAID, _MAX_PANELS = 10, 10
_POINTS, _MARKERS = 200, 3


@dataclass(frozen=True, eq=False)
class Curve:
    """`accuracy` is as stored. `half_width` is None for one run."""

    cost: Floats
    accuracy: Floats
    half_width: Floats | None = None


# A panel's title, and each group in it with its entry in the legend.
_Panel = tuple[str, Sequence[tuple[Group, str]]]


def group_curves(group: Group, cost: str) -> list[Curve]:
    """The seeds' mean accuracy at each cost that all of them pass, or a curve each if there is none."""
    curves = []
    for run in group.runs:
        paid = run.rounds[run.rounds[COSTS[cost]] > 0]
        if len(paid):
            curves.append(Curve(paid[COSTS[cost]].to_numpy(), paid["accuracy"].to_numpy()))
    if len(curves) == 1 or len(curves) < len(group.runs):
        return curves
    start, end = max(curve.cost[0] for curve in curves), min(curve.cost[-1] for curve in curves)
    if start >= end:
        return curves
    grid = np.geomspace(start, end, _POINTS)
    seeds = np.array([np.interp(grid, curve.cost, curve.accuracy) for curve in curves])
    return [Curve(grid, seeds.mean(axis=0), half_width(seeds.std(axis=0, ddof=1), len(seeds)))]


def curve_charts(groups: Sequence[Group]) -> list[Chart]:
    """Up to ten groups share a plot. More get a panel for each line of `join_groups`, or further plots."""
    key, lines = join_groups(groups)
    values = sorted({group.settings[key] for group in groups}) if key else []
    figures: list[tuple[str, Sequence[_Panel], Sequence[str]]] = []
    if key and len(groups) > _MAX_OVERLAID >= len(values):
        for suffix, some in pages(lines, _MAX_PANELS):
            panels = [(s.label, [(g, setting_text(g.settings[key])) for g in s.groups]) for s in some]
            figures.append((suffix, panels, [setting_text(value) for value in values]))
    else:
        key = None
        for suffix, few in pages(groups, _MAX_OVERLAID):
            labels = [g.label + ("" if any(len(r.rounds) for r in g.runs) else " (no rounds)") for g in few]
            figures.append((suffix, [("", list(zip(few, labels, strict=True)))], labels))

    note = ""
    if any(len(group.runs) > 1 for group in groups):
        note = (
            " Lines are means over seeds and bands are 95% intervals, over the range that every seed covers."
        )
    curves = {cost: {group: group_curves(group, cost) for group in groups} for cost in ("energy_j", "time_s")}
    if any(len(g.runs) > 1 and c.half_width is None for by in curves.values() for g in by for c in by[g]):
        note += " Where the seeds have no range in common, each is drawn by itself."
    if key and len(lines) > 1:
        note += " The other panels' lines are in grey."
    return [
        Chart(
            f"accuracy-{cost.partition('_')[0]}{suffix}",
            f"Test {groups[0].metric.name} against {cost.partition('_')[0]}.{note}",
            partial(_draw, cost=cost, curves=curves[cost], panels=panels, entries=entries, legend_title=key),
        )
        for suffix, panels, entries in figures
        for cost in curves
        if any(curves[cost].values())
    ]


def _draw(
    figure: Figure,
    *,
    cost: str,
    curves: dict[Group, list[Curve]],
    panels: Sequence[_Panel],
    entries: Sequence[str],
    legend_title: str | None,
) -> None:
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure.set_figheight(2.3 if rows == 1 else 0.4 + 1.25 * rows)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    every = [curve for some in curves.values() for curve in some]
    spans = [curve.cost[[0, -1]] for curve in every]
    metric = next(iter(curves)).metric
    cost_axis(grid[0], "x", spans, most_ticks=7 if columns == 1 else 4, margin=0.03)
    scores = metric.drawn(np.concatenate([curve.accuracy for curve in every]))
    low, high = np.nanmin(scores), np.nanmax(scores)
    if metric.is_own:
        pad = 0.1 * (high - low or abs(high) or 1.0)
        grid[0].set_ylim(low - pad, high + pad)
    else:
        pad = max(0.1 * (high - low), 0.5)
        grid[0].set_ylim(max(low - pad, 0.0), min(high + pad, 100.5))

    for axes, (title, members) in zip(grid, panels, strict=False):
        axes.set_title(wrapped(title, 24, 3), fontsize=7, pad=3)
        if len(panels) > 1:
            backdrop = [np.column_stack([curve.cost, metric.drawn(curve.accuracy)]) for curve in every]
            axes.add_collection(LineCollection(backdrop, colors="0.85", linewidths=0.4, zorder=0.9))
        for group, entry in members:
            for curve in curves[group]:
                _draw_curve(axes, curve, metric, entries.index(entry), min(0.18, 0.6 / len(members)))
    if len(panels) < len(grid):
        grid[-1].remove()
        grid[-1 - columns].tick_params(labelbottom=True)
    for axes in grid[len(panels) - columns : len(panels)]:
        axes.set_xlabel(COST_TITLES[cost])
    if rows == 1:
        grid[0].set_ylabel(wrapped(metric.axis_title, 30, 2))
    else:
        figure.supylabel(wrapped(metric.axis_title, 40, 2), fontsize=8)
    handles = [(Line2D([], [], **series_style(index)), entry) for index, entry in enumerate(entries)]
    legend_below(figure, handles, legend_title)


def _draw_curve(axes: Axes, curve: Curve, metric: Metric, index: int, band_alpha: float) -> None:
    style = series_style(index)
    # Staggered, so that curves which coincide still each show their marker.
    shares = (np.arange(_MARKERS) + index * 0.382 % 1) / _MARKERS
    places = curve.cost[0] * (curve.cost[-1] / curve.cost[0]) ** shares
    marked = np.searchsorted(curve.cost, places).clip(max=len(curve.cost) - 1).tolist()
    scores = metric.drawn(curve.accuracy)
    axes.plot(curve.cost, scores, markevery=marked, linewidth=0.9, markersize=3.2, **style)
    if curve.half_width is not None:
        edges = [metric.drawn(curve.accuracy + sign * curve.half_width) for sign in (-1, 1)]
        axes.fill_between(curve.cost, edges[0], edges[1], color=style["color"], alpha=band_alpha, linewidth=0)
