"""Problems for the tests of the methods, and the cost model written out a second time."""

import numpy as np

from allocator import Problem


def cell(seed, devices=50, **fields):
    """The paper's cell."""
    rng = np.random.default_rng(seed)
    loss_db = 128.1 + 37.6 * np.log10(0.25 * np.sqrt(rng.random(devices))) + rng.normal(0, 8, devices)
    drawn = {"gain": 10 ** (-loss_db / 10), "cycles": 5000 * rng.uniform(1e4, 3e4, devices)}
    return Problem(**{**drawn, "payload_bits": 28.1e3, **fields})


def wide(seed, **fields):
    """Devices that differ by decades in everything, some of them with no freedom in f or p."""
    rng = np.random.default_rng(seed)
    devices = rng.choice([1, 2, 5, 20])

    def decades(low, high):
        return 10 ** rng.uniform(low, high, devices)

    f_max_hz, p_max_w = decades(8, 9.7), decades(-3, 0)
    drawn = {
        "gain": decades(-16, -7),
        "cycles": decades(6, 10),
        "payload_bits": decades(3, 7),
        "f_min_hz": f_max_hz * rng.choice([0, 0.1, 0.5, 1], devices),
        "f_max_hz": f_max_hz,
        "p_min_w": p_max_w * rng.choice([0, 0.01, 0.5, 1], devices),
        "p_max_w": p_max_w,
        "kappa": decades(-29, -27),
        "device_energy_weight": decades(-1, 1),
        "bandwidth_hz": 10 ** rng.uniform(5, 8),
        "energy_weight": rng.choice([0, 0.01, 0.5, 0.999]),
    }
    return Problem(**{**drawn, **fields})


def changed(problem, **fields):
    names = Problem.__dataclass_fields__
    return Problem(**{**{name: getattr(problem, name) for name in names}, **fields})


def upload_s(problem, power_w, bandwidth_hz):
    snr = problem.gain * power_w / (problem.noise_w_per_hz * bandwidth_hz)
    return problem.payload_bits * np.log(2) / (bandwidth_hz * np.log1p(snr))


def half_band(problem):
    return problem.p_max_w, np.full(len(problem), problem.bandwidth_hz / (2 * len(problem)))
