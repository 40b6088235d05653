"""The client's side: turn what was counted, reported or set into the cycles that are charged."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from allocator._internal import _cost
from strategies._files._checks import is_number
from strategies._round._protocol import ASSUMED, COUNTED, MAX_COUNT, REPORTED, Instruction, InvalidReplyError

FLOPS_METRIC = "train-flops"
CYCLES_METRIC = "train-cycles"
_MAX_OPERATIONS = 1e24
_LOCAL_EPOCHS = re.compile(r"(.*\.)?((num|n)[-_])?local[-_]?epochs?", re.IGNORECASE)
_LIKE_EPOCHS = re.compile(r"epoch|(local|client|num)[-_.]?(step|iter|update)|(^|\.)e$", re.IGNORECASE)


class Epochs(NamedTuple):
    """The passes over its data that an app asks for, or None. `lookalike` is a setting that may mean them."""

    stated: Any = None
    lookalike: str = ""


class Computation(NamedTuple):
    samples: float
    local_iterations: float
    cycles: float
    source: str


def epochs_in(configs: Iterable[Mapping[str, Any]]) -> Epochs:
    """The first configuration that states them wins."""
    lookalike = ""
    for config in configs:
        for key, value in config.items():
            # Older apps send their settings as text.
            number = int(value) if isinstance(value, str) and value.isdecimal() else value
            if _LOCAL_EPOCHS.fullmatch(key):
                return Epochs(number)
            if not lookalike and is_number(number) and number > 1 and _LIKE_EPOCHS.search(key):
                lookalike = f"{key[:100]} = {number:g}"
    return Epochs(None, lookalike)


def computation(
    instruction: Instruction, metrics: Mapping[str, Any], samples: Any, epochs: Any, counted_flops: float
) -> Computation:
    """`epochs` are those that the app states, or None."""
    if "poll" in instruction:
        metrics, epochs = {}, None
    cycles_per_sample, basis_flops = instruction["cycles_per_sample"], instruction.get("basis_flops")
    is_known = basis_flops is not None and (
        counted_flops or FLOPS_METRIC in metrics or CYCLES_METRIC in metrics
    )
    if is_known:  # then an app need not state its samples, and may give its epochs in any form
        samples, epochs = (
            0 if samples is None else samples,
            epochs if is_number(epochs) and epochs > 0 else None,
        )
    samples, chosen = figure("num-examples", samples), instruction.get("local_iterations")
    iterations = metrics.get("local-iterations", chosen or (1.0 if epochs is None else epochs))
    iterations = figure("local-iterations", iterations)
    is_precounted = basis_flops is not None and "count_flops" not in instruction

    if not is_known:
        cycles = _cost.round_cycles(iterations, cycles_per_sample, samples) * instruction.get(
            "work_scale", 1.0
        )
        return Computation(samples, iterations, cycles, COUNTED if is_precounted else ASSUMED)
    if CYCLES_METRIC in metrics:
        cycles, source = figure(CYCLES_METRIC, metrics[CYCLES_METRIC], _MAX_OPERATIONS), REPORTED
    else:
        flops = figure(FLOPS_METRIC, metrics.get(FLOPS_METRIC, counted_flops), _MAX_OPERATIONS)
        cycles = cycles_per_sample * flops / instruction["basis_flops"]
        source = REPORTED if FLOPS_METRIC in metrics and not is_precounted else COUNTED
    if chosen and "local-iterations" not in metrics and epochs not in (None, chosen):
        # The option asks to charge for other passes than the app made.
        cycles, source = cycles * chosen / epochs, ASSUMED
    return Computation(samples, iterations, cycles, source)


def figure(name: str, value: Any, most: float = MAX_COUNT) -> float:
    if value is None:
        raise InvalidReplyError(f"its metrics hold no {name}")
    if not (is_number(value) and 0 <= value <= most):
        raise InvalidReplyError(f"its {name} is {value!r}")
    return float(value)
