"""One point of an experiment, in the units in which the paper states it."""

from dataclasses import dataclass
from functools import lru_cache

from allocator import Problem
from allocator._internal import _cost, _paper, dbm_to_w
from strategies import Fleet
from strategies._internal import REFERENCE_FLOPS_PER_SAMPLE


@dataclass(frozen=True)
class Setting:
    """The defaults are the paper's. `completion_s` bounds the whole training, not one round.

    `flops_per_sample` scales the paper's cycles per sample, as a model's counted work does in a run.
    """

    devices: int = _paper.DEVICES
    radius_km: float = _paper.RADIUS_M / 1e3
    samples: float = _paper.SAMPLES
    total_samples: float | None = None
    local_iterations: int = _paper.LOCAL_ITERATIONS
    rounds: int = _paper.ROUNDS
    payload_kbit: float = _paper.PAYLOAD_BITS / 1e3
    flops_per_sample: float = REFERENCE_FLOPS_PER_SAMPLE
    p_max_dbm: float = _paper.P_MAX_DBM
    f_max_ghz: float = _paper.F_MAX_HZ / 1e9
    energy_weight: float = _paper.ENERGY_WEIGHT
    completion_s: float | None = None

    def problem(self, cell_seed: int) -> Problem:
        fleet = _fleet(self.devices, self.radius_km, cell_seed)
        samples = self.samples if self.total_samples is None else self.total_samples / self.devices
        cycles_per_sample = fleet.cycles_per_sample * (self.flops_per_sample / REFERENCE_FLOPS_PER_SAMPLE)
        return Problem(
            gain=fleet.gain,
            cycles=_cost.round_cycles(self.local_iterations, cycles_per_sample, samples),
            payload_bits=self.payload_kbit * 1e3,
            p_max_w=dbm_to_w(float(self.p_max_dbm)),
            f_max_hz=self.f_max_ghz * 1e9,
            energy_weight=self.energy_weight,
            deadline_s=None if self.completion_s is None else self.completion_s / self.rounds,
        )


@lru_cache(maxsize=64)
def _fleet(devices: int, radius_km: float, cell_seed: int) -> Fleet:
    return Fleet.random(devices, seed=cell_seed, radius_m=radius_km * 1e3)
