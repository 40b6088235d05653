"""Devices that travel in straight lines and bounce off the cell's edge.

Uniform positions and headings stay uniform under this motion, and a position has a closed form, so a round
costs nothing for the devices that sit it out.
"""

import numpy as np
from numpy.typing import NDArray

from allocator._internal import Floats
from strategies._cell._fleet import Shape

# Points of the plane, as x + iy.
Points = NDArray[np.complex128]


def distance_after(
    start_m: Points, heading: Points, travelled_m: float, radius_m: float, shape: Shape
) -> Floats:
    """The distance from the base station after `travelled_m` along the unit vector `heading`."""
    if shape == "square":
        half_side_m = np.maximum(radius_m, np.maximum(np.abs(start_m.real), np.abs(start_m.imag)))
        unfolded_m = start_m + travelled_m * heading
        return np.asarray(np.hypot(_fold(unfolded_m.real, half_side_m), _fold(unfolded_m.imag, half_side_m)))
    # In a disc every chord of the path passes the centre at the same distance.
    along_m, miss_m = (start_m * heading.conj()).real, (start_m * heading.conj()).imag
    edge_m = np.maximum(radius_m, np.abs(start_m))
    half_chord_m = np.sqrt(np.maximum(edge_m**2 - miss_m**2, 1e-12))
    return np.asarray(np.hypot(miss_m, _fold(along_m + travelled_m, half_chord_m)))


def _fold(offset_m: Floats, wall_m: Floats) -> Floats:
    """How far from the middle a point is, when it has gone `offset_m` between walls at -wall_m and wall_m."""
    return np.asarray(np.abs((offset_m + wall_m) % (2.0 * wall_m) - wall_m))
