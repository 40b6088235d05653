"""Fit the curves of `hardware="phones"` again, and print their coefficients and errors.

python benchmarks/fit_phones.py FOLDER

FOLDER holds freqbench/*.csv and android/*.xml. The coefficients belong in strategies/_cell/_phones.py, and
the tables in docs/real-devices.md.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from allocator._internal import Floats, dbm_to_w
from strategies._cell._phones import Chip, Modem
from strategies._files._hardware._file import MAX_HARDWARE_BYTES, HardwareFile
from strategies._files._hardware._power_profile import ASSUMED_VOLTAGE_V, PHONE_P_MAX_W, parse_profile
from strategies._files._text import read_text

# What slowing down saves rests on two levels, the fastest and the one of least energy, so these count more.
KEY_LEVEL_WEIGHT = 5.0
# Where we take each of Android's five transmit levels to be: the middle of its range, or its outer end.
RADIATED_W = np.array([0.0, *dbm_to_w(np.array([2.5, 10.0, 17.5])), PHONE_P_MAX_W])


def rounded(values: Floats) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def least_energy(levels: Floats) -> tuple[float, float]:
    """The frequency of least energy per cycle, and how many times more a cycle costs at top speed."""
    j_per_cycle = levels[:, 1] / levels[:, 0]
    return levels[j_per_cycle.argmin(), 0], j_per_cycle[-1] / j_per_cycle.min()


def fit_chip(levels: Floats) -> Chip:
    """Least squares of the logarithms of the powers, and of the frequency of least energy."""
    frequency_hz, power_w = levels.T
    limits_hz, (best_hz, _) = rounded(frequency_hz[[0, -1]]), least_energy(levels)
    weights = np.where(np.isin(frequency_hz, (best_hz, frequency_hz[-1])), KEY_LEVEL_WEIGHT, 1.0)

    def errors(coefficients: Floats) -> Floats:
        chip = Chip(*limits_hz, *coefficients)
        best_share = (chip.constant_w / (chip.steep_w * (chip.exponent - 1.0))) ** (1.0 / chip.exponent)
        fitted_best_hz = np.clip(best_share * chip.f_max_hz, *limits_hz)
        power_errors = weights * np.log(chip.power_w(frequency_hz) / power_w)
        return np.append(power_errors, np.log(fitted_best_hz / best_hz))

    fit = least_squares(errors, [0.05, 0.3, 0.5, 4.0], bounds=([0.0, 0.0, 0.0, 1.0], np.inf))
    return Chip(*limits_hz, *rounded(fit.x.round(6)))


def fit_modem(draw_w: Floats, receive_w: float) -> Modem:
    """The line Pc + p / eta of least relative error that meets the top level, where full speed transmits."""
    below_top = (PHONE_P_MAX_W - RADIATED_W) / draw_w
    slope = below_top @ (draw_w[-1] / draw_w - 1.0) / (below_top @ below_top)
    return Modem(*rounded(np.array([draw_w[-1] - slope * PHONE_P_MAX_W, 1.0 / slope, receive_w])))


def chip_errors(levels: Floats, chip: Chip) -> list[str]:
    errors = chip.power_w(levels[:, 0]) / levels[:, 1] - 1.0
    (best_hz, ratio), (fitted_hz, fitted_ratio) = least_energy(levels), least_energy(np.array(chip.levels()))
    return [
        f"{chip.f_min_hz / 1e9:.2f} to {chip.f_max_hz / 1e9:.2f}",
        f"{np.sqrt(np.mean(errors**2)):.1%}",
        f"{np.abs(errors).max():.1%}",
        f"{best_hz / 1e9:.2f}, {fitted_hz / 1e9:.2f} ({fitted_hz / best_hz - 1.0:+.1%})",
        f"{ratio:.2f}, {fitted_ratio:.2f} ({fitted_ratio / ratio - 1.0:+.1%})",
    ]


def modem_errors(draw_w: Floats, modem: Modem) -> list[str]:
    errors = (modem.radio_circuit_w + RADIATED_W / modem.amplifier_efficiency) / draw_w - 1.0
    return [*(f"{value:.2f}" for value in modem), ", ".join(f"{error:+z.0%}" for error in errors)]


def fit_folder(folder: Path) -> dict[str, tuple[Chip | Modem, list[str]]]:
    """Each file's fit, and its row of errors."""
    fits: dict[str, tuple[Chip | Modem, list[str]]] = {}
    for path in sorted(folder.glob("freqbench/*.csv")):
        levels = np.array(HardwareFile(path).read().cpu_levels)
        chip = fit_chip(levels)
        fits[path.stem] = chip, chip_errors(levels, chip)
    for path in sorted(folder.glob("android/*.xml")):
        profile = parse_profile(path, read_text(path, MAX_HARDWARE_BYTES))
        # Older profiles give one current for the radio, which cannot tell the amplifier from the rest.
        if (transmit_ma := profile.values("modem.controller.tx")).size:
            draw_w = transmit_ma * ASSUMED_VOLTAGE_V / 1e3
            modem = fit_modem(draw_w, profile.values("modem.controller.rx")[0] * ASSUMED_VOLTAGE_V / 1e3)
            fits[path.stem] = modem, modem_errors(draw_w, modem)
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    fits = fit_folder(folder)
    if not fits:
        parser.error(f"{folder} has no freqbench/*.csv and no android/*.xml with a modem. Check the path.")
    for name, (fit, _) in fits.items():
        print(f'    "{name}": {type(fit).__name__}({", ".join(f"{value:g}" for value in fit)}),')
    print("\nChip: GHz | power error, RMS | largest | least-energy GHz | energy ratio (measured, fitted)")
    print("Modem: circuit W | amplifier efficiency | receiving W | error at each transmit level")
    for name, (_, errors) in fits.items():
        print(f"| {name} | {' | '.join(errors)} |")


if __name__ == "__main__":
    main()
