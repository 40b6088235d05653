"""What a report is made of, before it becomes HTML and files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chart:
    """`name` is the stem of its files."""

    name: str
    caption: str
    draw: Callable[[Figure], object]


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` are rounded for the page and LaTeX, and `exact` goes to CSV.

    `align` has one letter per column: l, r, or p for text that wraps. `links` are for each row's first cell.
    """

    name: str
    caption: str
    header: Sequence[str]
    align: str
    rows: Sequence[Sequence[str]]
    exact: pd.DataFrame
    links: Sequence[str] = ()


@dataclass(frozen=True)
class Section:
    title: str
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    text: str = ""


@dataclass(frozen=True)
class Page:
    title: str
    lead: str
    warnings: Sequence[str]
    sections: Sequence[Section]
    headlines: Sequence[tuple[str, str]] = ()
