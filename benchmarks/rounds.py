"""Seconds a round beside stock Flower, pfl and a plain torch loop, once all have reached the same model."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import load_file

from fl_sim._learning._training._cohort import Cohort, one_torch_thread
from fl_sim._settings._settings_io import load_settings
from fl_sim._simulation._experiment import Experiment
from fl_sim._simulation._runner import continue_run, create_run
from strategies._internal import _keyed_random
from tests.loopback import run_isolated

PEERS = Path(__file__).parent / "peers"
WARM_UP_ROUNDS = 2
# The distance between two final models, as a share of the distance that training moved them.
# Rounding grows over many steps through ReLUs.
LINEAR_AGREEMENT, AGREEMENT = 1e-4, 2e-2
LOGISTIC = [
    {"fleet.devices": 50, "data.samples-per-device": 500, "rounds": 102},
    {"fleet.devices": 1000, "data.samples-per-device": 60, "rounds": 7},
]
NETWORKS = [
    {
        "model.name": model,
        "train.batch-size": size,
        "train.learning-rate": 0.05,
        "fleet.devices": 10,
        # Later full-batch rounds amplify rounding, until torch's float32 is 5% from its own float64.
        "rounds": 10 if size else 6,
    }
    for model in ("mlp", "cnn")
    for size in (None, 50)
]
USERS_MODELS = [
    {"fleet.devices": 10, "train.batch-size": 32, "rounds": 10} | settings
    for settings in (
        {
            "model.name": "benchmarks.peers.task:LeNet",
            "data.samples-per-device": 400,
            "train.learning-rate": 0.02,
        },
        {
            "model.name": "benchmarks.peers.task:resnet18",
            "data.samples-per-device": 64,
            "train.learning-rate": 1e-4,
            # The peers do not test, and testing on 10,000 images would be a third of our round.
            "data.validation-samples": 256,
            "rounds": 3,
        },
    )
]


class Contest:
    """One task for all. fl-sim runs it before and after each peer, in case the machine's speed drifts."""

    def __init__(self, scratch: Path, data_dir: Path, settings: dict) -> None:
        # Under fading, no round can reuse the allocation before it.
        self._settings = settings | {"data.name": "mnist", "data.dir": data_dir, "radio.fading": "rayleigh"}
        self.scratch, self._ours_s = scratch, []
        trained, start = load_file(self._run_ours() / "model.safetensors"), self.experiment.initial_weights
        names = [name for name, array in start.items() if array.dtype.kind == "f"]
        self._start, self._trained = (np.concatenate([w[n].ravel() for n in names]) for w in (start, trained))
        _export(self.experiment, scratch)

    def _run_ours(self) -> Path:
        out = self.scratch / f"run-{len(self._ours_s)}"
        folder, self.experiment = create_run(load_settings(None, self._settings | {"out": out}))
        ends_s = [time.perf_counter()]
        continue_run(folder, self.experiment, lambda row: ends_s.append(time.perf_counter()))
        self._ours_s.append(np.diff(ends_s)[WARM_UP_ROUNDS:].mean())
        return folder

    def flower(self, wrap: bool = False) -> None:
        nodes = f"num-supernodes={len(self.experiment.fleet)} client-resources-num-cpus=1"
        config = f"task={json.dumps(str(self.scratch))} wrap={json.dumps(wrap)}"
        command = ["flwr", "run", PEERS, "--stream", "--federation-config", nodes, "--run-config", config]
        output = run_isolated(command, self.scratch / "flower", timeout=1800).stdout
        if not (self.scratch / "flwr run.npz").exists():
            raise SystemExit(output)
        self._run_ours()

    def script(self, python: str, name: str, *arguments: str) -> None:
        subprocess.run(
            [python, PEERS / name, self.scratch, *arguments], check=True, stdout=subprocess.DEVNULL
        )
        self._run_ours()

    def ratio(self, peer: str) -> float:
        """The time of the peer that has just run, over ours."""
        result = np.load(self.scratch / f"{peer}.npz")
        moved = np.linalg.norm(self._trained - self._start)
        apart = np.linalg.norm(result["weights"] - self._trained) / moved
        if not apart < (LINEAR_AGREEMENT if self.experiment.settings.model.name == "logistic" else AGREEMENT):
            raise SystemExit(f"{peer} reached another model: {apart:.1e} of the way apart.")
        theirs_s, ours_s = result["round_s"][WARM_UP_ROUNDS:].mean(), np.mean(self._ours_s[-2:])
        print(f"  {peer}: {theirs_s:.3f} s, ours {ours_s:.3f} s, {theirs_s / ours_s:.2f}x, {apart:.0e} apart")
        return float(theirs_s / ours_s)


@contextmanager
def contest(data_dir: Path, settings: dict) -> Iterator[Contest]:
    with tempfile.TemporaryDirectory() as scratch:
        held = Contest(Path(scratch), data_dir, settings)
        recipe, model = held.experiment.recipe, held.experiment.settings.model.name
        batch = recipe.batch_size or "full"
        print(f"{model}, {len(held.experiment.fleet)} x {recipe.samples(0)}, batch {batch}")
        print(f"  our training alone: {_training_seconds(held.experiment):.3f} s")
        yield held


def _export(experiment: Experiment, folder: Path) -> None:
    recipe, devices, rounds = experiment.recipe, range(len(experiment.fleet)), experiment.settings.rounds
    inputs, labels = recipe.data(np.stack([recipe.partition.rows(device) for device in devices]))
    orders = [
        [recipe.orders(r + 1, d).numpy() for d in devices] for r in range(rounds if recipe.batch_size else 0)
    ]
    for name, array in {"inputs": inputs, "labels": labels, "orders": orders}.items():
        np.save(folder / f"{name}.npy", np.asarray(array))
    facts = {name: getattr(recipe, name) for name in ("learning_rate", "batch_size", "local_iterations")}
    # With these, dropout makes the same draws everywhere.
    seeds = [[_keyed_random.key(recipe.seed, "training", r + 1, d) for d in devices] for r in range(rounds)]
    facts |= {"model": experiment.settings.model.name, "rounds": rounds, "seeds": seeds}
    (folder / "recipe.json").write_text(json.dumps(facts))
    np.savez(folder / "start.npz", *experiment.initial_weights.values())


def _training_seconds(experiment: Experiment) -> float:
    """Local training alone, at the best of three tries."""
    shares, times_s = dict.fromkeys(range(len(experiment.fleet)), 1 / len(experiment.fleet)), []
    with one_torch_thread() as threads:
        cohort = Cohort(experiment.settings.model.name, experiment.model, experiment.recipe, threads)
        for _ in range(3):
            start_s = time.perf_counter()
            cohort.train_for_mean(experiment.initial_weights, shares, 1, 0.0)
            times_s.append(time.perf_counter() - start_s)
        cohort.close()
    return min(times_s)


def logistic(data_dir: Path, pfl_python: str | None) -> None:
    for settings in LOGISTIC:
        with contest(data_dir, settings) as held:
            wrap = settings is LOGISTIC[0]
            held.flower(wrap)
            stock = held.ratio("flwr run")
            if wrap:
                print(f"  the wrapper and mod add {held.ratio('wrapped') / stock - 1:+.1%} a round")
            if pfl_python is None:
                print("  pfl: not measured. Give --pfl-python.")
            else:
                held.script(pfl_python, "pfl_fedavg.py")
                held.ratio("pfl")


def networks(data_dir: Path, tasks: list[dict]) -> None:
    for settings in tasks:
        with contest(data_dir, settings) as held:
            held.flower()
            held.ratio("flwr run")
            ratios = {}
            for threads in range(1, torch.get_num_threads() + 1):
                held.script(sys.executable, "torch_loop.py", str(threads))
                ratios[threads] = held.ratio(f"torch loop on {threads}")
            print(f"  the torch loop at its best thread count: {min(ratios.values()):.2f}x")
