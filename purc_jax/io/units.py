"""Units of length and speed, and what coordinates say about them."""

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from .fields import name_key

_METRES_PER_DEGREE = 111_200
_METRES = {
    "mile miles mi": 1609.344,
    "km kilometer kilometers kilometre kilometres": 1000.0,
    "m meter meters metre metres": 1.0,
    "foot feet ft": 0.3048,
    "yard yards yd": 0.9144,
}
_METRES_PER_HOUR = {
    "mph mi/h milesperhour": 1609.344,
    "kph km/h kmph km/hr kilometersperhour kilometresperhour": 1000.0,
    "m/s mps meterspersecond metrespersecond": 3600.0,
}


def metres(unit: str) -> float:
    """The size of a unit of length."""
    return _size(unit, _METRES, "length")


def metres_per_hour(unit: str) -> float:
    """The size of a unit of speed."""
    return _size(unit, _METRES_PER_HOUR, "speed")


def _size(unit: str, sizes: dict[str, float], quantity: str) -> float:
    for names, size in sizes.items():
        if name_key(unit) in map(name_key, names.split()):
            return size
    known = ", ".join(names.split()[0] for names in sizes)
    raise InputError(f"'{unit}' is not a known unit of {quantity}; those are {known}")


def are_degrees(coordinates: Float[np.ndarray, "nodes 2"]) -> bool:
    """Whether coordinates pass for the longitudes and latitudes of a region."""
    known = coordinates[np.isfinite(coordinates).all(axis=1)]
    in_range = len(known) > 0 and (np.abs(known) <= (180, 90)).all()
    # A drawing on a grid is in range too, but has round numbers.
    return bool(in_range and np.ptp(known, axis=0).max() < 60 and (2 * known % 1 != 0).any())


def ground_scale(coordinates: Float[np.ndarray, "nodes 2"]) -> Float[np.ndarray, " 2"]:
    """The metres in a step of x and of y if these are degrees, and else ones."""
    if not are_degrees(coordinates):
        return np.ones(2)
    latitude = np.radians(np.nanmedian(coordinates[:, 1]))
    return _METRES_PER_DEGREE * np.array([np.cos(latitude), 1])
