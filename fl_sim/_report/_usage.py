"""What each device spent, from a devices.csv of any size."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from allocator._internal import Floats
from fl_sim._base._errors import UserError
from fl_sim._store._run_folder import CONFIG, DEVICES
from fl_sim._store._runs import Run, device_chunks


@dataclass(frozen=True, eq=False)
class Usage:
    """A value for each device of the fleet, over the whole run. `mean_gain` is NaN if it was never seen."""

    energy_j: Floats
    mean_gain: Floats


def device_usage(run: Run) -> Usage:
    energy_j, gain_sum, sightings = np.zeros((3, run.settings["fleet.devices"]))
    for chunk in device_chunks(run, ("round", "device_index", "energy_j", "gain")):
        rows = chunk[chunk["device_index"] >= 0]
        index, gain = rows["device_index"].to_numpy(), rows["gain"].to_numpy()
        if (index >= len(energy_j)).any():
            raise UserError(f"{run.folder / DEVICES} has more devices than its {CONFIG}. Restore them both.")
        np.add.at(energy_j, index, rows["energy_j"].to_numpy())
        np.add.at(gain_sum, index, np.nan_to_num(gain))
        np.add.at(sightings, index, np.isfinite(gain).astype(float))
    return Usage(energy_j, gain_sum / np.where(sightings > 0, sightings, np.nan))


def fullest_round(run: Run) -> pd.DataFrame:
    """The participants' rows in the first of the rounds that had most of them."""
    chosen = int(run.rounds["participants"].to_numpy().argmax()) + 1
    pieces = []
    for chunk in device_chunks(run):
        pieces.append(chunk[(chunk["round"] == chosen) & (chunk["bandwidth_hz"] > 0)])
        if (chunk["round"] > chosen).any():
            break
    return pd.concat(pieces, ignore_index=True)


def jain_index(values: Floats) -> float:
    """1 if all are equal, and 1/n if one has everything. NaN if all are zero."""
    if not values.any():
        return math.nan
    scaled = values / values.max()
    return float(scaled.sum() ** 2 / (len(scaled) * np.square(scaled).sum()))


def lorenz_curve(values: Floats) -> tuple[Floats, Floats]:
    """Shares of the devices, lowest first, and their shares of the total. Both run from 0 to 1."""
    totals = np.concatenate([[0.0], np.cumsum(np.sort(values))])
    return np.linspace(0.0, 1.0, len(totals)), totals / totals[-1]
