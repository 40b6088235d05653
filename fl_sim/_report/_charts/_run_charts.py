"""The charts of one run: its accuracy, one of its rounds, and how evenly it spent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from allocator._internal import Floats
from fl_sim._analysis._cost_to_accuracy import COSTS
from fl_sim._analysis._metric import metric_of
from fl_sim._base._plot_style import COLOURS
from fl_sim._report._charts._drawing import legend_below, wrapped
from fl_sim._report._content import Chart
from fl_sim._report._usage import jain_index, lorenz_curve
from fl_sim._report._wording import COST_TITLES
from fl_sim._store._runs import Run

# Dark against light, so that they differ in greyscale.
_PHASES = (
    ("downlink_time_s", "Receiving", "#8FD3BE"),
    ("poll_time_s", "Polling", "0.6"),
    ("compute_time_s", "Computing", "#005A8E"),
    ("upload_time_s", "Uploading", "#F2B84B"),
)
_MAX_NAMED, _MAX_SPACED, _MAX_BARS = 20, 60, 100
_MAX_MARKED_ROUNDS, _MAX_POINTS = 40, 1000
_ROUND_HEIGHT_IN = 2.7


def accuracy_chart(run: Run, cost: str) -> Chart:
    metric = metric_of(run)

    def draw(figure: Figure) -> None:
        axes, rounds = figure.subplots(), run.rounds
        marker = "o" if len(rounds) <= _MAX_MARKED_ROUNDS else ""
        scores = metric.drawn(rounds["accuracy"])
        axes.plot(rounds[COSTS[cost]], scores, color=COLOURS[0], marker=marker, ms=2.5)
        axes.set(xlabel=COST_TITLES[cost], ylabel=wrapped(metric.axis_title, 30, 2))
        axes.set_xlim(left=0)
        axes.locator_params(nbins=6)

    quantity = cost.partition("_")[0]
    what = "energy that all devices have spent" if cost == "energy_j" else "time that has passed"
    return Chart(f"accuracy-{quantity}", f"Test {metric.name} after each round, against the {what}.", draw)


def timeline_chart(rows: pd.DataFrame, deadline_s: float | None) -> Chart:
    """`rows` are the participants of one round."""
    slowest = int(rows["time_s"].idxmax())
    shown = _thinned(rows.sort_values("compute_time_s", kind="stable"), keep=[slowest])

    def draw(figure: Figure) -> None:
        axes = _device_axes(figure, shown, len(rows), "shortest computing first")
        entries: list[tuple[Any, str]] = []
        start_s = np.zeros(len(shown))
        for column, label, colour in _PHASES:
            if shown[column].any():
                _bars(axes, start_s, start_s + shown[column].to_numpy(), len(rows), colour)
                start_s = start_s + shown[column].to_numpy()
                entries.append((Patch(color=colour), label))
        lost = (shown["status"] != "ok").to_numpy()
        if lost.any():
            places = _places(len(shown), len(rows))[lost]
            (crosses,) = axes.plot(start_s[lost], places, "kX", ms=5, mec="white", mew=0.4, clip_on=False)
            entries.append((crosses, "Update lost"))
        end_s = rows["time_s"].max()
        if deadline_s is not None and deadline_s <= 2 * end_s:
            entries.append((axes.axvline(deadline_s, color="black", linestyle="--", lw=0.8), "Deadline"))
            end_s = max(end_s, deadline_s)
        axes.set(xlabel="Time into the round (s)", xlim=(0, 1.03 * end_s or 1.0))
        legend_below(figure, entries)

    caption = f"Computing and uploading in round {rows['round'].iloc[0]}, one bar per device."
    return Chart("timeline", caption + _thinning_note(shown, rows, "slowest"), draw)


def bandwidth_chart(rows: pd.DataFrame, bandwidth_hz: float) -> Chart:
    shown = _thinned(rows.sort_values("gain", kind="stable"), keep=[int(rows["bandwidth_hz"].idxmax())])
    widest_hz = rows["bandwidth_hz"].max()
    unit, unit_hz = ("MHz", 1e6) if widest_hz >= 1e6 else ("kHz", 1e3)

    def draw(figure: Figure) -> None:
        axes = _device_axes(figure, shown, len(rows), "weakest channel first")
        _bars(axes, np.zeros(len(shown)), shown["bandwidth_hz"] / unit_hz, len(rows), COLOURS[6])
        equal_hz = bandwidth_hz / len(rows)
        line = axes.axvline(equal_hz / unit_hz, color="black", linestyle="--", lw=0.8)
        axes.set(xlabel=f"Bandwidth ({unit})", xlim=(0, 1.03 * max(widest_hz, equal_hz) / unit_hz))
        legend_below(figure, [(Patch(color=COLOURS[6]), "Granted"), (line, "Equal split")])

    caption = (
        f"The split of the {bandwidth_hz / 1e6:g} MHz band in round {rows['round'].iloc[0]}, "
        f"which used {rows['bandwidth_hz'].sum() / bandwidth_hz:.1%} of it."
    )
    return Chart("bandwidth", caption + _thinning_note(shown, rows, "widest"), draw)


def fairness_chart(energy_j: Floats) -> Chart:
    def draw(figure: Figure) -> None:
        figure.set_figheight(2.7)
        axes = figure.subplots()
        devices, shares = lorenz_curve(energy_j)
        kept = _evenly(len(devices), _MAX_POINTS)
        (curve,) = axes.plot(100 * devices[kept], 100 * shares[kept], color=COLOURS[0], clip_on=False)
        (equal,) = axes.plot([0, 100], [0, 100], color="black", linestyle="--", lw=0.8)
        axes.set(xlabel="Share of devices, lowest energy first (%)", ylabel="Share of energy (%)")
        axes.set(xlim=(0, 100), ylim=(0, 100))
        legend_below(figure, [(curve, f"Jain's index {jain_index(energy_j):.3f}"), (equal, "Equal shares")])

    caption = (
        "The Lorenz curve of the energy that each device spent over the run. "
        "Jain's index is 1 if all spend the same, and 1/N if one of N spends everything."
    )
    if idle := int((energy_j == 0).sum()):
        caption += (
            f" Both count the {idle:,} that spent nothing. "
            f"Among the rest, the index is {jain_index(energy_j[energy_j > 0]):.3f}."
        )
    return Chart("fairness", caption, draw)


def _evenly(count: int, most: int) -> Any:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _thinned(rows: pd.DataFrame, keep: Sequence[int]) -> pd.DataFrame:
    """Evenly spaced rows, among them those with an index in `keep`."""
    chosen = _evenly(len(rows), _MAX_BARS)
    for position in rows.index.get_indexer(keep):
        chosen[np.abs(chosen - position).argmin()] = position
    return rows.iloc[chosen]


def _thinning_note(shown: pd.DataFrame, rows: pd.DataFrame, kept: str) -> str:
    if len(shown) == len(rows):
        return ""
    return (
        f" It shows {len(shown)} of {len(rows):,} participants, evenly spaced by rank, the {kept} included."
    )


def _places(bars: int, devices: int) -> Floats:
    """The middle of each bar on an axis of ranks from 1."""
    return np.asarray(0.5 + (np.arange(bars) + 0.5) * devices / bars)


def _device_axes(figure: Figure, shown: pd.DataFrame, devices: int, order: str) -> Axes:
    figure.set_figheight(_ROUND_HEIGHT_IN)
    axes = figure.subplots()
    if devices <= _MAX_NAMED:
        axes.set_yticks(_places(devices, devices), [wrapped(name, 18, 1) for name in shown["device"]])
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.set(ylabel=f"{'Device' if devices <= _MAX_NAMED else 'Device rank'}, {order}")
    axes.set_ylim(devices + 0.5, 0.5)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(visible=False, axis="y")
    return axes


def _bars(axes: Axes, left: Floats, right: ArrayLike, devices: int, colour: str) -> None:
    """One collection, which draws many times faster than a patch a bar."""
    # Gaps between very thin bars would shimmer.
    has_gaps = len(left) <= _MAX_SPACED
    middle, half = _places(len(left), devices), (0.4 if has_gaps else 0.5) * devices / len(left)
    x = np.column_stack([left, right, right, left])
    y = np.column_stack([middle - half, middle - half, middle + half, middle + half])
    corners = list(np.stack([x, y], axis=-1))
    axes.add_collection(PolyCollection(corners, color=colour, linewidths=0 if has_gaps else 0.3))
