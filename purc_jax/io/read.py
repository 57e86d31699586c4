"""The readers, which take a source in any format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..network import Network
from . import fields, gmns, tntp
from .fields import Field, check_choices
from .graphs import is_graph, network_from_graph
from .links import LinkFlows, flows_from_table, network_from_table
from .nodes import coordinates_from_table, node_file_beside
from .notices import warn
from .omx import read_omx
from .sources import Source, TableOptions, is_path, open_source
from .table import Table
from .trips import trips_from_table

if TYPE_CHECKING:
    import networkx as nx

    from ..demand import Trips

_ENDS = (fields.FROM, fields.TO)
_NODE_FIELDS = (fields.NODE, fields.X, fields.Y)


def read_network(
    source: Source | nx.Graph,
    *,
    through_zones: bool = False,
    nodes: Source | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    **options: Unpack[TableOptions],
) -> Network:
    """Read a network. Links keep their input order, and nodes are ordered by id.

    Args:
        source: A TNTP, CSV, TSV, Parquet or xlsx file, a GMNS folder, a pandas frame, or a
            NetworkX or OSMnx graph.
        through_zones: Let routes cross the zones of a TNTP file and the centroids of GMNS.
        nodes: A table of node coordinates. For `NAME_net.tntp` the default is `NAME_node.tntp`.
        length_unit, speed_unit: For GMNS, in place of those in `config.csv`: "km", "mph" ...
        options: `columns`, `sheet`, `encoding` and `decimal`; see `TableOptions`.
    """
    check_choices(options.get("columns"), (*_ENDS, fields.LINK_ID, *fields.STANDARD_ATTRIBUTES))
    if is_graph(source):
        net = network_from_graph(source, options.get("columns") or {})
    else:
        net = _network_from_tables(source, through_zones, (length_unit, speed_unit), options)
    shared: TableOptions = {"encoding": options.get("encoding"), "decimal": options.get("decimal")}
    if nodes is not None:
        return net.replace(coordinates=read_coordinates(nodes, net, **shared))
    if is_path(source) and (beside := node_file_beside(Path(source))):
        try:
            return net.replace(coordinates=read_coordinates(beside, net, **shared))
        except InputError as error:
            warn(f"the network is read without coordinates: {error}")
    return net


def _network_from_tables(
    source: Source, through_zones: bool, units: tuple[str | None, str | None], options: TableOptions
) -> Network:
    is_folder = is_path(source) and os.path.isdir(source)
    source = gmns.required_file(Path(source), "link") if is_folder else source
    opened = open_source(source, _ENDS, options)
    if isinstance(opened, Table) and (
        is_folder or (is_path(source) and gmns.is_link_table(Path(source), opened))
    ):
        return gmns.read_gmns(Path(source).parent, opened, through_zones, units, options)
    if any(units):
        raise InputError("the length_unit and speed_unit options apply only to a GMNS folder")
    if isinstance(opened, tntp.TntpFile):
        return opened.network(through_zones)
    return network_from_table(opened)


def read_trips(
    source: Source,
    net: Network,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    **options: Unpack[TableOptions],
) -> Trips:
    """Read the trips between the zones, or else the nodes, of `net`.

    Pairs keep their input order. Those of zero volume are left out, and intrazonal ones kept.

    Args:
        source: A TNTP or OMX file; a CSV, TSV, Parquet or xlsx file or a pandas frame, with one
            row a pair or as a matrix; or a GMNS folder with a `demand.csv`.
        matrix, lookup: Which matrix and zone lookup of an OMX file, if it has several.
        options: `columns`, `sheet`, `encoding` and `decimal`; see `TableOptions`.
    """
    check_choices(options.get("columns"), (fields.ORIGIN, fields.DESTINATION, fields.VOLUME))
    if is_path(source) and Path(source).suffix.lower() == ".omx":
        return read_omx(Path(source), net, matrix, lookup)
    if matrix or lookup:
        raise InputError("the matrix and lookup options apply only to an OMX file")
    if is_path(source) and os.path.isdir(source):
        source = gmns.required_file(Path(source), "demand")
    opened = open_source(source, (fields.ORIGIN, fields.DESTINATION), options)
    return opened.trips(net) if isinstance(opened, tntp.TntpFile) else trips_from_table(opened, net)


def read_coordinates(
    source: Source, net: Network, **options: Unpack[TableOptions]
) -> Float[np.ndarray, "nodes 2"]:
    """Read the `(x, y)` of each node of `net` from a TNTP node file or any table.

    A node that is not listed gets NaN. Attach the result with `net.replace(coordinates=...)`.
    """
    check_choices(options.get("columns"), _NODE_FIELDS)
    return coordinates_from_table(_table(source, _NODE_FIELDS, tntp.NODE_COLUMNS, options), net)


def read_flows(source: Source, net: Network, **options: Unpack[TableOptions]) -> LinkFlows:
    """Read `(volume, cost)` for each link of `net`, from a TNTP flow file or any table.

    The rows may come in any order, but every link needs exactly one.
    """
    check_choices(options.get("columns"), (*_ENDS, fields.LINK_ID, fields.FLOW, fields.COST))
    return flows_from_table(_table(source, _ENDS, tntp.FLOW_COLUMNS, options), net)


def _table(
    source: Source, expect: Sequence[Field], tntp_header: Sequence[str], options: TableOptions
) -> Table:
    opened = open_source(source, expect, options)
    return opened.table(tntp_header) if isinstance(opened, tntp.TntpFile) else opened
