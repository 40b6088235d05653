"""A result against a numeric setting, with a line for each combination of whatever else varies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from allocator._internal import Floats
from fl_sim._analysis._groups import Group, short_setting
from fl_sim._analysis._metric import Metric
from fl_sim._base._plot_style import series_style
from fl_sim._report._charts._drawing import LOG_FROM_RATIO, cost_axis, legend_below, log_ticks, pages, wrapped
from fl_sim._report._charts._series import Series, line_labels
from fl_sim._report._content import Chart

_FEW_LINES, _MAX_LINES, _MAX_PANELS = 7, 10, 8
_TITLES = {
    "fleet.devices": "Number of devices",
    "fleet.radius-m": "Cell radius (m)",
    "fleet.p-max-dbm": "Maximum transmit power (dBm)",
    "fleet.f-max-ghz": "Maximum CPU frequency (GHz)",
    "radio.bandwidth-mhz": "Bandwidth (MHz)",
    "allocation.energy-weight": "Weight of energy",
    "allocation.deadline-s": "Deadline per round (s)",
    "data.samples-per-device": "Samples per device",
    "train.local-iterations": "Local iterations",
    "train.learning-rate": "Learning rate",
    "selection.count": "Devices per round",
    "compression.bits": "Bits per value",
}
# It rises from the point that it marks.
_ARROW = Path([(0, 0), (0, 1), (-0.3, 0.6), (0, 1), (0.3, 0.6), (-0.3, 0), (0.3, 0)], [1, 2, 1, 2, 2, 1, 2])
_BOUND: dict[str, Any] = {
    "marker": _ARROW,
    "markersize": 12,
    "markeredgewidth": 0.8,
    "markerfacecolor": "none",
    "linestyle": "none",
}

# A panel's title, and each line in it with its entry in the legend.
_Panel = tuple[str, list[tuple[str, Series]]]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A `column` of `rows`, which are indexed by group. It is a cost, unless it has a `metric`."""

    name: str
    description: str
    title: str
    rows: pd.DataFrame
    column: str
    metric: Metric | None = None

    def of(self, groups: Sequence[Group]) -> Floats:
        """Four rows, as drawn: the means, their intervals' two ends, and lower bounds in place of means."""
        columns = [f"{self.column}{part}" for part in ("", "_ci95", "_at_least")]
        mean, half, bound = self.rows.reindex([g.label for g in groups], columns=columns).to_numpy(float).T
        values = np.array([mean, mean - half, mean + half, np.where(bound > 0, bound, np.nan)])
        return self.metric.drawn(values) if self.metric else values


def setting_charts(
    key: str,
    lines: Sequence[Series],
    other_axes: Sequence[str],
    quantities: Sequence[Quantity],
    suffix: str,
    note: str,
) -> list[Chart]:
    charts = []
    figures = pages(_figures(key, lines, other_axes), 1)
    groups = [group for line in lines for group in line.groups]
    for quantity in quantities:
        for part, (panels,) in figures:
            shown = [line for _, members in panels for _, line in members]
            if np.isfinite(quantity.of([group for line in shown for group in line.groups])).any():
                caption = _caption(key, shown, quantity) + note
                draw = partial(_draw, key, panels, groups, quantity)
                charts.append(Chart(f"{quantity.name}-{suffix}{part}", caption, draw))
    return charts


def _figures(key: str, lines: Sequence[Series], other_axes: Sequence[str]) -> list[Sequence[_Panel]]:
    """Many lines get a panel for each value of the other numeric settings, or else further figures."""
    panels: dict[str, list[Series]] = {}
    for line in lines:
        title = ", ".join(short_setting(other, line.groups[0].settings[other]) for other in other_axes)
        panels.setdefault(title, []).append(line)
    if len(lines) <= _FEW_LINES or not all(1 < len(some) <= _MAX_LINES for some in panels.values()):
        return [[("", [(line.label, line) for line in some])] for _, some in pages(lines, _MAX_LINES)]
    named: list[_Panel] = []
    for title, some in panels.items():
        entries = line_labels([line.groups[0] for line in some], [key, *other_axes])
        named.append((title, list(zip(entries, some, strict=True))))
    return [some for _, some in pages(named, _MAX_PANELS)]


def _caption(key: str, lines: Sequence[Series], quantity: Quantity) -> str:
    caption = f"{quantity.description}, against {key}."
    drawn = [quantity.of(line.groups) for line in lines]
    mean, low, _, bound = np.hstack(drawn)
    if np.isfinite(low).any():
        caption += " Points are means over seeds, and bars are 95% intervals, which may run off the plot."
    if np.isfinite(bound).any():
        caption += " An arrow is a lower bound, where a run never got there."
    if (np.isnan(mean) & np.isnan(bound)).any():
        caption += " A point is missing where a run did not finish."
    means = [tuple(f"{value:.3g}" for value in each[0]) for each in drawn if np.isfinite(each[0]).any()]
    return caption + (" Some lines lie on top of each other." if len(set(means)) < len(means) else "")


def _draw(
    key: str, panels: Sequence[_Panel], groups: Sequence[Group], quantity: Quantity, figure: Figure
) -> None:
    """`groups` set the scales, so that the parts of a figure can be compared."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure.set_figheight(2.2 if rows == 1 else 0.4 + 1.25 * rows)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    places = _setting_axis(grid[0], [group.settings[key] for group in groups], 9 if columns == 1 else 5)
    _result_axis(grid[0], quantity, groups, 6 if rows == 1 else 4)
    entries = list(dict.fromkeys(entry for _, members in panels for entry, _ in members))
    has_bounds = False
    for axes, (title, members) in zip(grid, panels, strict=False):
        axes.set_title(wrapped(title, 26, 3), fontsize=7, pad=3)
        for entry, line in members:
            values = quantity.of(line.groups)
            settings = [group.settings[key] for group in line.groups]
            across = np.array([places[setting] for setting in settings], dtype=float)
            _draw_line(axes, across, values, settings[-1] == "", _style(entries.index(entry)))
            has_bounds |= bool(np.isfinite(values[-1]).any())
    if len(panels) < len(grid):
        grid[-1].remove()
        grid[-1 - columns].tick_params(labelbottom=True)
    for axes in grid[len(panels) - columns : len(panels)]:
        axes.set_xlabel(wrapped(_TITLES.get(key, key), 52 // columns, 2))
    if rows == 1:
        grid[0].set_ylabel(wrapped(quantity.title, 30))
    else:
        figure.supylabel(wrapped(quantity.title, 40), fontsize=8)
    handles = [(Line2D([], [], **_style(index)), entry) for index, entry in enumerate(entries)]
    legend_below(figure, handles + has_bounds * [(Line2D([], [], color="0.3", **_BOUND), "Lower bound")])


def _style(index: int) -> dict[str, Any]:
    """Open markers, so that lines which coincide all show."""
    return series_style(index) | {"markerfacecolor": "none", "markersize": 4.5, "markeredgewidth": 0.8}


def _draw_line(axes: Axes, across: Floats, values: Floats, ends_unset: bool, style: dict[str, Any]) -> None:
    mean, low, high, bound = values
    joined = len(across) - ends_unset
    axes.plot(across[:joined], mean[:joined], **style)
    if ends_unset:
        axes.plot(across[joined:], mean[joined:], **style)
    bars: dict[str, Any] = {"color": style["color"], "alpha": 0.55, "zorder": 1.5}
    axes.vlines(across, low.clip(*axes.get_ylim()), high.clip(*axes.get_ylim()), linewidth=0.6, **bars)
    axes.plot(np.tile(across, 2), np.concatenate([low, high]), "_", markeredgewidth=0.6, **bars)
    axes.plot(across, bound, color=style["color"], **_BOUND)


def _setting_axis(axes: Axes, settings: Sequence[Any], most_ticks: int) -> dict[Any, float]:
    """Gives each value's place. An unset one stands apart, on the right."""
    values = np.array(sorted(set(settings) - {""}), dtype=float)
    is_log = values[0] > 0 and values[-1] / values[0] >= LOG_FROM_RATIO
    if is_log and len(values) > 2:  # then whichever scale spreads them more evenly
        is_log = np.diff(np.log(values)).max() / np.ptp(np.log(values)) < np.diff(values).max() / np.ptp(
            values
        )
    scaled = np.log(values) if is_log else values

    def at(share: float) -> float:
        place = scaled[0] + share * np.ptp(scaled)
        return float(np.exp(place) if is_log else place)

    ticks = list(values)
    characters = max(len(f"{value:g}") for value in values)
    if np.diff(scaled).min() / np.ptp(scaled) < (characters + 1) / (5.5 * most_ticks):
        locator = MaxNLocator(most_ticks - 2, steps=[1, 2, 5, 10], integer=not (values % 1).any())
        usual = log_ticks(at(0), at(1), most_ticks - 2) if is_log else locator.tick_values(at(0), at(1))
        ticks = [tick for tick in usual if at(-0.05) <= tick <= at(1.05)]
    unset = [at(1 + 1.8 / most_ticks)] if "" in settings else []
    axes.set(xscale="log" if is_log else "linear", xlim=(at(-0.06), at(1.08 + len(unset) * 1.8 / most_ticks)))
    axes.xaxis.set_major_locator(FixedLocator(ticks + unset))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda tick, _: "unset" if tick in unset else f"{tick:g}"))
    return {setting: unset[0] if setting == "" else setting for setting in settings}


def _result_axis(axes: Axes, quantity: Quantity, groups: Sequence[Group], most_ticks: int) -> None:
    values = quantity.of(groups)
    if quantity.metric is None:
        cost_axis(axes, "y", values[[0, 3]], ends=values[1:3], most_ticks=most_ticks, margin=0.08)
        return
    low, high = np.nanmin(values), np.nanmax(values)
    pad = 0.08 * (high - low or 0.1 * abs(high) or 1.0)
    axes.set_ylim(low - pad, high + pad)
    axes.locator_params(axis="y", nbins=most_ticks)
