"""The built-in mix of phones: curves fitted to published measurements by benchmarks/fit_phones.py.

The CPUs are fitted to the results of freqbench (github.com/kdrag0n/freqbench, commit 9eb16ad, by Danny Lin
and its contributors, MIT licence). The modems are fitted to the power profiles of two phones (the Android
Open Source Project, Apache-2.0). docs/real-devices.md gives the errors and the assumptions.
"""

from typing import NamedTuple

import numpy as np

from allocator._internal import Floats, Ints, LevelTable, as_level_table
from strategies._cell import _keyed_random
from strategies._files._hardware._measured import Hardware
from strategies._files._hardware._power_profile import PHONE_P_MAX_W

_LEVELS = 20


class Chip(NamedTuple):
    """One core draws constant_w + linear_w x + steep_w x^exponent, where x is f / f_max_hz."""

    f_min_hz: float
    f_max_hz: float
    constant_w: float
    linear_w: float
    steep_w: float
    exponent: float

    def power_w(self, frequency_hz: Floats) -> Floats:
        x = frequency_hz / self.f_max_hz
        return np.asarray(self.constant_w + self.linear_w * x + self.steep_w * x**self.exponent)

    def levels(self) -> LevelTable:
        frequency_hz = np.linspace(self.f_min_hz, self.f_max_hz, _LEVELS)
        return as_level_table("a chip", np.column_stack([frequency_hz, self.power_w(frequency_hz)]))


class Modem(NamedTuple):
    radio_circuit_w: float
    amplifier_efficiency: float
    radio_receive_w: float


CHIPS = {
    "gs101": Chip(5e8, 2.85e9, 0.0, 0.29844, 1.2074, 4.0613),
    "msm8996": Chip(3.072e8, 2.1504e9, 0.081514, 0.71659, 1.5414, 4.0092),
    "sdm845": Chip(8.256e8, 2.8032e9, 0.13282, 0.12804, 1.0263, 3.3318),
    "sm7250ab": Chip(8.064e8, 2.4e9, 0.10038, 0.49354, 0.30295, 8.434),
    "sm8150": Chip(9.408e8, 2.8416e9, 0.14135, 0.40963, 0.54278, 5.3483),
    "sm8250": Chip(8.448e8, 2.8416e9, 0.054994, 0.31251, 0.61782, 2.7867),
    "sm8350": Chip(8.448e8, 2.8416e9, 0.056434, 0.6115, 0.96943, 5.0018),
}
MODEMS = {
    "2019_pixel4xl_coral": Modem(0.45071, 0.31138, 0.3367),
    "2021_pixel6_oriole": Modem(0.92616, 0.12911, 0.7326),
}
PHONES = tuple(
    Hardware("phones", levels, modem._asdict() | {"p_max_w": PHONE_P_MAX_W})
    for levels in map(Chip.levels, CHIPS.values())
    for modem in MODEMS.values()
)


def draw_phones(devices: Ints, seed: int) -> Ints:
    """The place in `PHONES` of each device. Every pair of a chip and a modem is equally likely."""
    return (_keyed_random.uniform(seed, "phone", 0, devices) * len(PHONES)).astype(np.int64)
