"""`fl-sim run` and `fl-sim resume`."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fl_sim._cli._commands._options import SetOption

if TYPE_CHECKING:
    from fl_sim._simulation._experiment import Experiment

INTERRUPTED = 130


def run(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG.toml]", help="A file of settings.")
    ] = None,
    assignments: SetOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder for the run. By default one under runs/.")
    ] = None,
) -> None:
    """Train, allocating and accounting every round."""
    from fl_sim._cli._second_process import SecondProcess
    from fl_sim._report._run_report import run_reports_by

    with SecondProcess() as second, run_reports_by(second.draw_report):
        with _quick_imports():
            from fl_sim._settings._settings_io import load_settings, parse_assignments

            overrides = parse_assignments(assignments or []) | ({"out": str(out)} if out else {})
            settings = load_settings(config, overrides)
            second.compile_allocator(settings.allocation.method, str(settings.fleet.hardware))
            from fl_sim._simulation._runner import create_run

        second.wait_for_allocator()
        _continue(*create_run(settings))


def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The run's folder.")],
    assignments: SetOption = None,
) -> None:
    """Continue an interrupted run, or extend a finished one with --set rounds=N."""
    with _quick_imports():
        from fl_sim._settings._settings_io import parse_assignments
        from fl_sim._store._run_folder import read_summary

        read_summary(folder)  # a wrong folder should not wait for torch to load
        from fl_sim._simulation._runner import reopen_run

    _continue(folder, reopen_run(folder, parse_assignments(assignments or [])))


@contextmanager
def _quick_imports() -> Iterator[None]:
    """Imports make millions of objects that last, and each garbage collection would walk through them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _continue(folder: Path, experiment: "Experiment") -> None:
    from fl_sim._cli._display import print_result, round_progress
    from fl_sim._simulation._runner import continue_run
    from fl_sim._store._run_folder import read_summary

    try:
        with round_progress(experiment.settings) as on_round:
            continue_run(folder, experiment, on_round)
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. Continue with `fl-sim resume {folder}`.", err=True)
        raise typer.Exit(INTERRUPTED) from None
    print_result(folder, read_summary(folder))
