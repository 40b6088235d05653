"""One look for every plot: column width, colour-blind safe, and readable in greyscale."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

COLUMN_WIDTH_IN = 3.5
PANEL_HEIGHT_IN = 2.1

# Okabe and Ito's palette, without the yellow that vanishes on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "X", "P", "*", "<", ">", "p", "d")
DASHES = ("-", "--", "-.", ":")
# Metadata by format that leaves the date out.
UNDATED: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}

_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # publishers refuse the default Type 3 fonts
}


def series_style(index: int) -> dict[str, Any]:
    """Keywords for `plot`. Marker and dashes change with the colour, so that greyscale loses nothing."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
    }


@contextmanager
def styled_figure(height_in: float = PANEL_HEIGHT_IN, width_in: float = COLUMN_WIDTH_IN) -> Iterator[Figure]:
    """A figure to draw and save inside the block. It needs no display, and leaves no global state."""
    with matplotlib.rc_context(_SETTINGS):
        yield Figure(figsize=(width_in, height_in), layout="constrained")


def save_figure(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf"), dpi: int = 200) -> None:
    """Write `stem`.png and `stem`.pdf, with no date in them, so that equal data give equal files."""
    for suffix in formats:
        figure.savefig(stem.with_name(f"{stem.name}.{suffix}"), dpi=dpi, metadata=UNDATED.get(suffix))
