"""Choose the page for some folders, and write it with its files."""

import re
from collections.abc import Sequence
from pathlib import Path

from fl_sim._analysis._holding import own_hold
from fl_sim._base._errors import UserError
from fl_sim._report._charts._drawing import render
from fl_sim._report._comparison_page import comparison_page
from fl_sim._report._content import Chart, Page, Section
from fl_sim._report._html import to_html
from fl_sim._report._run_page import run_page
from fl_sim._report._table_files import to_csv, to_latex
from fl_sim._store._run_folder import write_atomically
from fl_sim._store._runs import REPORT, is_sweep, open_folders, read_sweep

_LINKED_FILE = re.compile(rb'<a href="((?:figures|tables)/[\w.-]+\.(?:pdf|png|csv|tex))">')


def write_report(
    folders: Sequence[Path],
    out: Path,
    *,
    targets: Sequence[float] = (),
    hold_rounds: int | None = None,
    with_files: bool = False,
) -> Path:
    """Write out/report.html on runs and sweeps, in place of any earlier report there, and give its path.

    A comparison also gets out/figures and out/tables. One run gets them if `with_files` is set, or if the
    earlier report had them, since they would go stale. `targets` default to a sweep's, or come from the data.
    `hold_rounds` defaults to a sweep's, or to the one that the runs stop at.
    """
    if not folders:
        raise UserError("There is nothing to report on. Give at least one folder of a run or a sweep.")
    runs, _ = open_folders(folders)
    sweeps = [read_sweep(folder) for folder in folders if is_sweep(folder)]
    hold_rounds = hold_rounds or own_hold(filter(is_sweep, folders), runs)
    is_comparison = bool(sweeps) or len(runs) > 1
    if is_comparison:
        chosen = targets or [target for sweep in sweeps for target in sweep.targets]
        page = comparison_page(runs, sweeps, chosen, out, hold_rounds)
    else:
        page = run_page(runs[0], targets, hold_rounds)

    return write_page(page, out, with_files or is_comparison)


def write_page(page: Page, out: Path, with_files: bool) -> Path:
    path = out / REPORT
    earlier = _linked_files(path)
    files = _files(page, with_files or bool(earlier))
    try:
        for name, content in files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            write_atomically(out / name, content, durable=False)
        for name in earlier - files.keys():
            (out / name).unlink(missing_ok=True)
    except OSError as error:
        raise UserError(
            f"Cannot write the report to {out}: {error.strerror}. Give `fl-sim report` another --out."
        ) from error
    return path


def warm_up() -> None:
    """Load the fonts, the backend and the template, so that the first real page is quicker."""
    chart = Chart("", "", lambda figure: figure.subplots().plot([0, 1]))
    _files(Page("", "", [], [Section("", [chart])]), with_files=False)


def remove_report(out: Path) -> None:
    """Remove the page with the figures and tables that it links to, and no other file."""
    for name in (*_linked_files(out / REPORT), REPORT):
        (out / name).unlink(missing_ok=True)


def _linked_files(page: Path) -> set[str]:
    return {name.decode() for name in _LINKED_FILE.findall(page.read_bytes())} if page.is_file() else set()


def _files(page: Page, with_files: bool) -> dict[str, bytes]:
    """Everything is made before anything is written, so that a failure leaves an earlier report whole."""
    files: dict[str, bytes] = {}
    svgs = {}
    for section in page.sections:
        for chart in section.charts:
            pictures = render(chart, ("svg", "pdf", "png") if with_files else ("svg",))
            svgs[chart.name] = pictures.pop("svg")
            files |= {f"figures/{chart.name}.{suffix}": content for suffix, content in pictures.items()}
        for table in section.tables if with_files else ():
            files[f"tables/{table.name}.csv"] = to_csv(table).encode(errors="replace")
            files[f"tables/{table.name}.tex"] = to_latex(table).encode()
    return files | {REPORT: to_html(page, svgs, with_files).encode(errors="replace")}
