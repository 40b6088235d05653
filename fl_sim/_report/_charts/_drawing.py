"""Turn a chart into pictures, and the axes and legends that charts share."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from fl_sim._base._errors import RunWarning
from fl_sim._base._plot_style import UNDATED, styled_figure
from fl_sim._report._content import Chart
from fl_sim._report._wording import printable

Item = TypeVar("Item")

LEGEND_LINE_IN = 0.145
_DPI = 300
_SETTINGS: dict[Any, Any] = {
    # Names are users' text, so a dollar sign is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    # The browser then sets the text, and finds a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "fl-sim",
}
# What a legend holds across one column of a paper, and what a handle takes of that.
_LEGEND_CHARACTERS, _HANDLE_CHARACTERS = 60, 7
LOG_FROM_RATIO = 8.0


def render(chart: Chart, formats: Sequence[str]) -> dict[str, bytes]:
    pictures = {}
    with warnings.catch_warnings(record=True) as caught, matplotlib.rc_context(_SETTINGS):
        warnings.simplefilter("always", UserWarning)
        with styled_figure() as figure:
            chart.draw(figure)
            # Laid out once here, since saving would do it again for each format, and draw twice.
            figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
            figure.set_layout_engine(None)
            for suffix in formats:
                picture = io.BytesIO()
                figure.savefig(picture, format=suffix, dpi=_DPI, metadata=UNDATED.get(suffix))
                pictures[suffix] = picture.getvalue()
    for warning in caught:
        if "missing from" not in str(warning.message):
            warnings.warn(warning.message, stacklevel=2)
        elif "pdf" in formats:
            message = (
                "The figures' font lacks some characters of a name, which show as boxes in PDF and PNG. "
                "Set font.family in your matplotlibrc to a font that has them."
            )
            warnings.warn(message, RunWarning, stacklevel=2)
    return pictures


def wrapped(text: str, width: int, most_lines: int = 4) -> str:
    options: dict[str, Any] = {"max_lines": most_lines, "placeholder": "…", "break_on_hyphens": False}
    if most_lines == 1 and len(text) > width:
        return f"{printable(text)[: width - 1]}…"
    return textwrap.fill(printable(text), width, **options)


def legend_below(figure: Figure, entries: Sequence[tuple[Artist, str]], title: str | None = None) -> None:
    """The figure grows to hold it."""
    if not entries:
        return
    labels = [wrapped(label, _LEGEND_CHARACTERS - 2 * _HANDLE_CHARACTERS) for _, label in entries]
    widest = max(len(line) for label in labels for line in label.split("\n"))
    rows = math.ceil(len(labels) / max(1, _LEGEND_CHARACTERS // (widest + _HANDLE_CHARACTERS)))
    legend = figure.legend(
        [handle for handle, _ in entries],
        ["-"] * len(labels),
        loc="outside lower center",
        ncols=math.ceil(len(labels) / rows),
        title=title,
        title_fontsize=7,
        handletextpad=0.5,
        labelspacing=0.35,
        borderpad=0.0,
    )
    # Set afterwards, since some releases of matplotlib drop a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    lines = rows + sum(label.count("\n") for label in labels) + bool(title)
    figure.set_figheight(figure.get_figheight() + LEGEND_LINE_IN * lines)


def cost_axis(
    axes: Axes,
    which: str,
    values: ArrayLike,
    *,
    ends: ArrayLike = (),
    most_ticks: int = 6,
    margin: float = 0.06,
) -> None:
    """Scale the "x" or "y" axis to `values`: logarithmically if they span much, and otherwise linearly.

    It also takes in the `ends` of their intervals, as far as that leaves the values room.
    """
    shown, reach = (np.asarray(given, dtype=float).ravel() for given in (values, ends))
    shown, reach = shown[np.isfinite(shown)], reach[np.isfinite(reach)]
    axis = axes.xaxis if which == "x" else axes.yaxis
    least, most = (shown.min(), shown.max()) if shown.size and shown.any() else (0.0, 1.0)
    low, high = np.min(reach, initial=least), np.max(reach, initial=most)
    if least > 0 and most / least >= LOG_FROM_RATIO:
        low, high = max(low, least / 2), min(high, most * 2)
        pad = (high / low) ** margin
        axes.set(**{f"{which}scale": "log", f"{which}lim": (low / pad, high * pad)})
        axis.set_major_locator(FixedLocator(log_ticks(low / pad, high * pad, most_ticks)))
        axis.set_minor_locator(NullLocator())
    else:
        low, high = max(low, 0.0), min(high, most * 2)
        pad = max(high - low, 0.02 * high) * margin
        axes.set(**{f"{which}lim": (max(low - pad, 0.0), high + pad)})
        axis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def log_ticks(low: float, high: float, most: int) -> list[float]:
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in ((1, 2, 5), (1, 3), (1,)):
        ticks = [tick for d in decades for m in multiples if low <= (tick := float(f"{m}e{d}")) <= high]
        if len(ticks) <= most:
            break
    return ticks[:: math.ceil(len(ticks) / most)]


def pages(items: Sequence[Item], most: int) -> list[tuple[str, Sequence[Item]]]:
    """`items` in even parts of at most `most`, each with the suffix for its figure's name."""
    count = math.ceil(len(items) / most)
    if count <= 1:
        return [("", items)] if items else []
    size = math.ceil(len(items) / count)
    return [(f"-part{part + 1}", items[part * size : (part + 1) * size]) for part in range(count)]
