"""The report that every run gets when it ends."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from fl_sim._base._errors import RunWarning

_IS_WANTED = ContextVar("is_wanted", default=True)


@contextmanager
def run_reports(is_wanted: bool) -> Iterator[None]:
    """Drawing a report takes longer than a short run, and nobody reads that of a trial."""
    token = _IS_WANTED.set(is_wanted)
    try:
        yield
    finally:
        _IS_WANTED.reset(token)


def report_on_run(folder: Path) -> None:
    if not _IS_WANTED.get():
        return
    try:
        from fl_sim._report import write_report

        write_report([folder], folder)
    except Exception as error:  # the run is safe on disk, and no fault in drawing may fail it
        message = f"The run is saved, but its report failed: {error}. Try `fl-sim report {folder}`."
        warnings.warn(message, RunWarning, stacklevel=2)
