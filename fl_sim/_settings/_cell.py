"""Build the plug-in's fleet, channel and options from settings. Needs no torch."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from allocator._internal import Ints, _paper, dbm_to_w
from fl_sim._base._errors import UserError
from fl_sim._base._imports import import_callable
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
from strategies._internal import (
    REFERENCE_FLOPS_PER_SAMPLE,
    CyclesBasis,
    _keyed_random,
    draw_cycles_per_sample,
)

_IGNORE_THE_WEIGHT = ("full-speed", "random-frequency", "random-power")


@dataclass(frozen=True)
class ModelWork:
    """A model's counted FLOPs for one sample: of a training step, and of its forward pass alone."""

    flops_per_sample: float = REFERENCE_FLOPS_PER_SAMPLE
    forward_flops_per_sample: float = REFERENCE_FLOPS_PER_SAMPLE / 2


def build_fleet(settings: Settings, work: ModelWork) -> Fleet:
    """The devices. `samples` is set only if a fleet file gives it."""
    chosen = settings.fleet
    scale = work.flops_per_sample / REFERENCE_FLOPS_PER_SAMPLE
    common: dict[str, Any] = {
        "seed": settings.seed,
        "radius_m": chosen.radius_m,
        "shape": chosen.shape,
        "cycles_per_sample": (chosen.cycles_per_sample_min * scale, chosen.cycles_per_sample_max * scale),
        "f_min_hz": chosen.f_min_ghz * 1e9,
        "f_max_hz": chosen.f_max_ghz * 1e9,
        "p_min_w": dbm_to_w(chosen.p_min_dbm),
        "p_max_w": dbm_to_w(chosen.p_max_dbm),
        "kappa": chosen.kappa,
        "battery_j": chosen.battery_j or math.inf,
    }
    if chosen.file is None:
        fleet = Fleet.random(chosen.devices or _paper.DEVICES, shadowing_db=chosen.shadowing_db, **common)
    else:
        fleet = Fleet.from_csv(chosen.file, **common)
        if chosen.devices not in (None, len(fleet)):
            raise UserError(
                f"fleet.devices is {chosen.devices}, but {chosen.file} has {len(fleet)}. Unset it."
            )
    if chosen.speed_m_per_round and fleet.position_m is None:
        raise UserError(
            f"Devices cannot move, since {chosen.file} has no distance_m. Add it, or unset the speed."
        )
    if chosen.battery_spread:
        draw = _keyed_random.uniform(settings.seed, "battery", 0, np.arange(len(fleet)))
        fleet = dataclasses.replace(
            fleet, battery_j=fleet.battery_j * (1 + chosen.battery_spread * (2 * draw - 1))
        )
    drawn = draw_cycles_per_sample(len(fleet), settings.seed, common["cycles_per_sample"])
    return dataclasses.replace(
        fleet, _cycles_basis=CyclesBasis(drawn, work.flops_per_sample, is_counted=True)
    )


def problem_options(settings: Settings) -> dict[str, Any]:
    """The arguments of `Problem` that hold for the whole cell."""
    return {
        "energy_weight": settings.allocation.energy_weight,
        "deadline_s": settings.allocation.deadline_s,
        "bandwidth_hz": settings.radio.bandwidth_mhz * 1e6,
        "noise_w_per_hz": dbm_to_w(settings.radio.noise_dbm_per_hz),
    }


def build_method(settings: Settings) -> Any:
    name = settings.allocation.method
    return import_callable(name, "allocation.method") if is_import_path(name) else name


def wrapper_options(settings: Settings, fleet: Fleet, samples: Ints, work: ModelWork) -> dict[str, Any]:
    """Fresh options for one `ResourceAware`."""
    radio, allocation, compression = settings.radio, settings.allocation, settings.compression
    if allocation.spare_batteries and np.isinf(fleet.battery_j).all():
        raise UserError("allocation.spare-batteries is on, but no device has a battery. Set fleet.battery-j.")
    is_unbounded = allocation.energy_weight == 1.0 and not (allocation.deadline_s or fleet.f_min_hz.all())
    is_optimised = not (allocation.method in _IGNORE_THE_WEIGHT or is_import_path(allocation.method))
    if is_unbounded and (is_optimised or settings.selection.name == "price-aware"):
        raise UserError(
            "With allocation.energy-weight = 1, slower is always better and there is no best allocation. "
            "Set allocation.deadline-s or fleet.f-min-ghz, or lower the weight."
        )
    return dict(
        fleet=dataclasses.replace(fleet, samples=np.asarray(samples, dtype=float)),
        method=build_method(settings),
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
    if chosen.count > devices:
        raise UserError(f"selection.count is {chosen.count}, and the fleet has {devices} devices. Lower it.")
    if chosen.name == "power-of-choice":
        return PowerOfChoice(chosen.count, chosen.pool, work.forward_flops_per_sample / work.flops_per_sample)
    if chosen.name == "price-aware":
        return PriceAware(chosen.count, chosen.patience)
    return RandomSelection(chosen.count) if chosen.name == "random" else BestChannel(chosen.count)
