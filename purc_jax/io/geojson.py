"""GeoJSON: each link as a straight line between its nodes."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..network import Network
from .notices import warn

# JavaScript, and so most web maps, would round a larger integer.
_LARGEST_EXACT = 2**53


def check_coordinates(net: Network) -> np.ndarray:
    """The coordinates that GeoJSON cannot do without."""
    if net.coordinates is None:
        raise InputError("GeoJSON needs node coordinates: give them with the nodes option")
    return net.coordinates


def write_geojson(path: Path, net: Network, columns: Mapping[str, np.ndarray]) -> None:
    """Write one feature a link. It has no geometry if one of its nodes has no coordinates."""
    coordinates = check_coordinates(net)
    if (np.abs(coordinates) > (180, 90)).any():
        warn(
            "the node coordinates are not longitude and latitude, as GeoJSON expects; they are "
            "written unchanged, so set their projection in the program that opens the file"
        )
    lines = np.stack([coordinates[net.tail], coordinates[net.head]], axis=1)
    is_placed = np.isfinite(lines).all(axis=(1, 2))
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    with open(path, "w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for link, row in enumerate(rows):
            line = {"type": "LineString", "coordinates": lines[link].tolist()}
            feature = {
                "type": "Feature",
                "properties": dict(zip(columns, map(_json_value, row), strict=True)),
                "geometry": line if is_placed[link] else None,
            }
            file.write((",\n" if link else "\n") + json.dumps(feature, ensure_ascii=False))
        file.write("\n]}\n")


def _json_value(value: object) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int) and abs(value) <= _LARGEST_EXACT else str(value)
