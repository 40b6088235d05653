"""Draw an experiment's summary."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fl_sim._base._plot_style import save_figure, series_style, styled_figure
from fl_sim._reproduce._experiments import BENCHMARK, OPTIMAL, Experiment, Panel

LABELS = {
    "p_max_dbm": "Maximum power (dBm)",
    "f_max_ghz": "Maximum CPU frequency (GHz)",
    "devices": "Devices, sharing 25,000 samples",
    "radius_km": "Radius of the cell (km)",
    "local_iterations": "Local iterations per round",
    "samples": "Samples a device",
    "completion_s": "Completion time allowed (s)",
    "payload_kbit": "Upload size (kbit)",
    "energy_weight": "Energy weight $w_1$",
    "energy_j": "Total energy (J)",
    "time_s": "Total time (s)",
    "upload_percent": "Uploads' energy (%)",
    "excess_percent": "Above optimum (%)",
    "residual": r"Relative residual $|\phi|$",
    "infeasible_draws": "Infeasible draws",
}
_SYMBOLS = {"w1": "$w_1$", "p_max": r"$p_\mathrm{max}$"}

Style = dict[str, Any]


def plot(experiment: Experiment, summary: pd.DataFrame, stem: Path) -> None:
    """Write the figure as PNG and PDF."""
    styles, legend = _styles(experiment)
    panels = experiment.panels
    summary = summary[summary["method"].isin([curve.method for curve in experiment.drawn_curves])]
    groups = dict(list(summary.groupby("group", sort=False)))
    rows = len(groups) if experiment.row_per_group else len(panels)
    with styled_figure(height_in=0.8 + {1: 2.3, 2: 3.9, 3: 4.9, 4: 6.0, 5: 6.6}[rows]) as figure:
        if experiment.row_per_group:
            grid = figure.subplots(rows, len(panels), squeeze=False, width_ratios=(3, 2)[: len(panels)])
            for row, (group, part) in zip(grid, groups.items(), strict=True):
                row[0].set_title(f"{group}, {part['averaged_draws'].min()} draws")
                for axes, panel in zip(row, panels, strict=True):
                    _draw_panel(axes, experiment, panel, part, styles)
                    if group != list(groups)[-1]:
                        axes.set_xlabel("")
        else:
            for axes, panel in zip(figure.subplots(rows, squeeze=False).flat, panels, strict=True):
                _draw_panel(axes, experiment, panel, summary, styles)
        handles = [Line2D([], [], **style) for style in legend.values()]
        columns = 2 if max(map(len, legend)) > 16 else 3
        figure.legend(handles, map(_typeset, legend), loc="outside upper center", ncols=columns)
        figure.supxlabel(f"{experiment.note}\n{_caption(summary)}".strip(), fontsize=6.5)
        save_figure(figure, stem)


def _styles(experiment: Experiment) -> tuple[dict[tuple[str, str], Style], dict[str, Style]]:
    """Each (group, method)'s style, and the legend's. The optimum is always dashed, with hollow markers."""
    curves = experiment.drawn_curves
    groups = list(dict.fromkeys(curve.group for curve in curves))
    methods = list(dict.fromkeys(curve.method for curve in curves))
    hollow = {"linestyle": "--", "markerfacecolor": "none", "markersize": 5, "markeredgewidth": 0.7}
    if experiment.row_per_group or len(groups) == 1:
        # Curves often coincide, so each marker is outlined, and smaller than the one beneath it.
        outlined = {"markeredgecolor": "white", "markeredgewidth": 0.4}
        layers = zip(methods, ("-", "-.", ":"), (7.5, 4.6, 3.8), strict=False)
        legend = {
            method: series_style(index) | outlined | {"linestyle": dashes, "markersize": size}
            for index, (method, dashes, size) in enumerate(layers)
        }
        legend[OPTIMAL] = {"color": "black", "marker": "D"} | hollow
        return {(each.group, each.method): legend[each.method] for each in curves}, legend

    styles, legend = {}, {}
    for curve in curves:
        style = series_style(groups.index(curve.group))
        style["linestyle"] = ":" if curve.group == BENCHMARK else "-"
        legend[curve.method if curve.group == BENCHMARK else curve.group] = style
        styles[curve.group, curve.method] = style | hollow if curve.method == OPTIMAL else style
    legend[methods[0]] = {"color": "0.35"}
    legend[f"{OPTIMAL} (hollow)"] = {"color": "0.35", "linestyle": "--"}
    return styles, legend


def _draw_panel(
    axes: Axes, experiment: Experiment, panel: Panel, summary: pd.DataFrame, styles: dict[Any, Style]
) -> None:
    x, y = panel.x or experiment.variable, panel.y
    for key, curve in summary[~(summary[x] > panel.x_max)].groupby(["group", "method"], sort=False):
        style = styles[key]
        axes.plot(curve[x], curve[y], **style)
        if panel.x is not None:
            reach = {f"{axis}err": curve[f"{name}_high"] - curve[name] for axis, name in (("x", x), ("y", y))}
            axes.errorbar(curve[x], curve[y], fmt="none", ecolor=style["color"], elinewidth=0.6, **reach)
        elif f"{y}_low" in curve:
            low, high = curve[f"{y}_low"], curve[f"{y}_high"]
            axes.fill_between(curve[x], low, high, color=style["color"], alpha=0.18, linewidth=0)
    axes.set(xlabel=panel.x_label or LABELS[x], ylabel=LABELS[y])
    if y == "infeasible_draws":
        most = max(1, summary[y].max())
        axes.set_ylim(-0.08 * most, 1.1 * most)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    if x == "iteration":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if summary[y].notna().any():
        _scale(axes, panel)


def _scale(axes: Axes, panel: Panel) -> None:
    """Set the scales, with plain numbers on the logarithmic ones."""
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    if panel.y_scale == "symlog":
        axes.set_yscale("symlog", linthresh=1.0, linscale=0.6)
        axes.set_ylim(bottom=-0.15)
        axes.yaxis.set_major_formatter(plain)
    for axis, scale, set_scale in (
        (axes.xaxis, panel.x_scale, axes.set_xscale),
        (axes.yaxis, panel.y_scale, axes.set_yscale),
    ):
        if scale == "log":
            set_scale("log")
            axes.autoscale_view()
            low, high = axis.get_view_interval()
            if high / low < 2e4 and low > 1e-2:
                steps = (1, 2, 3, 5, 7) if high / low < 10 else (1, 2, 5) if high / low < 200 else (1,)
                axis.set_major_locator(LogLocator(subs=steps))
                axis.set_major_formatter(plain)
            axis.set_minor_formatter(NullFormatter())


def _typeset(label: str) -> str:
    name, equals, value = label.partition(" = ")
    return _SYMBOLS.get(name, name) + equals + value


def _caption(summary: pd.DataFrame) -> str:
    draws = summary["draws"].max()
    if draws == 1:
        return "One draw, so no intervals."
    if not summary["infeasible_draws"].any():
        return f"Means of {draws} draws with 95% intervals. No draw is infeasible."
    counts = summary["averaged_draws"].unique()
    which = f"{counts[0]} of {draws} draws" if len(counts) == 1 else f"the draws, out of {draws},"
    return f"Means with 95% intervals, over {which}\non which every method is feasible at every point."
