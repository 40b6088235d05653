"""One piece of a sweep's work, the same in a local worker and on a cluster. It travels as JSON."""

import os
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from fl_sim._analysis._metric import metric_of
from fl_sim._analysis._provenance import Code
from fl_sim._base._errors import UserError
from fl_sim._base._own._part import forget_earlier_runs
from fl_sim._report._run_report import report_on_run, run_reports
from fl_sim._settings._settings_io import settings_from
from fl_sim._simulation._replay import NeedsTrainingError
from fl_sim._simulation._reprice import reprice, shapes_training
from fl_sim._store._run_folder import SUMMARY, read_settings, read_summary
from fl_sim._store._runs import load_run
from fl_sim._study._limits import LimitReachedError, Limits, Watch
from fl_sim._study._own_code import check_code

# Takes the number of rounds done.
OnProgress = Callable[[int], None]


@dataclass(frozen=True)
class Job:
    """Reprice `source` into `folder`, or without a source, train there from wherever it has come to.

    `limits` has the fields of `Limits`. A `data_checksum` of None lets any data pass.
    """

    folder: str
    settings: dict[str, Any]
    data_checksum: str | None
    source: str | None = None
    threads: int = 1
    code: Code = field(default_factory=dict)
    limits: dict[str, Any] | None = None
    with_report: bool = True


@dataclass(frozen=True)
class Outcome:
    """`status` is finished, failed, refused if the source cannot stand in for the training, or limited.

    `error` then names the limit that was reached.
    """

    status: str
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


class Workers(Protocol):
    """Up to `count` threads may be in `do` at once. `stop` ends their jobs, and lets them return."""

    count: int
    cores: int

    def do(self, job: Job, on_progress: OnProgress) -> Outcome: ...

    def stop(self) -> None: ...


def do_job(job: Job, on_progress: OnProgress) -> Outcome:
    status, message = "finished", None
    forget_earlier_runs()
    with warnings.catch_warnings(record=True) as caught, run_reports(job.with_report):
        try:
            if job.source is None:
                _train(job, on_progress)
            else:
                _reprice(job, Path(job.source))
        except NeedsTrainingError as error:
            status, message = "refused", str(error)
        except LimitReachedError as error:
            status, message = "limited", str(error)
        except Exception as error:  # a user's own method, model or data can raise anything
            if os.environ.get("FL_SIM_TRACEBACK"):
                traceback.print_exc()
            kind = "" if isinstance(error, UserError) else f"{type(error).__name__}: "
            status, message = "failed", f"{kind}{error}"
    return Outcome(status, message, list(dict.fromkeys(str(warning.message) for warning in caught)))


def _reprice(job: Job, source: Path) -> None:
    prices = {key: value for key, value in job.settings.items() if not shapes_training(key)}
    check_code(prices, {key: modules for key, modules in job.code.items() if key in prices})
    try:
        unset = dict.fromkeys((key for key in read_settings(source).flat() if not shapes_training(key)), "")
        reprice(source, unset | prices | {"out": job.folder})
    except UserError as error:
        # A damaged source is no fault of this cell. If the fault is the cell's own, training will show it.
        raise NeedsTrainingError(str(error)) from None


def _train(job: Job, on_progress: OnProgress) -> None:
    folder = Path(job.folder)
    is_begun = (folder / SUMMARY).exists()
    if is_begun and read_summary(folder)["status"] == "finished":
        report_on_run(folder)  # all that it lacks
        return
    check_code(job.settings, job.code)
    import torch

    from fl_sim._simulation._runner import continue_run, create_run, reopen_run

    if is_begun:
        experiment = reopen_run(folder, {"data.dir": job.settings["data.dir"]})
    else:
        _, experiment = create_run(settings_from(job.settings | {"out": job.folder}))
    if job.data_checksum not in (None, experiment.dataset.checksum):
        raise UserError(
            f"{experiment.dataset.name} is not the data that the sweep began with. It must be the same "
            "each time it is loaded, and on every machine."
        )
    torch.set_num_threads(job.threads)
    watch = None
    if job.limits is not None:
        settings, sign = experiment.settings, metric_of(load_run(folder)).sign
        watch = Watch(Limits(**job.limits), settings.rounds, settings.stop.hold_rounds, sign)

    def on_round(row: dict[str, Any]) -> None:
        on_progress(row["round"])
        if watch:
            watch.check(row)

    continue_run(folder, experiment, on_round)
