"""Trip tables, in long form or as a matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError
from ..network import Id, Network
from .cells import TEXT, parse_number, plain_id
from .fields import DESTINATION, FROM, ORIGIN, STANDARD_ATTRIBUTES, TO, VOLUME, name_key
from .notices import warn
from .table import Table, listing, node_positions

if TYPE_CHECKING:
    from ..demand import Trips


def trips_from_table(table: Table, net: Network) -> Trips:
    """The trips of a table with one row a pair, or with one row an origin."""
    if not len(table):
        raise InputError(f"{table.source} has a header but no trips")
    if _is_matrix(table, net):
        return _trips_from_square(table, net)
    if not table.find(VOLUME) and _lists_links(table):
        raise InputError(
            f"{table.source} looks like a network, but a trip table is needed; if it does list "
            "trips, name their column with the columns option, as in volume=NAME"
        )
    ends = table.require(ORIGIN), table.require(DESTINATION)
    others = [name for name in table.header if name not in ends]
    is_only_choice = len(others) == 1 and not table.find(VOLUME)
    return trips_from_pairs(
        table, net, *ends, others[0] if is_only_choice else table.require(VOLUME)
    )


def trips_from_pairs(
    table: Table, net: Network, origin: str, destination: str, volume: str
) -> Trips:
    """The trips in three named columns, without those of zero volume. Others are attributes."""
    from ..demand import (
        OD,
        TravelerAttributes,
        Trips,
    )  # here, so that networks are read without JAX

    volumes = table.numbers(volume)
    _check_volumes(table, volume, volumes)
    if not volumes.all():
        table, volumes = table.take(volumes > 0), volumes[volumes > 0]
    ends = (table.lookup(name, *_places(net, name)) for name in (origin, destination))
    others = [name for name in table.header if name not in (origin, destination, volume)]
    return Trips(OD(*ends), volumes, TravelerAttributes(*table.numeric_columns(others)))


def trips_from_matrix(
    volumes: Float[np.ndarray, "origins destinations"],
    origins: Table,
    destinations: Table,
    net: Network,
) -> Trips:
    """The cells above zero. The first column of each table holds the ids along that axis."""
    from ..demand import OD, Trips

    rows, columns = np.nonzero(volumes)
    od = OD(_axis_positions(origins, rows, net), _axis_positions(destinations, columns, net))
    return Trips(od, volumes[rows, columns].astype(np.float64))


def _axis_positions(axis: Table, used: np.ndarray, net: Network) -> Int[np.ndarray, " pairs"]:
    """A zone without trips need not be in the network."""
    name, has_trips = axis.header[0], np.bincount(used, minlength=len(axis)) > 0
    ids = axis.ids(name)
    first = np.unique(ids, return_index=True)[1]
    if len(first) < len(ids):
        row = np.setdiff1d(np.arange(len(ids)), first)[0]
        raise axis.error(row, f"zone {ids[row]} comes twice")
    positions = np.full(len(axis), -1, np.int32)
    labels = Table(axis.source, [name], axis.data[:1], axis.lines, axis.line_word)
    positions[has_trips] = labels.take(has_trips).lookup(name, *_places(net, ""))
    return positions[used]


def _places(net: Network, column: str) -> tuple[Mapping[Id, int], str]:
    """What the ids in a column name: zones, where these have ids of their own, and else nodes."""
    nodes = node_positions(net)
    zones_are_nodes = all(nodes.get(zone) == position for zone, position in net.zones.items())
    return (nodes, "node") if zones_are_nodes or "node" in name_key(column) else (net.zones, "zone")


def _check_volumes(table: Table, name: str, volumes: np.ndarray) -> None:
    if (bad := np.flatnonzero((volumes < 0) | np.isinf(volumes))).size:
        problem = "negative" if volumes[bad[0]] < 0 else "infinite"
        raise table.error(bad[0], f"the volume {volumes[bad[0]]:g} in column '{name}' is {problem}")


def _lists_links(table: Table) -> bool:
    has_ends = FROM.matches(table.header, {}) and TO.matches(table.header, {})
    has_attributes = any(field.matches(table.header, {}) for field in STANDARD_ATTRIBUTES[:3])
    return bool(has_ends and (has_attributes or len(table.header) > 3))


def _is_matrix(table: Table, net: Network) -> bool:
    """Whether most of the column names are ids. A zone may well be called `D`."""
    known = {str(place) for place in _places(net, "")[0]}
    if set(DESTINATION.matches(table.header, table.columns)) - known:
        return False
    known |= set(table.text(table.header[0]))
    are_ids = [name in known or _is_number(name) for name in table.header[1:]]
    return 2 * sum(are_ids) > len(are_ids)


def _is_number(cell: str) -> bool:
    return not math.isnan(parse_number(cell, "."))


def _trips_from_square(table: Table, net: Network) -> Trips:
    corner, *names = table.header
    _check_axes(table, corner, names)
    volumes, blanks = np.empty((len(table), len(names))), 0
    for at, name in enumerate(names):
        column = table.numbers(name, strict=False)
        if (missing := np.isnan(column)).any():
            if (bad := np.flatnonzero(missing & (table.text(name) != ""))).size:
                raise table.number_error(bad[0], name)
            blanks += missing.sum()
        _check_volumes(table, name, column)
        volumes[:, at] = np.where(missing, 0, column)
    if blanks:
        warn(f"{table.source}: {blanks} blank cells of the matrix are read as no trips")
    numbers = np.arange(2, len(names) + 2)
    header = Table(table.source, ["destination"], [np.array(names, TEXT)], numbers, "column")
    return trips_from_matrix(volumes, table, header, net)


def _check_axes(table: Table, corner: str, names: Sequence[str]) -> None:
    origins = set(map(plain_id, table.text(corner)))
    destinations = set(map(plain_id, names))
    if origins == destinations:
        return
    if _is_number(corner):
        raise InputError(
            f"{table.source} has no header: its first row should name the columns, as in "
            "origin,destination,volume, or hold the destinations of a matrix"
        )
    if origins < destinations:
        warn(
            f"{table.source} may be truncated: the matrix has a column but no row for "
            f"{listing(sorted(destinations - origins), 3)}"
        )
