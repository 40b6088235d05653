"""The ServerApp behind `flwr run .`."""

import json
import os
import sys
import tomllib
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fl_sim._base._errors import UserError
from fl_sim._cli._display import plain_warnings, print_result, score_text
from fl_sim._settings._settings_io import settings_from, with_paths_from
from fl_sim._simulation._engines._flower_grid import FlowerGrid
from fl_sim._simulation._rounds import run_rounds
from fl_sim._simulation._runner import create_run, explained_errors, finish_run
from fl_sim._store._run_folder import locked, read_summary

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    try:
        with plain_warnings():
            _run(grid, context)
    except ValueError as error:
        # Flower marks a run as failed only by an exception, and would print its traceback.
        sys.tracebacklimit = 0
        raise UserError(str(error)) from None


def _run(grid: Grid, context: Context) -> None:
    # The app runs from a copy, under a SuperLink that may have been started anywhere.
    os.chdir(_project_root())
    settings = settings_from(with_paths_from(Path.cwd(), context.run_config))
    if settings.engine != "flower":
        raise UserError("engine is 'local', and `flwr run` is Flower's runtime. Use `fl-sim run` for that.")
    folder, experiment = create_run(settings)
    devices, nodes = len(experiment.fleet), len(list(grid.get_node_ids()))
    print(f"Training on {experiment.dataset.name}, into {folder.resolve()}")
    if 0 < nodes < devices:
        print(f"{nodes} nodes play the {devices} devices. The result is the same, and more nodes are faster.")

    def report(row: dict[str, Any]) -> None:
        print(
            f"Round {row['round']}/{settings.rounds}: {score_text(settings, row)}, "
            f"{row['total_energy_j']:.4g} J, {row['total_time_s']:.4g} s"
        )

    with explained_errors(folder), locked(folder):
        run_rounds(folder, experiment, FlowerGrid(grid, experiment), report)
        finish_run(folder)
    print_result(folder.resolve(), read_summary(folder))


def _project_root() -> Path:
    """Where relative paths start: the SuperLink's folder if it is a checkout, or else the installed one."""
    here = Path.cwd()
    try:
        if tomllib.loads((here / "pyproject.toml").read_text("utf-8"))["project"]["name"] == "fl-sim":
            return here
    except (OSError, ValueError, KeyError):
        pass
    try:
        origin = json.loads(distribution("fl-sim").read_text("direct_url.json") or "{}")
    except PackageNotFoundError:
        return here
    checkout = Path(url2pathname(urlparse(origin["url"]).path)) if "dir_info" in origin else here
    return checkout if checkout.is_dir() else here
