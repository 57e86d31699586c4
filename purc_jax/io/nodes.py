"""Tables with one row a node."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..network import Network
from .fields import NODE, X, Y
from .notices import warn
from .table import Table, listing, node_positions


def node_file_beside(path: Path) -> Path | None:
    """The `NAME_node.tntp` that belongs to a `NAME_net.tntp`, and likewise for other suffixes."""
    name = re.fullmatch(r"(.*)_net(\.\w+)(\.gz)?", path.name, re.IGNORECASE)
    if name is None:
        return None
    words, packings = ("node", "nodes", "Node"), ("", ".gz")
    files = (path.with_name(f"{name[1]}_{word}{name[2]}{gz}") for word in words for gz in packings)
    return next((file for file in files if file.is_file()), None)


def coordinates_from_table(table: Table, net: Network) -> Float[np.ndarray, "nodes 2"]:
    """The `(x, y)` of each node, NaN where unknown. Rows of other nodes are passed over."""
    node, axes = table.require(NODE), (table.require(X), table.require(Y))
    positions = table.lookup(node, node_positions(net), "node", strict=False)
    table, positions = table.take(positions >= 0), positions[positions >= 0]
    if not len(table):
        raise InputError(
            f"{table.source} has none of the network's nodes, whose ids are "
            f"{listing(net.node_ids, 3)}"
        )
    points = np.column_stack([_axis(table, name) for name in axes])
    coordinates = np.full((net.num_nodes, 2), np.nan)
    coordinates[positions] = points
    same = np.isclose(coordinates[positions], points, rtol=0, atol=0, equal_nan=True).all(axis=1)
    if not same.all():
        row = int(same.argmin())
        raise table.error(row, f"node {net.node_ids[positions[row]]} comes again at another place")
    unknown = np.isnan(coordinates).any(axis=1)
    coordinates[unknown] = np.nan
    if unknown.any():
        warn(
            f"{table.source} has no coordinates for {unknown.sum()} of {net.num_nodes} nodes: "
            f"{listing(net.node_ids[unknown], 3)}"
        )
    return coordinates


def _axis(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    values = table.numbers(name, strict=False)
    bad = ~np.isfinite(values)
    if bad.any() and (bad := bad & ~np.isin(table.text(name), ["", "NaN"])).any():
        raise table.number_error(int(bad.argmax()), name)
    return values
