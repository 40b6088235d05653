"""Build the plug-in's channel, selection and options from settings. Needs no torch."""

import dataclasses
from typing import Any

import numpy as np

from allocator._internal import EXACT_METHODS, Ints, dbm_to_w
from fl_sim._base._errors import UserError
from fl_sim._settings._fleet import ModelWork
from fl_sim._settings._own_cell import OwnCell
from fl_sim._settings._settings import Settings, is_import_path
from fl_sim._settings._trace import trace_channel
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
    if is_import_path(allocation.method):
        return {}
    is_on_paper = allocation.assume == "paper" and allocation.method in EXACT_METHODS
    return allocation.options | ({"assume": "paper"} if is_on_paper else {})


def build_method(settings: Settings) -> Any:
    return OwnCell(settings).method or settings.allocation.method


def built_in_compression(settings: Settings) -> Compression | None:
    chosen = settings.compression
    return Compression(bits=chosen.bits, keep_fraction=chosen.keep_fraction) if chosen.is_built_in else None


def wrapper_options(
    settings: Settings, fleet: Fleet, samples: Ints, work: ModelWork, own: OwnCell
) -> dict[str, Any]:
    """Fresh options for one `ResourceAware`."""
    radio, allocation = settings.radio, settings.allocation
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
        method=own.method or allocation.method,
        method_options=method_options(settings),
        downlink=radio.downlink,
        downlink_power_w=dbm_to_w(radio.downlink_power_dbm),
        seed=settings.seed,
        channel=own.channel or _channel(settings, fleet),
        estimate=ChannelEstimate(
            delay_rounds=radio.estimate_delay_rounds,
            error_db=radio.estimate_error_db,
            margin_db=radio.fade_margin_db,
        ),
        selection=own.selection or _selection(settings, len(fleet), work),
        compression=built_in_compression(settings),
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
    return trace_channel(settings, fleet)


def _selection(settings: Settings, devices: int, work: ModelWork) -> Selection | None:
    chosen = settings.selection
    if chosen.name == "all":
        return None
    if chosen.count > devices:
        raise UserError(f"selection.count is {chosen.count}, and the fleet has {devices} devices. Lower it.")
    if chosen.name == "power-of-choice":
        return PowerOfChoice(chosen.count, chosen.pool, work.forward_flops_per_sample / work.flops_per_sample)
    if chosen.name == "price-aware":
        return PriceAware(chosen.count, chosen.patience)
    return RandomSelection(chosen.count) if chosen.name == "random" else BestChannel(chosen.count)
