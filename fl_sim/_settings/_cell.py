"""Build the plug-in's channel, selection and options from settings. Needs no torch."""

import dataclasses
import functools
from typing import Any

import numpy as np

from allocator._internal import Ints, dbm_to_w
from fl_sim._base._errors import UserError
from fl_sim._base._imports import check_arguments, import_callable
from fl_sim._settings._fleet import ModelWork
from fl_sim._settings._settings import Settings, is_import_path
from strategies import (
    BestChannel,
    Channel,
    ChannelEstimate,
    Compression,
    Fleet,
    Ledger,
    PowerOfChoice,
    PriceAware,
    RadioChannel,
    RandomSelection,
    Selection,
    TraceChannel,
)

_IGNORE_THE_WEIGHT = ("full-speed", "random-frequency", "random-power")


def problem_options(settings: Settings) -> dict[str, Any]:
    """The arguments of `Problem` that hold for the whole cell."""
    return {
        "energy_weight": settings.allocation.energy_weight,
        "deadline_s": settings.allocation.deadline_s,
        "bandwidth_hz": settings.radio.bandwidth_mhz * 1e6,
        "noise_w_per_hz": dbm_to_w(settings.radio.noise_dbm_per_hz),
        "rate_efficiency": settings.radio.rate_efficiency,
        "max_bits_per_hz": settings.radio.max_bits_per_hz,
    }


def method_options(settings: Settings) -> dict[str, Any]:
    """The paper's methods plan with its model in any case."""
    allocation = settings.allocation
    if allocation.assume == "paper" and is_import_path(allocation.method):
        raise UserError("allocation.assume is 'paper', and your own method chooses its own model. Unset it.")
    return (
        {"assume": "paper"}
        if allocation.assume == "paper" and allocation.method in ("optimal", "cvxpy")
        else {}
    )


def build_method(settings: Settings) -> Any:
    name = settings.allocation.method
    if not is_import_path(name):
        return name
    return _with_options(name, "allocation.method", "problem", settings.allocation.options)


def _with_options(path: str, setting: str, argument: str, options: dict[str, Any]) -> Any:
    function = import_callable(path, setting)
    check_arguments(function, path, setting, (argument,), options)
    return functools.update_wrapper(functools.partial(function, **options), function)


def wrapper_options(settings: Settings, fleet: Fleet, samples: Ints, work: ModelWork) -> dict[str, Any]:
    """Fresh options for one `ResourceAware`."""
    radio, allocation, compression = settings.radio, settings.allocation, settings.compression
    if allocation.spare_batteries and np.isinf(fleet.battery_j).all():
        raise UserError("allocation.spare-batteries is on, but no device has a battery. Set fleet.battery-j.")
    has_slowest = (fleet.f_min_hz + fleet.cpu_static_w).all() or fleet.base_w.any()
    is_unbounded = allocation.energy_weight == 1.0 and not (allocation.deadline_s or has_slowest)
    is_optimised = not (allocation.method in _IGNORE_THE_WEIGHT or is_import_path(allocation.method))
    if is_unbounded and (is_optimised or settings.selection.name == "price-aware"):
        raise UserError(
            "With allocation.energy-weight = 1, slower is always better and there is no best allocation. "
            "Set allocation.deadline-s or fleet.f-min-ghz, or lower the weight."
        )
    return dict(
        fleet=dataclasses.replace(fleet, samples=np.asarray(samples, dtype=float)),
        method=build_method(settings),
        method_options=method_options(settings),
        downlink=radio.downlink,
        downlink_power_w=dbm_to_w(radio.downlink_power_dbm),
        seed=settings.seed,
        channel=_channel(settings, fleet),
        estimate=ChannelEstimate(
            delay_rounds=radio.estimate_delay_rounds,
            error_db=radio.estimate_error_db,
            margin_db=radio.fade_margin_db,
        ),
        selection=_selection(settings, len(fleet), work),
        compression=Compression(**compression.model_dump()) if compression.is_on else None,
        spare_batteries=allocation.spare_batteries,
        local_iterations=settings.train.local_iterations,
        payload_bits=radio.payload_bits,
        ledger=Ledger(keep_rounds=False),
        **problem_options(settings),
    )


def _channel(settings: Settings, fleet: Fleet) -> Channel:
    radio = settings.radio
    if radio.trace is None:
        return RadioChannel(
            fading=radio.fading,
            rician_k=radio.rician_k,
            correlation=radio.correlation,
            speed_m_per_round=settings.fleet.speed_m_per_round,
        )
    trace = TraceChannel.from_csv(radio.trace, fleet, repeat=radio.trace_repeat)
    if len(trace.gain) < settings.rounds and not radio.trace_repeat:
        raise UserError(
            f"{radio.trace} has {len(trace.gain)} rounds, and the run has {settings.rounds}. "
            "Lower rounds, or set radio.trace-repeat=true."
        )
    return trace


def _selection(settings: Settings, devices: int, work: ModelWork) -> Selection | None:
    chosen = settings.selection
    if chosen.name == "all":
        return None
    if is_import_path(chosen.name):
        own: Selection = _with_options(chosen.name, "selection.name", "candidates", chosen.options)
        return own
    if chosen.count > devices:
        raise UserError(f"selection.count is {chosen.count}, and the fleet has {devices} devices. Lower it.")
    if chosen.name == "power-of-choice":
        return PowerOfChoice(chosen.count, chosen.pool, work.forward_flops_per_sample / work.flops_per_sample)
    if chosen.name == "price-aware":
        return PriceAware(chosen.count, chosen.patience)
    return RandomSelection(chosen.count) if chosen.name == "random" else BestChannel(chosen.count)
