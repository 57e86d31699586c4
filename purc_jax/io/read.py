"""The readers, which take a source in any format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from jaxtyping import Float

from ..demand import Trips
from ..errors import InputError
from ..network import Network
from . import fields, tntp
from .fields import Field, check_choices
from .links import LinkFlows, flows_from_table, network_from_table
from .nodes import coordinates_from_table
from .notices import warn
from .sources import TableOptions, is_path, open_source
from .table import Table
from .trips import trips_from_table

_ENDS = (fields.FROM, fields.TO)
_NODE_FIELDS = (fields.NODE, fields.X, fields.Y)


def read_network(
    source: Any,
    *,
    through_zones: bool = False,
    nodes: Any = None,
    **options: Unpack[TableOptions],
) -> Network:
    """Read a network."""
    opened = open_source(source, _ENDS, options)
    if isinstance(opened, tntp.TntpFile):
        net = opened.network(through_zones)
    else:
        net = network_from_table(opened)
    if nodes is not None:
        return net.replace(coordinates=read_coordinates(nodes, net))
    if is_path(source) and (beside := tntp.node_file_beside(Path(source))):
        try:
            return net.replace(coordinates=read_coordinates(beside, net))
        except InputError as error:
            warn(f"the network is read without coordinates: {error}")
    return net


def read_trips(source: Any, net: Network, **options: Unpack[TableOptions]) -> Trips:
    """Read a trip table."""
    check_choices(options.get("columns"), (fields.ORIGIN, fields.DESTINATION, fields.VOLUME))
    opened = open_source(source, (fields.ORIGIN, fields.DESTINATION), options)
    return opened.trips(net) if isinstance(opened, tntp.TntpFile) else trips_from_table(opened, net)


def read_coordinates(
    source: Any, net: Network, **options: Unpack[TableOptions]
) -> Float[np.ndarray, "nodes 2"]:
    """Read the `(x, y)` of each node of `net` from a TNTP node file or any table.

    A node that is not listed gets NaN. Attach the result with `net.replace(coordinates=...)`.
    """
    check_choices(options.get("columns"), _NODE_FIELDS)
    return coordinates_from_table(_table(source, _NODE_FIELDS, tntp.NODE_COLUMNS, options), net)


def read_flows(source: Any, net: Network, **options: Unpack[TableOptions]) -> LinkFlows:
    """Read `(volume, cost)` for each link of `net`, from a TNTP flow file or any table.

    The rows may come in any order, but every link needs exactly one.
    """
    check_choices(options.get("columns"), (*_ENDS, fields.LINK_ID, fields.FLOW, fields.COST))
    return flows_from_table(_table(source, _ENDS, tntp.FLOW_COLUMNS, options), net)


def _table(
    source: Any, expect: Sequence[Field], tntp_header: Sequence[str], options: TableOptions
) -> Table:
    opened = open_source(source, expect, options)
    return opened.table(tntp_header) if isinstance(opened, tntp.TntpFile) else opened
