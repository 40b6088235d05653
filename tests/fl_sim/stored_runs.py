"""Small run folders and sweeps, written directly and without training."""

import csv
import json

from fl_sim._settings._settings_io import settings_from
from fl_sim._store._recorder import ROUND_COLUMNS
from fl_sim._store._run_folder import write_settings, write_summary
from strategies._ledger._account import Row


def store_run(
    folder,
    accuracies=(0.5, 0.8, 0.9),
    settings=None,
    *,
    energies_j=(1.0, 3.0),
    round_s=2.0,
    names=None,
    status="finished",
    checksum="0badcafe",
):
    """In every round, device i spends `energies_j[i]`, or sits out if that is 0, and all take `round_s`."""
    folder.mkdir(parents=True)
    chosen = settings_from({"fleet.devices": len(energies_j)} | (settings or {}))
    write_settings(folder, chosen)
    active = [index for index, energy_j in enumerate(energies_j) if energy_j]
    round_j, rounds, devices = sum(energies_j), [], []
    for number, accuracy in enumerate(accuracies, 1):
        row = dict.fromkeys(ROUND_COLUMNS, 0.0) | {"round": number, "accuracy": accuracy, "gap": None}
        row |= {"energy_j": round_j, "total_energy_j": number * round_j, "full_speed_energy_j": 5 * round_j}
        row |= {"time_s": round_s, "total_time_s": number * round_s, "full_speed_time_s": round_s / 2}
        row |= {"compute_energy_j": 0.75 * round_j, "upload_energy_j": 0.25 * round_j}
        rounds.append((row | {"participants": len(active), "aggregated": len(active)}).values())
        devices += [
            Row(
                number,
                names[index] if names else index,
                "ok",
                gain=10.0 ** -(9 + index % 4),
                bandwidth_hz=20e6 * energies_j[index] / round_j,
                energy_j=energies_j[index],
                time_s=round_s,
                compute_time_s=round_s / (index + 2),
                upload_time_s=round_s - round_s / (index + 2),
                device_index=index,
            ).cells()
            for index in active
        ]
    for name, rows in (("rounds.csv", [ROUND_COLUMNS, *rounds]), ("devices.csv", [Row._fields, *devices])):
        with (folder / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
    done = 0 if status == "running" else len(accuracies)
    summary = {
        "format_version": 1,
        "name": chosen.name,
        "status": status,
        "stop_reason": {"finished": "all rounds are done", "diverged": "training diverged"}.get(status),
        "rounds": done,
        "accuracy": accuracies[-1] if done else None,
        "energy_j": done * round_j,
        "time_s": done * round_s,
        "data": {"name": chosen.data.name, "train_samples": 40, "test_samples": 10, "checksum": checksum},
        "model": {
            "name": "logistic",
            "parameters": 7850,
            "flops_per_sample": 31360.0,
            "forward_flops_per_sample": 15680.0,
        },
    }
    write_summary(folder, summary)
    return folder


def store_sweep(folder, cells, targets=(), format_version=1):
    """Each of `cells` gives a `folder`, and whatever else differs from a finished cell."""
    usual = {"label": "", "settings": {}, "status": "finished", "error": None, "repriced_from": None}
    listing = {"format_version": format_version, "name": "study", "targets": list(targets)}
    folder.mkdir(exist_ok=True)
    (folder / "sweep.json").write_text(json.dumps(listing | {"cells": [usual | cell for cell in cells]}))
    return folder
