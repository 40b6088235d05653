"""The loop of rounds, the same on both engines. It stands in for `Strategy.start`, which cannot resume."""

import gc
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from fl_sim._base._errors import RunWarning, UserError
from fl_sim._base._flower_internals import quiet_flower
from fl_sim._base._own._part import warn_of_leftovers, why_not_resumable
from fl_sim._learning._models import Weights
from fl_sim._learning._scoring import Scorer
from fl_sim._simulation._engines._device_grid import DeviceGrid
from fl_sim._simulation._experiment import Experiment
from fl_sim._simulation._server import Server
from fl_sim._store._checkpoint import Arrays, Checkpoint, CheckpointWriter, latest_checkpoint
from fl_sim._store._identity import first_change, run_identity
from fl_sim._store._recorder import Progress, Recorder
from fl_sim._store._run_folder import CONFIG, DEVICES, read_summary, write_model, write_summary
from fl_sim._store._stopping import reason_to_stop, refuse_passed_stop
from strategies._internal import RoundAccount, last_account, record_of, values_of

# A test loss this many times the untrained model's counts as divergence, even if it is still finite.
_DIVERGED_LOSS_RATIO = 1000.0


def run_rounds(
    folder: Path, experiment: Experiment, grid: DeviceGrid, on_round: Callable[[dict[str, Any]], None]
) -> None:
    """Continue the run in `folder` from its last checkpoint, if it has one, to its end."""
    settings, recipe = experiment.settings, experiment.recipe
    scorer = Scorer(settings.model.name, experiment.model, recipe, experiment.dataset.scored, grid.cores)

    def evaluate(weights: Weights, server_round: int) -> tuple[float, float]:
        with experiment.scoring("scoring", server_round):
            return recipe.objective.score(scorer.outputs(weights, server_round), scorer.targets)

    with closing(scorer):
        _run(folder, experiment, grid, evaluate, on_round)


def _run(
    folder: Path,
    experiment: Experiment,
    grid: DeviceGrid,
    evaluate: Callable[[Weights, int], tuple[float, float]],
    on_round: Callable[[dict[str, Any]], None],
) -> None:
    settings, recipe = experiment.settings, experiment.recipe
    state = starting_point(folder, experiment)
    if state is None:
        initial = evaluate(experiment.initial_weights, 0)
        identity = run_identity(settings, experiment.dataset.checksum)
        state = Checkpoint(Progress(*initial, *initial), identity, experiment.initial_weights)
    progress, divergence = state.progress, None

    with (
        quiet_flower(),
        _collector_skips_old_objects(),
        np.errstate(over="ignore", invalid="ignore"),
        Recorder(folder, progress, settings) as recorder,
    ):
        server = Server(experiment)
        _restore_clients(grid, state.clients)
        if progress.rounds:
            server.restore_from(state)
            server.strategy.restore(folder / DEVICES)
        else:
            warn_of_leftovers(server.own_parts)
        checkpoints = CheckpointWriter(folder, recorder)

        reason = reason_to_stop(settings, progress, state.stop_reason)
        while reason is None:
            weights = server.train_round(grid, progress.rounds + 1, state.model)
            account = last_account(server.strategy.ledger)
            accuracy, loss = evaluate(weights, account.round)
            if divergence := _divergence(account, weights, loss, progress):
                break
            row = recorder.write_round(account, accuracy, loss)
            state.model, state.clients = weights, _client_arrays(grid)
            server.save_to(state)
            reason = reason_to_stop(settings, progress, state.stop_reason)
            checkpoints.write(state, is_last=reason is not None)
            on_round(row)

    if not divergence and all(map(np.array_equal, state.model.values(), experiment.initial_weights.values())):
        message = f"No update ever arrived, so the model is untrained. The statuses in {DEVICES} say why."
        if experiment.own_training or experiment.own_compression:
            message = f"The model never changed. Check your own parts, and the statuses in {DEVICES}."
        warnings.warn(message, RunWarning, stacklevel=2)
    write_model(folder, recipe.kept | state.model, experiment.dataset.name)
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
    refusal = why_not_resumable(state.own)
    if experiment.dataset.has_own_generator:
        refusal = (
            f"{experiment.dataset.name} draws from a random generator of its own, which no checkpoint holds"
        )
    if refusal:
        raise UserError(f"{folder} cannot go on, because {refusal}. Change that, and start a new run.")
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
