"""Settings that look as if they were given in another unit than their name says."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_sim._base._errors import UserError
from strategies._internal import UNIT_CHECKS, UnitCheck, above, between, failed_unit_checks, is_number

_UNIT_CHECKS: dict[str, tuple[UnitCheck, ...]] = {
    **{
        f"fleet.{column.replace('_', '-')}": UNIT_CHECKS[column]
        for column in ("f_min_ghz", "f_max_ghz", "p_min_dbm", "p_max_dbm", "kappa")
    },
    "fleet.cycles-per-sample-min": UNIT_CHECKS["cycles_per_sample"],
    "fleet.cycles-per-sample-max": UNIT_CHECKS["cycles_per_sample"],
    "fleet.radius-m": (UnitCheck(between(0.0, 5.0), "That looks like kilometres, not metres."),),
    "radio.bandwidth-mhz": (
        UnitCheck(above(1e5), "That looks like Hz, not MHz: 20e6 Hz is 20 MHz.", True),
        UnitCheck(above(5e3), "That looks like kHz or Hz, not MHz: 20000 kHz is 20 MHz."),
        UnitCheck(between(0.0, 0.11), "That looks like GHz, not MHz: 0.02 GHz is 20 MHz."),
    ),
    # Thermal noise is -174 dBm/Hz, and a receiver's noise figure adds about 3 to 15 dB.
    "radio.noise-dbm-per-hz": (
        UnitCheck(between(0.0, 1e-3), "That looks like watts, not dBm: 3.98e-21 W/Hz is -174 dBm/Hz.", True),
        UnitCheck(above(0.0), "That looks like a noise figure or a lost minus: thermal noise is -174.", True),
        UnitCheck(
            above(-140.0),
            "That looks like the noise power of a whole band, not a noise density. "
            "Subtract 10 log10(bandwidth in Hz): -101 dBm over 20 MHz is -174 dBm/Hz.",
        ),
        UnitCheck(between(-np.inf, -185.0), "That looks like dBW, not dBm: -204 dBW/Hz is -174 dBm/Hz."),
    ),
    "radio.path-loss-1km-db": (
        UnitCheck(
            between(-1.0, 70.0), "That looks like the loss at 1 m. Add 30 times the exponent for 1 km."
        ),
    ),
    "radio.payload-bits": (UnitCheck(between(0.0, 500.0), "That looks like kbit or Mbit, not bits."),),
}


def check_units(values: Mapping[str, Any]) -> None:
    """Refuse what no real cell has, and warn of what is unusual."""
    for key, unit_checks in _UNIT_CHECKS.items():
        if not is_number(values.get(key)):
            continue
        for unit_check, _ in failed_unit_checks(unit_checks, np.array([values[key]], dtype=float)):
            message = f"{key} is {values[key]:g}. {unit_check.advice}"
            if unit_check.is_certain:
                raise UserError(message)
            # From this one line, so that Python shows it once however often the settings are rebuilt.
            warnings.warn(message, stacklevel=1)
