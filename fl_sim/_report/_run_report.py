"""The report that every run gets when it ends."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path

from fl_sim._base._errors import RunWarning


def draw_run_report(folder: Path) -> None:
    from fl_sim._report._write import write_report  # loads pandas and matplotlib

    write_report([folder], folder)


_DRAW: ContextVar[Callable[[Path], None]] = ContextVar("draw", default=draw_run_report)


@contextmanager
def run_reports_by(draw: Callable[[Path], None]) -> Iterator[None]:
    token = _DRAW.set(draw)
    try:
        yield
    finally:
        _DRAW.reset(token)


def run_reports(is_wanted: bool) -> AbstractContextManager[None]:
    """Drawing a report takes longer than a short run, and nobody reads that of a trial."""
    return run_reports_by(draw_run_report if is_wanted else lambda folder: None)


def report_on_run(folder: Path) -> None:
    try:
        _DRAW.get()(folder)
    except Exception as error:  # the run is safe on disk, and no fault in drawing may fail it
        message = f"The run is saved, but its report failed: {error}. Try `fl-sim report {folder}`."
        warnings.warn(message, RunWarning, stacklevel=2)
