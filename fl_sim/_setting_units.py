"""Settings that look as if they were given in another unit than their name says."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_sim._errors import UserError
from strategies._checks import is_number
from strategies._suspicions import SUSPICIONS, Suspicion, above, between, suspected

_SUSPICIONS: dict[str, tuple[Suspicion, ...]] = {
    **{
        f"fleet.{column.replace('_', '-')}": SUSPICIONS[column]
        for column in ("f_min_ghz", "f_max_ghz", "p_min_dbm", "p_max_dbm", "kappa")
    },
    "fleet.cycles-per-sample-min": SUSPICIONS["cycles_per_sample"],
    "fleet.cycles-per-sample-max": SUSPICIONS["cycles_per_sample"],
    "fleet.radius-m": (Suspicion(between(0.0, 5.0), "That looks like kilometres, not metres."),),
    "radio.bandwidth-mhz": (
        Suspicion(above(1e5), "That looks like Hz, not MHz: 20e6 Hz is 20 MHz.", True),
        Suspicion(above(5e3), "That looks like kHz or Hz, not MHz: 20000 kHz is 20 MHz."),
        Suspicion(between(0.0, 0.11), "That looks like GHz, not MHz: 0.02 GHz is 20 MHz."),
    ),
    # Thermal noise is -174 dBm/Hz, and a receiver's noise figure adds about 3 to 15 dB.
    "radio.noise-dbm-per-hz": (
        Suspicion(between(0.0, 1e-3), "That looks like watts, not dBm: 3.98e-21 W/Hz is -174 dBm/Hz.", True),
        Suspicion(above(0.0), "That looks like a noise figure or a lost minus: thermal noise is -174.", True),
        Suspicion(
            above(-140.0),
            "That looks like the noise power of a whole band, not a noise density. "
            "Subtract 10 log10(bandwidth in Hz): -101 dBm over 20 MHz is -174 dBm/Hz.",
        ),
        Suspicion(between(-np.inf, -185.0), "That looks like dBW, not dBm: -204 dBW/Hz is -174 dBm/Hz."),
    ),
    "radio.payload-bits": (Suspicion(between(0.0, 500.0), "That looks like kbit or Mbit, not bits."),),
}


def check_units(values: Mapping[str, Any]) -> None:
    """Refuse what no real cell has, and warn of what is unusual."""
    for key, suspicions in _SUSPICIONS.items():
        if not is_number(values.get(key)):
            continue
        for suspicion, _ in suspected(suspicions, np.array([values[key]], dtype=float)):
            message = f"{key} is {values[key]:g}. {suspicion.advice}"
            if suspicion.is_certain:
                raise UserError(message)
            # From this one line, so that Python shows it once however often the settings are rebuilt.
            warnings.warn(message, stacklevel=1)
