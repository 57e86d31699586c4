"""NetworkX graphs, and so those of OSMnx."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..network import Network, id_array
from .cells import TEXT, cell_text
from .frames import typed_column
from .limits import check_size
from .links import link_columns, with_reverse_links
from .table import Table

if TYPE_CHECKING:
    import networkx as nx

_SOURCE = "the graph"


def is_graph(source: object) -> bool:
    """Whether a source is a NetworkX graph. If NetworkX has not been imported, it cannot be."""
    return "networkx" in sys.modules and isinstance(source, sys.modules["networkx"].Graph)


def network_from_graph(graph: nx.Graph, columns: Mapping[str, str]) -> Network:
    """Links in the order of `graph.edges`; an undirected graph's reverse links follow them."""
    check_size(_SOURCE, graph.number_of_edges(), "links")
    if not graph.number_of_edges():
        raise InputError(f"{_SOURCE} has no edges")
    ids = {node: int(node) if isinstance(node, Integral) else str(node) for node in graph}
    nodes = sorted(graph, key=lambda node: (isinstance(ids[node], str), ids[node]))
    position = {node: index for index, node in enumerate(nodes)}
    if graph.is_multigraph():
        edges = [(u, v, {"key": k, **data}) for u, v, k, data in graph.edges(keys=True, data=True)]
    else:
        edges = list(graph.edges(data=True))
    names = list(dict.fromkeys(name for _, _, data in edges for name in data))
    table = Table(
        _SOURCE,
        [str(name) for name in names],
        [typed_column([_scalar(data.get(name)) for _, _, data in edges]) for name in names],
        np.array([f"{u} -> {v}" for u, v, _ in edges], TEXT),
        "edge",
        columns,
        decimal=".",
        typed=True,
    )
    attributes, labels = link_columns(table, ())
    net = Network(
        id_array([ids[node] for node in nodes]),
        np.array([position[u] for u, _, _ in edges]),
        np.array([position[v] for _, v, _ in edges]),
        attributes,
        labels=labels,
        coordinates=_coordinates(graph, nodes),
    )
    return net if graph.is_directed() else with_reverse_links(net, np.ones(net.num_links, bool))


def _scalar(value: object) -> object:
    """OSMnx lists the values of the ways that it merged. If they differ, they are only text."""
    if not isinstance(value, list | tuple | set):
        return value.item() if isinstance(value, np.generic) else value
    texts = list(map(cell_text, value))
    return ";".join(sorted(texts)) if len(set(texts)) != 1 else next(iter(value))


def _coordinates(graph: nx.Graph, nodes: list[object]) -> np.ndarray | None:
    coordinates = np.full((len(nodes), 2), np.nan)
    for position, node in enumerate(nodes):
        data = graph.nodes[node]
        point = (data["x"], data["y"]) if "x" in data and "y" in data else data.get("pos")
        try:
            coordinates[position] = np.nan if point is None else (point[0], point[1])
        except (TypeError, ValueError, LookupError):
            raise InputError(
                f"{_SOURCE}, node {node}: {point!r} is not a pair of numbers"
            ) from None
    return None if np.isnan(coordinates).all() else coordinates
