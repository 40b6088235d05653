"""Random draws keyed by (seed, purpose, round, device), never by call order.

A device's draw does not depend on who else takes part. So the engines agree, a resumed run needs no saved
generator, and two allocators meet the same channels.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Floats, Ints


def key(seed: int, purpose: str, server_round: int = 0, device: int = -1) -> int:
    """A 63-bit seed."""
    digest = hashlib.blake2b(f"{seed}/{purpose}/{server_round}/{device}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(seed: int, purpose: str, server_round: int = 0, device: int = -1) -> np.random.Generator:
    """A stream for one device, or for the server if no device is given."""
    return np.random.default_rng(key(seed, purpose, server_round, device))


def uniform(seed: int, purpose: str, server_round: int, devices: Ints) -> Floats:
    """One draw in (0, 1) a device: SplitMix64, which can jump straight to a device's place in its stream."""
    bits = devices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += np.uint64(key(seed, purpose, server_round))
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return np.asarray(((bits >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52)


def direction(seed: int, purpose: str, server_round: int, devices: Ints) -> NDArray[np.complex128]:
    """One point on the unit circle a device."""
    angle = 2.0 * np.pi * uniform(seed, f"{purpose} angle", server_round, devices)
    return np.asarray(np.exp(1j * angle), dtype=np.complex128)


def complex_normal(seed: int, purpose: str, server_round: int, devices: Ints) -> NDArray[np.complex128]:
    """One circular normal draw of unit power a device."""
    magnitude = np.sqrt(-np.log(uniform(seed, purpose, server_round, devices)))
    return np.asarray(magnitude * direction(seed, purpose, server_round, devices), dtype=np.complex128)


def normal(seed: int, purpose: str, server_round: int, devices: Ints) -> Floats:
    """One standard normal draw per device."""
    return np.asarray(np.sqrt(2.0) * complex_normal(seed, purpose, server_round, devices).real)
