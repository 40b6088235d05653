"""What a sweep shows in the terminal."""

import math
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from statistics import fmean
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from fl_sim._analysis._cost_to_accuracy import group_costs, targets_for
from fl_sim._analysis._groups import Group, by_metric, group_runs
from fl_sim._store._runs import REPORT, Run
from fl_sim._study._file import Study
from fl_sim._study._plan import HPARAMS, Slot

# A file or a pipe has no width to fit.
_UNLIMITED_COLUMNS = 10_000


def status(text: str) -> AbstractContextManager[Any]:
    return Console(stderr=True).status(text)


class SweepProgress:
    """The bar counts cells, and a cell in training by the share of its rounds that is done."""

    def __init__(self, study: Study) -> None:
        columns = [
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[tally]}"),
            TimeElapsedColumn(),
        ]
        self._bar = Progress(*columns, console=Console(stderr=True, emoji=False), refresh_per_second=4)
        self._cells = len(study.cells)
        self._task = self._bar.add_task(study.name, total=self._cells, tally=f"0/{self._cells} cells")
        self._share: dict[Slot, float] = {}
        self._ended: Counter[str] = Counter()
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.stop()

    def note_rounds(self, slot: Slot, rounds: int) -> None:
        with self._lock:
            self._share[slot] = rounds / (slot.blueprint.settings.rounds + 1)
            self._show()

    def note_end(self, slot: Slot) -> None:
        with self._lock:
            self._share.pop(slot, None)
            self._ended[slot.status] += 1
            self._show()

    def _show(self) -> None:
        ended, failed = self._ended.total(), self._ended["failed"]
        tally = f"{ended}/{self._cells} cells" + (f", {failed} failed" if failed else "")
        self._bar.update(self._task, completed=ended + sum(self._share.values()), tally=tally)


def print_summary(
    folder: Path, slots: Sequence[Slot], runs: Sequence[Run], targets: Sequence[float], hold_rounds: int
) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _UNLIMITED_COLUMNS
    lines = []
    if runs:
        groups = group_runs(runs)
        chosen = targets_for(groups, targets, hold_rounds)
        for alike in by_metric(groups).values():
            console.print(_table(alike, chosen if targets else chosen[-1:], hold_rounds))
        data = " and ".join(dict.fromkeys(run.summary["data"]["name"] for run in runs))
        lines.append(f"Means over seeds, on {data}. A cost after > is a lower bound: some seed fell short.")
        if hold_rounds > 1:
            lines.append(f"A target counts once {hold_rounds:,} rounds in a row reach it.")
    tally = Counter(map(_fate, slots))
    lines.append(f"Cells: {', '.join(f'{count} {fate}' for fate, count in tally.items())}.")
    lines += [f"Failed: {slot.cell.title}: {slot.error}" for slot in slots if slot.status == "failed"]
    if (folder / REPORT).exists():
        lines += [f"Report: {folder / REPORT}", f"HParams: tensorboard --logdir {folder / HPARAMS}"]
    for line in lines:
        console.print(line, soft_wrap=True)


def _fate(slot: Slot) -> str:
    if slot.status == "failed":
        return "failed"
    return "finished before" if slot.was_finished else "repriced" if slot.repriced_from else "trained"


def _table(groups: Sequence[Group], targets: Sequence[float], hold_rounds: int) -> Table:
    rows = group_costs(groups, targets, hold_rounds).to_dict("records")
    costs = {(row["label"], row["target"]): row for row in rows}
    table = Table(box=None, pad_edge=False, collapse_padding=True)
    table.add_column("", overflow="fold")
    metric = groups[0].metric
    for heading in ("Seeds", metric.title, "Energy\nJ", "Time\ns", "Target", "J to\ntarget", "s to\ntarget"):
        table.add_column(heading, justify="right", no_wrap=True)
    for group in groups:
        finished = [run.summary for run in group.runs if run.summary["status"] == "finished"]
        seeds = str(len(finished)) + (f" of {len(group.runs)}" if len(finished) < len(group.runs) else "")
        totals = ["-"] * 3
        if finished:
            score, *spent = (fmean(s[key] for s in finished) for key in ("accuracy", "energy_j", "time_s"))
            totals = [metric.value_text(score), *(f"{cost:,.4g}" for cost in spent)]
        # A line a target, so that any number of them fits the terminal.
        to_reach = [
            "\n".join(_cost(costs[group.label, target], key) for target in targets)
            for key in ("energy_j", "time_s")
        ]
        table.add_row(group.label, seeds, *totals, "\n".join(map(metric.target_text, targets)), *to_reach)
    return table


def _cost(row: Mapping[str, Any], key: str) -> str:
    if not row["reached"]:
        return "never"
    return f">{row[f'{key}_at_least']:,.4g}" if math.isnan(row[key]) else f"{row[key]:,.4g}"
