"""Warn of a setting that was changed and does nothing, since its user believes that it does."""

import warnings

import numpy as np

from allocator._internal import _paper
from fl_sim._base._errors import RunWarning
from fl_sim._settings._fleet import has_placed_devices, own_p_max_dbm
from fl_sim._settings._options import OPTION_TABLES
from fl_sim._settings._settings import Settings, is_import_path
from fl_sim._settings._settings_io import DEFAULTS
from strategies import Fleet

# A setting, the one that switches it on, and the values that do.
_SWITCHED_BY = {
    "data.dirichlet-alpha": ("data.split", ["dirichlet"]),
    "data.shards-per-device": ("data.split", ["shards"]),
    "radio.rician-k": ("radio.fading", ["rician"]),
    "radio.correlation": ("radio.fading", ["rayleigh", "rician"]),
    "selection.count": ("selection.name", ["random", "best-channel", "power-of-choice", "price-aware"]),
    "allocation.assume": ("allocation.method", ["optimal", "cvxpy"]),
    "selection.pool": ("selection.name", ["power-of-choice"]),
    "selection.patience": ("selection.name", ["price-aware"]),
    "aggregation.proximal-mu": ("aggregation.name", ["fedprox"]),
    "aggregation.server-momentum": ("aggregation.name", ["fedavgm"]),
    "aggregation.server-learning-rate": ("aggregation.name", ["fedavgm", "fedadam", "fedyogi", "fedadagrad"]),
    "aggregation.trim-fraction": ("aggregation.name", ["fedtrimmedavg"]),
    "aggregation.malicious-devices": ("aggregation.name", ["krum", "multikrum", "bulyan"]),
    "train.momentum": ("train.optimizer", ["sgd"]),
}


def warn_of_idle_settings(settings: Settings, fleet: Fleet) -> None:
    values = settings.flat()
    reasons = {
        key: f"unless {switch} is {' or '.join(choices)}"
        for key, (switch, choices) in _SWITCHED_BY.items()
        if values[switch] not in choices
    }
    if settings.radio.trace is None:
        of_trace = ("radio.trace-repeat", "radio.signal-column", "radio.missing-readings")
        reasons |= dict.fromkeys(of_trace, "without radio.trace")
        if settings.fleet.file is None:
            reasons["radio.reference-power-dbm"] = "without radio.trace or fleet.file"
        if settings.radio.fading == "none" and not (
            settings.fleet.speed_m_per_round or settings.radio.channel
        ):
            reasons["radio.estimate-delay-rounds"] = "on a channel that never changes"
    if np.isinf(fleet.battery_j).all():
        reasons["fleet.battery-spread"] = "without fleet.battery-j"
    if not settings.radio.downlink:
        reasons |= dict.fromkeys(
            ("radio.downlink-power-dbm", "fleet.radio-receive-w"), "without radio.downlink"
        )
    if settings.train.local_steps is not None:
        reasons["train.local-iterations"] = "beside train.local-steps"
    if not is_import_path(settings.train.metric_name):
        reasons["train.metric-goal"] = "unless train.metric is your own function"
    if settings.stop.accuracy is None:
        reasons["stop.hold-rounds"] = "without stop.accuracy"
    if settings.radio.trace is not None or fleet.position_m is None:
        law = ("radio.path-loss-1km-db", "radio.path-loss-exponent")
        reasons |= dict.fromkeys(law, "where a file gives the gains")
    if has_placed_devices(settings, fleet):
        reasons["fleet.shadowing-db"] = "on the devices of a fleet file"
        if not settings.fleet.speed_m_per_round:
            reasons |= dict.fromkeys(
                ("fleet.shape", "fleet.radius-m"), "on a fleet file's devices, unless they move"
            )
    if fleet.samples is not None:
        reasons |= dict.fromkeys(("data.samples-per-device", "data.size-spread"), "beside the file's samples")
    for part, table in OPTION_TABLES.items():
        if not is_import_path(values[part]) and part != "allocation.method":
            options = (key for key in values if key.startswith(f"{table}."))
            reasons |= dict.fromkeys(options, f"unless {part} is your own function")
    for key, reason in reasons.items():
        if values[key] != DEFAULTS.get(key):
            warnings.warn(f"{key} has no effect {reason}.", RunWarning, stacklevel=2)
    if settings.fleet.p_max_dbm == _paper.P_MAX_DBM != (own_dbm := own_p_max_dbm(fleet)) and own_dbm:
        # As after `fl-sim run DIR/config.toml --set fleet.hardware=phones`.
        message = f"fleet.p-max-dbm is the paper's 12. Unset it for this hardware's own {own_dbm:g}."
        warnings.warn(message, RunWarning, stacklevel=2)
