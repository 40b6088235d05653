"""`fl_sim.run`."""

from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fl_sim._cli._display import round_progress
from fl_sim._settings._settings_io import flatten, load_settings
from fl_sim._store._runs import Run, load_run


def run(
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Run:
    """Do what `fl-sim run` does, and open the result.

    `settings` has dotted keys or nested tables, as in `{"rounds": 50, "allocation.method": "zhou2022"}`, and
    overrides the TOML file `config`. `out` is a new folder, by default under runs/. Raises ValueError for
    settings that cannot run, and if training diverges.
    """
    if not isinstance(settings, Mapping | None):
        raise TypeError(f"settings is {settings!r}. Give a dict, or give a file as config=...")
    values = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in flatten(settings or {}).items()
    }
    if out is not None:
        values["out"] = Path(out)
    chosen = load_settings(None if config is None else Path(config), values)

    from fl_sim._simulation._runner import continue_run, create_run

    folder, experiment = create_run(chosen)
    bar = round_progress(experiment.dataset.name, chosen.rounds)
    with bar if progress else nullcontext(lambda row: None) as on_round:
        continue_run(folder, experiment, on_round)
    return load_run(folder)
