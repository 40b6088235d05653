"""The work that the allocator plans for: what each device last did, or else a guess."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Floats, Ints, _cost
from strategies._round._devices import Devices, known_or_typical

Mask = NDArray[np.bool_]

# The share of a deadline that computing may take at full speed, where the sample count is a guess.
_MAX_GUESSED_SHARE = 0.5
_AGREEMENT = 1.01


@dataclass(frozen=True)
class Task:
    """What devices are asked to do. `local_iterations` is None where each does what it did last.

    `payload_bits` is what to expect before any upload has been seen, unless `is_payload_fixed`.
    `broadcast_bits` is the size of the model sent, or 0 if the downlink is free.
    """

    server_round: int
    payload_bits: float
    deadline_s: float | None
    local_iterations: float | None = None
    is_payload_fixed: bool = False
    is_poll: bool = False
    broadcast_bits: float = 0.0


@dataclass(frozen=True)
class Forecast:
    """One entry per device. The first four are the fields of `Work`."""

    samples: Floats
    local_iterations: Floats
    payload_bits: Floats
    cycles: Floats
    is_payload_guessed: Mask
    is_work_guessed: Mask

    @classmethod
    def of(cls, task: Task, known: Devices, devices: Ints) -> "Forecast":
        if task.local_iterations is None:
            iterations = known_or_typical(known.local_iterations, devices, 1.0)
        else:
            last = known.local_iterations[devices]
            iterations = np.where(np.isnan(last) | task.is_poll, task.local_iterations, last)
        if task.is_payload_fixed:
            payload_bits = np.full(len(devices), float(task.payload_bits))
        else:
            payload_bits = known_or_typical(known.payload_bits, devices, task.payload_bits)

        samples, is_count_guessed = known.expected_samples(devices), np.isnan(known.samples[devices])
        is_scale_guessed = known.is_to_be_counted(devices)
        if is_scale_guessed.any():
            is_scale_guessed &= _is_guess(known.work_scales(), devices)
        cycles_per_sample = known.fleet.cycles_per_sample[devices] * known.expected_work_scale(devices)
        if task.deadline_s is not None and is_count_guessed.any():
            cycles = _cost.round_cycles(iterations, cycles_per_sample, samples)
            share = _cost.compute_time_s(cycles, known.fleet.f_max_hz[devices]) / task.deadline_s
            samples = np.where(
                is_count_guessed, samples / np.maximum(share / _MAX_GUESSED_SHARE, 1.0), samples
            )
        return cls(
            samples,
            iterations,
            payload_bits,
            _cost.round_cycles(iterations, cycles_per_sample, samples),
            is_payload_guessed=_is_guess(known.payload_bits, devices) & (not task.is_payload_fixed),
            is_work_guessed=is_count_guessed | is_scale_guessed,
        )

    def __getitem__(self, some: Ints) -> "Forecast":
        return Forecast(**{name: column[some] for name, column in vars(self).items()})

    @property
    def can_be_lowered(self) -> Mask:
        return (self.is_payload_guessed & (self.payload_bits > 1.0)) | (
            self.is_work_guessed & (self.cycles > 1.0)
        )

    def lowered(self, where: Mask, upload_takes_longer: Mask) -> "Forecast":
        """Halve one guess of each device in `where`: that of its longer part, if both are guesses."""
        has_work = self.is_work_guessed & (self.cycles > 1.0)
        upload = (
            where & self.is_payload_guessed & (self.payload_bits > 1.0) & (upload_takes_longer | ~has_work)
        )
        work = np.where(where & has_work & ~upload, 0.5, 1.0)
        payload_bits = np.where(upload, 0.5, 1.0) * self.payload_bits
        return replace(
            self, samples=work * self.samples, cycles=work * self.cycles, payload_bits=payload_bits
        )


def _is_guess(column: Floats, devices: Ints) -> Mask:
    """A device's value is no guess once it has reported it, or once all that have reported agree."""
    is_unknown: Mask = np.isnan(column[devices])
    if (
        is_unknown.any()
        and (seen := column[~np.isnan(column)]).size
        and seen.max() <= _AGREEMENT * seen.min()
    ):
        is_unknown[:] = False
    return is_unknown
