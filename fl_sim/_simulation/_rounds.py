"""The loop of rounds, the same on both engines. It stands in for `Strategy.start`, which cannot resume."""

import gc
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, RecordDict

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._flower_internals import quiet_flower
from fl_sim._learning import _aggregation
from fl_sim._learning._models import Weights, load_weights, quickest_form
from fl_sim._learning._training._autograd import score
from fl_sim._simulation._engines._device_grid import DeviceGrid
from fl_sim._simulation._experiment import Experiment, wrapped_strategy
from fl_sim._store._checkpoint import Arrays, Checkpoint, CheckpointWriter, latest_checkpoint
from fl_sim._store._identity import first_change, run_identity
from fl_sim._store._recorder import Progress, Recorder
from fl_sim._store._run_folder import CONFIG, DEVICES, read_summary, write_model, write_summary
from fl_sim._store._stopping import reason_to_stop, refuse_passed_stop
from strategies import ResourceAware
from strategies._internal import RoundAccount, last_account, record_of, values_of

# A test loss this many times the untrained model's counts as divergence, even if it is still finite.
_DIVERGED_LOSS_RATIO = 1000.0
_REPLY_TIMEOUT_S = 24 * 3600.0


def run_rounds(
    folder: Path, experiment: Experiment, grid: DeviceGrid, on_round: Callable[[dict[str, Any]], None]
) -> None:
    """Continue the run in `folder` from its last checkpoint, if it has one, to its end."""
    settings, recipe = experiment.settings, experiment.recipe
    test_inputs = torch.from_numpy(experiment.dataset.scored.features()).to(recipe.torch_device)
    test_labels = torch.from_numpy(experiment.dataset.scored.labels).to(recipe.torch_device)
    model = quickest_form(settings.model.name, experiment.model)

    def evaluate(weights: Weights) -> tuple[float, float]:
        load_weights(model, weights)
        return score(model, test_inputs, test_labels)

    state = starting_point(folder, experiment)
    if state is None:
        initial = evaluate(experiment.initial_weights)
        identity = run_identity(settings, experiment.dataset.checksum)
        state = Checkpoint(Progress(*initial, *initial), identity, experiment.initial_weights)
    progress, divergence = state.progress, None
    buffers = state.model.keys() & dict(experiment.model.named_buffers(remove_duplicate=False))

    with (
        quiet_flower(),
        _collector_skips_old_objects(),
        np.errstate(over="ignore", invalid="ignore"),
        Recorder(folder, progress, settings.data.name) as recorder,
    ):
        inner = _aggregation.inner_strategy(settings.aggregation)
        strategy = wrapped_strategy(inner, experiment)
        _aggregation.restore_optimiser(inner, state.optimiser)
        _restore_clients(grid, state.clients)
        if progress.rounds:
            strategy.restore(folder / DEVICES)
        checkpoints = CheckpointWriter(folder, recorder)

        reason = reason_to_stop(settings, progress, state.stop_reason)
        while reason is None:
            weights = _train_round(strategy, grid, progress.rounds + 1, state.model, buffers)
            account = last_account(strategy.ledger)
            accuracy, loss = evaluate(weights)
            if divergence := _divergence(account, weights, loss, progress):
                break
            row = recorder.write_round(account, accuracy, loss)
            state.model, state.stop_reason = weights, strategy.stop_reason
            state.optimiser, state.clients = _aggregation.optimiser_state(inner), _client_arrays(grid)
            reason = reason_to_stop(settings, progress, state.stop_reason)
            checkpoints.write(state, is_last=reason is not None)
            on_round(row)

    if not divergence and all(map(np.array_equal, state.model.values(), experiment.initial_weights.values())):
        message = f"No update ever arrived, so the model is untrained. The statuses in {DEVICES} say why."
        warnings.warn(message, RunWarning, stacklevel=2)
    write_model(folder, state.model, experiment.dataset.name)
    ending = {"status": "diverged" if divergence else "finished", "stop_reason": divergence or reason}
    write_summary(folder, read_summary(folder) | progress.figures() | ending)


def starting_point(folder: Path, experiment: Experiment) -> Checkpoint | None:
    """The checkpoint to go on from. Raises if the run cannot go on as it began."""
    state = latest_checkpoint(folder)
    if state is None:
        if read_summary(folder)["rounds"]:
            raise UserError(f"{folder} has no checkpoints. Start again with `fl-sim run {folder / CONFIG}`.")
        return None
    if change := first_change(state.identity, experiment.settings, experiment.dataset.checksum):
        raise UserError(f"The run in {folder} began with {change}. Put it back, or start a new run.")
    if state.progress.rounds > experiment.settings.rounds:
        raise UserError(f"{folder} has {state.progress.rounds} rounds already. Set rounds to at least that.")
    refuse_passed_stop(folder, experiment.settings, state.progress)
    return state


@contextmanager
def _collector_skips_old_objects() -> Iterator[None]:
    """A round's messages set off garbage collections, which would each walk through all of torch."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _train_round(
    strategy: ResourceAware, grid: DeviceGrid, server_round: int, weights: Weights, buffers: set[str]
) -> Weights:
    messages = strategy.configure_train(server_round, grid.model_record(weights), ConfigRecord(), grid)
    replies = grid.send_and_receive(messages, timeout=_REPLY_TIMEOUT_S)
    arrays, _ = strategy.aggregate_train(server_round, replies)
    if arrays is None:
        return weights
    aggregated = values_of(arrays) | _aggregation.plain_averages(replies, buffers)
    # Averaging turns integer buffers into floats, and FedAdam turns float32 into float64.
    return {
        name: np.asarray(aggregated[name] if old.dtype.kind == "f" else np.rint(aggregated[name]), old.dtype)
        for name, old in weights.items()
    }


def _divergence(account: RoundAccount, weights: Weights, loss: float, progress: Progress) -> str | None:
    if any(row.status == "diverged" for row in account.rows):
        sign = "a device's weights are no longer finite"
    elif not (math.isfinite(loss) and all(np.isfinite(array).all() for array in weights.values())):
        sign = "the model is no longer finite"
    elif loss > _DIVERGED_LOSS_RATIO * max(progress.initial_loss, 1.0):
        sign = f"the test loss rose to {loss:.3g}"
    else:
        return None
    return f"training diverged in round {account.round}: {sign}"


def _client_arrays(grid: DeviceGrid) -> Arrays:
    return {
        f"{device}/{record_name}/{name}": array
        for device, state in sorted(grid.client_state.items())
        for record_name, record in state.items()
        if isinstance(record, ArrayRecord)
        for name, array in values_of(record).items()
    }


def _restore_clients(grid: DeviceGrid, arrays: Arrays) -> None:
    for key, array in arrays.items():
        device, record_name, name = key.split("/", 2)
        records = grid.client_state.setdefault(int(device), RecordDict()).array_records
        records.setdefault(record_name, ArrayRecord()).update(record_of([(name, array)]))
