"""Run federated learning over a wireless network, and load what it cost. docs/studies.md has examples."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fl_sim._analysis._cost_to_accuracy import cost_to_accuracy
    from fl_sim._api import run
    from fl_sim._learning._training._local_task import LocalTask
    from fl_sim._store._runs import Run, load_run, load_runs

__all__ = ["LocalTask", "Run", "cost_to_accuracy", "load_run", "load_runs", "run"]

# Loaded at first use, so that the command line starts without pandas and torch.
_MODULE_OF = {
    "LocalTask": "_learning._training._local_task",
    "Run": "_store._runs",
    "cost_to_accuracy": "_analysis._cost_to_accuracy",
    "load_run": "_store._runs",
    "load_runs": "_store._runs",
    "run": "_api",
}

if not TYPE_CHECKING:  # so that a type checker still finds a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        import_module(f"{__name__}._base._name_clash").refuse_name_clash()
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
