"""The process that runs Flower's runtime for `engine = "flower"`. `_flower_process` starts it."""

import sys
import warnings
from pathlib import Path
from typing import Any

from fl_sim._base._processes import serve_parent

# Flower polls each node ten times a second, so more nodes than this only cost time.
_MAX_NODES = 1000


def _serve() -> None:
    folder = Path(sys.argv[2])
    answer = serve_parent(int(sys.argv[1]))

    def tell(kind: str, content: Any = None) -> None:
        answer([kind, content])

    from flwr.app import Context
    from flwr.serverapp import Grid, ServerApp
    from flwr.simulation import run_simulation

    from fl_sim._base._errors import RunWarning
    from fl_sim._simulation._engines._flower_client import app as client_app
    from fl_sim._simulation._engines._flower_grid import FlowerGrid
    from fl_sim._simulation._rounds import run_rounds
    from fl_sim._simulation._runner import explained_errors, reopen_run

    experiment = reopen_run(folder, {})
    devices = len(experiment.fleet)
    server_app = ServerApp()
    log_warning = warnings.showwarning
    warnings.showwarning = lambda message, category, *where: (
        tell("warning", str(message)) if category is RunWarning else log_warning(message, category, *where)
    )

    @server_app.main()
    def main(grid: Grid, context: Context) -> None:
        try:
            with explained_errors(folder):
                run_rounds(folder, experiment, FlowerGrid(grid, experiment), lambda row: tell("round", row))
        except ValueError as error:
            tell("error", str(error))
        else:
            tell("done")

    gpus = 0.0 if experiment.recipe.torch_device.type != "cuda" else 0.25
    resources: Any = {"client_resources": {"num_cpus": 1, "num_gpus": gpus}}
    run_simulation(server_app, client_app, min(devices, _MAX_NODES), backend_config=resources)


if __name__ == "__main__":
    _serve()
