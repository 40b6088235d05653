"""A tuning from the command line to its summary."""

from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from fl_sim._report._wording import counted
from fl_sim._report._write import write_page
from fl_sim._store._runs import REPORT
from fl_sim._study._command import opened_workers
from fl_sim._study._terminal import status
from fl_sim._tune._bench import Bench
from fl_sim._tune._best import BEST, cautions, cost_text, verdict, write_best
from fl_sim._tune._journal import Journal, open_journal
from fl_sim._tune._page import choices_table, trials_text, tuning_page
from fl_sim._tune._search import Search
from fl_sim._tune._task import Request, Task, checked_task
from fl_sim._tune._tuning import Budget, Tuning, tune


def tune_in_terminal(
    request: Request,
    budget: Budget,
    out: Path | None,
    jobs: int | None,
    ray_address: str | None,
    started_s: float,
) -> bool:
    """Whether the fresh seeds confirmed the goal. `started_s` is the command's start, by `time.monotonic`."""
    if ray_address is not None:
        from fl_sim._study._ray_workers import check_address

        check_address(ray_address)
    with status("Checking the settings"):
        task = checked_task(request)
    with opened_workers(jobs, ray_address) as workers, open_journal(task, out, started_s) as journal:
        bench = Bench(task, journal, workers)
        try:
            with _TuningProgress(journal, budget) as progress:
                tuning = tune(bench, budget, progress.note_stage)
        finally:
            bench.stop()
        write_best(task, tuning, journal.folder)
        try:
            with status("Writing the report"):
                write_page(tuning_page(task, tuning, journal.elapsed_s), journal.folder, with_files=True)
        finally:
            _print_summary(task, tuning, journal.folder)
        bench.clear_work()
    return tuning.confirmation.is_met(task)


class _TuningProgress(Progress):
    """The bar is the share of the budget that has been used."""

    def __init__(self, journal: Journal, budget: Budget) -> None:
        self._journal, self._budget = journal, budget
        self._search: Search | None = None
        columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[tally]}")
        super().__init__(*columns, console=Console(stderr=True), refresh_per_second=2)
        self._task = self.add_task("Starting", total=budget.seconds, tally="")

    def note_stage(self, stage: str, search: Search) -> None:
        self._search = search
        self.update(self._task, description=stage)

    def get_renderables(self) -> Any:
        if self._search is not None:
            elapsed_s, total_s = self._journal.elapsed_s, self._budget.seconds
            tally = f"{_clock(elapsed_s)} of {_clock(total_s)}, {counted(len(self._search.trials), 'trial')}"
            for best in self._search.ranked()[:1]:
                tally += (
                    f", best on validation {best.candidate.energy_j:.3g} J, {best.candidate.time_s:.3g} s"
                )
            self.update(self._task, completed=elapsed_s, tally=tally)
        return super().get_renderables()


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))


def _print_summary(task: Task, tuning: Tuning, folder: Path) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    confirmation = tuning.confirmation
    choices = choices_table(task, confirmation.pick)
    table = Table(*choices.header, box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in choices.rows:
        table.add_row(*row)
    console.print(f"The goal is {task.goal_text}, on {task.start['data.name']}.", soft_wrap=True)
    console.print(table)
    lines = [trials_text(tuning), verdict(task, tuning)]
    if start := confirmation.start:
        lines.append(
            f"The starting settings held it on {start.held} of the first {len(start.results)}, for "
            f"{cost_text(start, 'energy_j')} J and {cost_text(start, 'time_s')} s."
        )
    lines += [*cautions(task, tuning), f"Settings: {folder / BEST}"]
    lines += [f"Report: {folder / REPORT}"] if (folder / REPORT).exists() else []
    for line in lines:
        console.print(line, soft_wrap=True)
