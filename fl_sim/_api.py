"""`fl_sim.run`."""

from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fl_sim._base._own._given import name_for
from fl_sim._cli._display import round_progress
from fl_sim._settings._options import OPTION_TABLES
from fl_sim._settings._settings_io import flatten, known_key, load_settings
from fl_sim._store._runs import Run, load_run


def run(
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Run:
    """Do what `fl-sim run` does, and open the result.

    Args:
        settings: Dotted keys or nested tables, as in `{"allocation.method": "zhou2022"}`. A key ends in its
            unit. They override the file `config`. Your own part may be the function, class or object itself.
        config: A TOML file of settings.
        out: A new folder for the run. By default one under runs/.
        progress: Whether to show a progress bar.

    Raises:
        ValueError: For settings that cannot run, and if training diverges.

    Example:
        >>> import fl_sim
        >>> run = fl_sim.run({"rounds": 2, "fleet.devices": 3}, progress=False)
        >>> run.summary["energy_j"] < run.summary["full_speed_energy_j"]
        True
    """
    if not isinstance(settings, Mapping | None):
        raise TypeError(f"settings is {settings!r}. Give a dict, or give a file as config=...")
    values = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in flatten(settings or {}).items()
    }
    for key, value in values.items():
        if known_key(key) in OPTION_TABLES and not isinstance(value, str | None):
            values[key] = name_for(known_key(key), value)
    if out is not None:
        values["out"] = Path(out)
    chosen = load_settings(None if config is None else Path(config), values)

    from fl_sim._simulation._runner import continue_run, create_run

    folder, experiment = create_run(chosen)
    bar = round_progress(experiment.settings)
    with bar if progress else nullcontext(lambda row: None) as on_round:
        continue_run(folder, experiment, on_round)
    return load_run(folder)
