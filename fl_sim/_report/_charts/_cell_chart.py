"""Where the devices are and what they spent, showing only what the run knows of their places."""

import warnings
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import FuncFormatter, NullLocator

from allocator._internal import Floats
from fl_sim._base._plot_style import COLOURS
from fl_sim._report._charts._drawing import cost_axis, legend_below, log_ticks
from fl_sim._report._content import Chart
from fl_sim._report._usage import Usage
from fl_sim._settings._fleet import ModelWork, build_fleet, has_placed_devices
from fl_sim._store._run_folder import read_settings
from fl_sim._store._runs import Run
from strategies import Fleet

_ENERGY_TITLE = "Energy over the run (J)"
_MAX_VECTOR_DOTS = 1500


def cell_chart(run: Run, usage: Usage) -> Chart:
    model = run.summary["model"]
    with warnings.catch_warnings(action="ignore"):  # the run has already warned of an odd fleet
        work = ModelWork(model["flops_per_sample"], model["forward_flops_per_sample"])
        settings = read_settings(run.folder)
        fleet = build_fleet(settings, work)
    moved = " Devices moved: this is where they started." if run.settings["fleet.speed-m-per-round"] else ""
    if settings.radio.trace or settings.radio.channel:
        caption = (
            "Each device's energy against its mean gain in the rounds that record it. "
            f"There is no map, since {'a trace' if settings.radio.trace else 'your channel'} gave the gains."
        )
        return _scatter(caption, 10 * np.log10(usage.mean_gain), "Mean channel gain (dB)", usage)
    if fleet.position_m is None:
        caption = "Each device's energy against its gain. There is no map: the fleet file has no positions."
        return _scatter(caption, 10 * np.log10(fleet.gain), "Mean channel gain (dB)", usage)
    if has_placed_devices(settings, fleet):
        caption = (
            "Each device's energy against its distance. "
            f"There is no map: the fleet file gives distances and no directions.{moved}"
        )
        return _scatter(caption, np.hypot(*fleet.position_m.T), "Distance from the base station (m)", usage)
    caption = f"The cell, with each device shaded by the energy that it spent.{moved}"
    return Chart("cell", caption, lambda figure: _draw_map(figure, fleet, usage.energy_j))


def _dots(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(3000 / count, 0.4, 20)), "rasterized": count > _MAX_VECTOR_DOTS}


def _scatter(caption: str, place: Floats, title: str, usage: Usage) -> Chart:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.scatter(
            place, usage.energy_j, color=COLOURS[0], linewidths=0, clip_on=False, **_dots(len(place))
        )
        cost_axis(axes, "y", usage.energy_j[np.isfinite(place)])
        axes.set(xlabel=title, ylabel=_ENERGY_TITLE)

    return Chart("cell", caption, draw)


def _draw_map(figure: Figure, fleet: Fleet, energy_j: Floats) -> None:
    assert fleet.position_m is not None
    figure.set_figheight(2.7)
    axes, radius_m = figure.subplots(), fleet.radius_m
    outline: dict[str, Any] = {"fill": False, "edgecolor": "0.5", "linewidth": 0.7}
    axes.add_artist(
        Circle((0, 0), radius_m, **outline)
        if fleet.shape == "disc"
        else Rectangle((-radius_m, -radius_m), 2 * radius_m, 2 * radius_m, **outline)
    )
    (mast,) = axes.plot(0, 0, "^", color="black", markeredgecolor="white", markersize=8, zorder=3)
    entries: list[tuple[Any, str]] = [(mast, "Base station")]
    idle = fleet.position_m[energy_j == 0]
    if len(idle):
        dots = _dots(len(fleet))
        axes.scatter(*idle.T, marker="x", color="0.7", linewidths=min(0.7, dots["s"] / 4), **dots)
        entries.append((axes.plot([], [], "x", color="0.7")[0], "Spent nothing"))

    # The costliest are drawn last, so that a crowd cannot hide them.
    order = np.argsort(energy_j)[len(idle) :]
    spent_j, size = energy_j[order], _dots(len(order))
    is_log = spent_j[-1] > 20 * spent_j[0]
    shaded = axes.scatter(
        fleet.position_m[order, 0],
        fleet.position_m[order, 1],
        c=spent_j,
        cmap="viridis_r",
        norm=LogNorm() if is_log else Normalize(0.0),
        edgecolors="0.2",
        linewidths=0.3 if size["s"] > 5 else 0.15 if size["s"] > 2 else 0.0,
        **size,
    )
    bar = figure.colorbar(shaded, label=_ENERGY_TITLE, format=FuncFormatter(lambda value, _: f"{value:g}"))
    if is_log:
        bar.set_ticks(log_ticks(spent_j[0], spent_j[-1], 7))
        bar.minorlocator = NullLocator()
    limits = (-1.06 * radius_m, 1.06 * radius_m)
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=limits, ylim=limits, aspect="equal")
    legend_below(figure, entries)
