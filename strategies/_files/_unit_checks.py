"""Values that look as if they were given in another unit than their name says."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Floats


@dataclass(frozen=True)
class UnitCheck:
    """`is_certain` says that no real device has such a value. Otherwise it is only unusual."""

    applies: Callable[[Floats], NDArray[np.bool_]]
    advice: str
    is_certain: bool = False


def between(low: float, high: float) -> Callable[[Floats], NDArray[np.bool_]]:
    return lambda values: (low < values) & (values < high)


def above(low: float) -> Callable[[Floats], NDArray[np.bool_]]:
    return lambda values: values > low


def below(high: float) -> Callable[[Floats], NDArray[np.bool_]]:
    return lambda values: values < high


_MAX_USUAL_W, _MAX_USUAL_DBM = 4.9, 37.0
_GHZ = (
    UnitCheck(above(1e5), "That looks like Hz, not GHz: 2e9 Hz is 2 GHz.", True),
    UnitCheck(above(50.0), "That looks like MHz, not GHz: 2000 MHz is 2 GHz.", True),
    UnitCheck(between(0.0, 1e-6), "That looks like GHz divided by 1e9 once more: give 2 for 2 GHz.", True),
)
_HZ = (
    UnitCheck(between(0.0, 50.0), "That looks like GHz, not Hz: 2 GHz is 2e9 Hz.", True),
    UnitCheck(between(0.0, 1e4), "That looks like MHz, not Hz: 2000 MHz is 2e9 Hz.", True),
)
_MHZ = (
    UnitCheck(above(5e4), "That looks like kHz or Hz, not MHz: 2000000 kHz is 2000 MHz.", True),
    UnitCheck(between(0.0, 6.0), "That looks like GHz, not MHz: 2 GHz is 2000 MHz."),
)
_KHZ = (UnitCheck(between(0.0, 6e3), "That looks like MHz or GHz, not kHz: 2000 MHz is 2000000 kHz."),)
_MOST_USUAL_LOSS_DB = 175.0
_NO_LINK = "No cellular link works at such a loss, so an upload would take hours. Check that it is a reading."
_DBM = (
    UnitCheck(above(100.0), "That looks like milliwatts, not dBm: 200 mW is 23 dBm.", True),
    UnitCheck(above(_MAX_USUAL_DBM), "That is over 5 W, and looks like milliwatts: 100 mW is 20 dBm."),
    UnitCheck(between(0.0, 1.0), "That looks like watts, not dBm: 0.2 W is 23 dBm."),
)
_WATTS = (
    UnitCheck(below(0.0), "That looks like dBm, not watts: -10 dBm is 0.0001 W.", True),
    UnitCheck(above(_MAX_USUAL_W), "That looks like dBm, not watts: 23 dBm is 0.2 W."),
)
DRAW_NAMES = ("cpu_static", "radio_circuit", "base", "radio_receive")
_DRAW_W = (UnitCheck(above(20.0), "That looks like milliwatts, not watts: 500 mW is 0.5 W."),)
_DRAW_MW = (UnitCheck(between(0.0, 1.0), "That looks like watts, not milliwatts: 0.5 W is 500 mW."),)
UNIT_CHECKS: dict[str, tuple[UnitCheck, ...]] = {
    "gain": (
        UnitCheck(below(0.0), "That looks like dB, not a linear gain: -100 dB is 1e-10.", True),
        UnitCheck(above(1.0), "That looks like a path loss: a loss of 100 dB is a gain of 1e-10.", True),
    ),
    "gain_db": (
        UnitCheck(above(1.0), "That looks like a path loss: a loss of 100 dB is a gain of -100 dB.", True),
        UnitCheck(above(-1e-3), "That looks like a linear gain, not dB: 1e-10 is -100 dB.", True),
        UnitCheck(above(-10.0), "That is almost no path loss. Give the whole gain, not the fading alone."),
        UnitCheck(below(-_MOST_USUAL_LOSS_DB), _NO_LINK),
    ),
    "path_loss_db": (
        UnitCheck(below(0.0), "That looks like a gain: a gain of -100 dB is a loss of 100 dB.", True),
        UnitCheck(below(10.0), "That is almost no path loss. Give the whole loss, in dB."),
        UnitCheck(above(_MOST_USUAL_LOSS_DB), _NO_LINK),
    ),
    "distance_km": (UnitCheck(above(50.0), "That is over 50 km, and looks like metres."),),
    "battery_mah": (UnitCheck(between(0.0, 10.0), "That looks like Ah, not mAh: 4 Ah is 4000 mAh."),),
    "battery_wh": (
        UnitCheck(between(1e3, np.inf), "That looks like mAh or mWh: a phone holds about 15 Wh."),
    ),
    "voltage_v": (UnitCheck(above(300.0), "That looks like millivolts: 3850 mV is 3.85 V.", True),),
    **dict.fromkeys(("f_min_mhz", "f_max_mhz"), _MHZ),
    **dict.fromkeys(("f_min_khz", "f_max_khz"), _KHZ),
    "p_max_mw": (UnitCheck(between(0.0, 1.0), "That looks like watts, not milliwatts: 0.2 W is 200 mW."),),
    "distance_m": (
        UnitCheck(between(0.0, 1.0), "That looks like kilometres, not metres. Under 1 m counts as 1 m."),
        UnitCheck(above(5e4), "That is over 50 km. Check that it is in metres."),
    ),
    "cycles_per_sample": (
        UnitCheck(between(0.0, 100.0), "That looks like cycles per bit, or thousands. Give it per sample."),
    ),
    "kappa": (UnitCheck(above(1e-18), "That looks like a value for GHz. For Hz it is about 1e-28."),),
    **dict.fromkeys(("f_min_ghz", "f_max_ghz"), _GHZ),
    **dict.fromkeys(("f_min_hz", "f_max_hz"), _HZ),
    **dict.fromkeys(("p_min_dbm", "p_max_dbm"), _DBM),
    **dict.fromkeys(("p_min_w", "p_max_w"), _WATTS),
    **{f"{name}_w": _DRAW_W for name in DRAW_NAMES},
    **{f"{name}_mw": _DRAW_MW for name in DRAW_NAMES},
    "amplifier_efficiency": (UnitCheck(above(1.0), "That looks like a percentage: 25% is 0.25.", True),),
}


def failed_unit_checks(
    unit_checks: tuple[UnitCheck, ...], values: Floats
) -> Iterator[tuple[UnitCheck, NDArray[np.bool_]]]:
    """Each check that finds a value, and where. A value counts only for the first check that finds it."""
    is_open = np.isfinite(values)
    for unit_check in unit_checks:
        applies = is_open & unit_check.applies(values)
        if applies.any():
            yield unit_check, applies
            is_open &= ~applies


def warn_of_units(columns: Mapping[str, Floats]) -> None:
    """Code may scale its units on purpose, so it gets a warning where a file would get an error."""
    for name, values in columns.items():
        for unit_check, applies in failed_unit_checks(UNIT_CHECKS[name], values):
            device = applies.argmax()
            # From this one line, so that Python shows it once however often the fleet is copied.
            warnings.warn(
                f"{name} of device {device} is {values[device]:g}. {unit_check.advice}", stacklevel=1
            )
