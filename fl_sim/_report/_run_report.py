"""The report that every run gets when it ends."""

import warnings
from pathlib import Path

from fl_sim._base._errors import RunWarning


def report_on_run(folder: Path) -> None:
    try:
        from fl_sim._report import write_report

        write_report([folder], folder)
    except Exception as error:  # the run is safe on disk, and no fault in drawing may fail it
        message = f"The run is saved, but its report failed: {error}. Try `fl-sim report {folder}`."
        warnings.warn(message, RunWarning, stacklevel=2)
