"""From command-line options to what the files hold. Reading a network loads no JAX."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING

import purc_jax.io as io

from ..io.fields import DESTINATION, ORIGIN, ROUTE_FIELDS, VOLUME
from ..network import Network

if TYPE_CHECKING:
    from ..demand import Routes, Trips

_TRIP_FIELDS = {field.name for field in (ORIGIN, DESTINATION, VOLUME)}
_ROUTE_FIELDS = {field.name for field in ROUTE_FIELDS}


def read_network(options: Namespace) -> Network:
    """Also refuses bad output paths, before any long work."""
    others = _TRIP_FIELDS | (_ROUTE_FIELDS - {"link_id"})
    net = io.read_network(
        options.network,
        through_zones=options.through_zones,
        nodes=options.nodes,
        length_unit=options.length_unit,
        speed_unit=options.speed_unit,
        **_table_options(options, lambda field: field not in others, options.sheet),
    )
    check_outputs(options, net)
    return net


def check_outputs(options: Namespace, net: Network) -> None:
    if getattr(options, "flows_output", None):
        io.check_flows_output(options.flows_output, net)
    if getattr(options, "plot", None):
        from ..plot import check_output

        check_output(options.plot)


def read_trips(options: Namespace, net: Network) -> Trips:
    table = _table_options(options, _TRIP_FIELDS.__contains__, options.data_sheet)
    return io.read_trips(options.trips, net, matrix=options.matrix, lookup=options.lookup, **table)


def read_routes(options: Namespace, net: Network) -> Routes:
    wanted = (_ROUTE_FIELDS - {"link_id"}).__contains__
    return io.read_routes(
        options.routes, net, **_table_options(options, wanted, options.data_sheet)
    )


def _table_options(
    options: Namespace, wanted: Callable[[str], bool], sheet: str | None
) -> io.TableOptions:
    columns = {field: name for field, name in options.column if wanted(field)}
    return io.TableOptions(
        columns=columns, sheet=sheet, encoding=options.encoding, decimal=options.decimal
    )


def node_id(net: Network, text: str) -> int | str:
    """The id that the user typed, as the network spells it."""
    is_number = text.removeprefix("-").isdecimal() and text not in net.node_ids.tolist()
    return int(text) if is_number else text
