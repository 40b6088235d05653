"""Tables as CSV and as LaTeX."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from fl_sim._report._content import Table
from fl_sim._report._wording import MISSING, printable
from strategies._internal import escape

_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    # After the \\ that ends a row, LaTeX would take a bracket or a star for an argument.
    | {char: f"{{{char}}}" for char in "[*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        "±": r"$\pm$",
        MISSING: r"\textendash{}",
    }
)
_LIGATURE = re.compile(r"([-,])(?=\1)")


def to_csv(table: Table) -> str:
    text = io.StringIO()
    # With a bare line feed as terminator, Python before 3.13 leaves a carriage return unquoted.
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(table.exact.columns)
    writer.writerows(map(_csv_cell, row) for row in table.exact.itertuples(index=False))
    return text.getvalue()


def to_latex(table: Table) -> str:
    """A bare tabular, for the author to put in a float of their own."""
    wrapping = rf"p{{{0.5 / max(table.align.count('p'), 1):.2f}\linewidth}}"
    lines = [
        f"% {printable(table.caption)}",
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{table.align.replace('p', wrapping)}}}",
        r"\toprule",
        _latex_row(table.header),
        r"\midrule",
        *map(_latex_row, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def latex_text(text: str) -> str:
    return _LIGATURE.sub(r"\1{}", printable(text).translate(_LATEX))


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(map(latex_text, cells)) + r" \\"


def _csv_cell(value: Any) -> Any:
    return escape(value) if isinstance(value, str) else "" if pd.isna(value) else value
