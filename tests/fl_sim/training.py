"""Make and compare small runs."""

import json
from contextlib import closing

import numpy as np
import pandas as pd
from safetensors.numpy import load_file
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from fl_sim._learning._training._cohort import one_torch_thread
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._engines._local import LocalGrid
from fl_sim._simulation._rounds import run_rounds
from fl_sim._simulation._runner import create_run

SMALL = {"rounds": 3, "fleet.devices": 6, "data.samples-per-device": 40}
# Every kind of state that a run can carry from one round to the next.
STATEFUL = {
    "rounds": 8,
    "fleet.devices": 6,
    "data.samples-per-device": 40,
    "data.split": "dirichlet",
    "data.size-spread": 0.5,
    "radio.fading": "rayleigh",
    "radio.correlation": 0.8,
    "radio.estimate-error-db": 2.0,
    "fleet.speed-m-per-round": 5.0,
    "fleet.battery-j": 0.003,
    "fleet.battery-spread": 0.8,
    "allocation.spare-batteries": True,
    "allocation.deadline-s": 0.05,
    "selection.name": "price-aware",
    "selection.count": 3,
    "compression.keep-fraction": 0.1,
    "aggregation.name": "fedadam",
    "aggregation.server-learning-rate": 0.01,
}
# As much of that as the local engine books for the whole cohort at once, with polls and a broadcast.
WITHOUT_MESSAGES = {key: value for key, value in STATEFUL.items() if not key.startswith("compression")} | {
    "selection.name": "power-of-choice",
    "radio.downlink": True,
    "fleet.radio-receive-w": 0.01,
    "allocation.energy-weight": 0.9,
}


def train(folder, settings, on_round=lambda row: None, config=None, cores=1):
    """A local run without its report, which would take most of the time."""
    _, experiment = create_run(load_settings(config, settings | {"out": str(folder)}))
    with one_torch_thread(), closing(LocalGrid(experiment, cores)) as grid:
        run_rounds(folder, experiment, grid, on_round)
    return folder


def as_flags(settings):
    return [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", float_precision="round_trip")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def weights(folder):
    return load_file(folder / "model.safetensors")


def events(folder):
    """(tag, step, value) of everything in TensorBoard, by its own reader."""
    return [
        (value.tag, event.step, getattr(value, value.WhichOneof("value")))
        for path in sorted((folder / "tensorboard").glob("*tfevents*"))
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
    ]


def assert_identical(folder, other):
    for name in ("rounds.csv", "devices.csv", "model.safetensors"):
        assert (folder / name).read_bytes() == (other / name).read_bytes(), name
    assert summary(folder) == summary(other)
    assert events(folder) == events(other)


def assert_same_ledger_and_close_weights(folder, other, top_k=False):
    """With `top_k`, rounding may swap two values at the edge of the kept share."""
    ledger, other_ledger = table(folder, "devices"), table(other, "devices")
    losses = [frame.pop("train_loss") for frame in (ledger, other_ledger)]
    pd.testing.assert_frame_equal(ledger, other_ledger, check_exact=True)
    np.testing.assert_allclose(*losses, rtol=1e-2 if top_k else 1e-4)
    for name, array in weights(folder).items():
        difference = array - weights(other)[name]
        assert np.linalg.norm(difference) < (2e-2 if top_k else 1e-5) * np.linalg.norm(array), name
