"""What a run shows in the terminal."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

if TYPE_CHECKING:
    from fl_sim._settings._settings import Settings


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, without its source line."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def round_progress(settings: "Settings") -> Iterator[Callable[[Mapping[str, Any]], None]]:
    columns = [
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("{task.fields[accuracy]}", markup=False),
        TimeRemainingColumn(elapsed_when_finished=True),
    ]
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as progress:
        task = progress.add_task(f"Training on {settings.data.name}", total=settings.rounds, accuracy="")
        yield lambda row: progress.update(task, completed=row["round"], accuracy=score_text(settings, row))


def score_text(settings: "Settings", row: Mapping[str, Any]) -> str:
    train, value = settings.train, row["accuracy"]
    return f"{value:.1%}" if train.metric_name == "accuracy" else f"{train.metric_label} {value:.4g}"


def print_result(folder: Path, summary: Mapping[str, Any]) -> None:
    from fl_sim._store._cost_models import cost_model_sentence

    data = summary["data"]
    table = Table(box=None, pad_edge=False)
    for heading in ("", "This run", "At full speed", "Saving"):
        table.add_column(heading, justify="right" if heading else "left")
    own, score = summary.get("metric"), summary["accuracy"]
    table.add_row(*((own["name"], f"{score:.5g}") if own else ("Accuracy", f"{score:.2%}")))
    for label, key, unit in (("Energy", "energy_j", "J"), ("Time", "time_s", "s")):
        spent, reference = summary[key], summary[f"full_speed_{key}"]
        saving = f"{1 - spent / reference:.1%}" if reference else ""
        table.add_row(label, f"{spent:,.5g} {unit}", f"{reference:,.5g} {unit}", saving)
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(
        f"{summary['model']['name']} on {data['name']}: {data['train_samples']:,} training and "
        f"{data['test_samples']:,} {'validation' if data.get('validation') else 'test'} samples",
        soft_wrap=True,
    )
    console.print(table)
    console.print(cost_model_sentence(summary), soft_wrap=True)
    if summary["largest_gap"] is not None:
        console.print(f"Each allocation is proven within {summary['largest_gap']:.0e} of the optimum.")
    console.print(f"Ended after round {summary['rounds']}, since {summary['stop_reason']}.", soft_wrap=True)
    console.print(f"Results: {folder}", soft_wrap=True)
