"""From command-line options to a network, costs and a perturbation."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import io, plot
from ..demand import Routes, Trips
from ..errors import InputError
from ..io.fields import DESTINATION, ORIGIN, VOLUME
from ..io.routes import ROUTE_FIELDS
from ..network import Network
from ..perturbations import (
    AbstractPerturbation,
    Entropy,
    EntropyLike,
    PiecewiseQuadratic,
    Quadratic,
)
from .expression import evaluate

PERTURBATIONS: dict[str, Callable[..., AbstractPerturbation]] = {
    "entropy-like": EntropyLike,
    "quadratic": Quadratic,
    "entropy": Entropy,
    "piecewise-quadratic": PiecewiseQuadratic,
}
SCALE_FLOOR = 0.01  # of the median scale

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
        plot.check_output(options.plot)


def read_trips(options: Namespace, net: Network) -> Trips:
    table = _table_options(options, _TRIP_FIELDS.__contains__, options.data_sheet)
    return io.read_trips(options.trips, net, matrix=options.matrix, lookup=options.lookup, **table)


def read_routes(options: Namespace, net: Network) -> Routes:
    wanted = (_ROUTE_FIELDS - {"link_id"}).__contains__
    return io.read_routes(
        options.routes, net, **_table_options(options, wanted, options.data_sheet)
    )


def _table_options(options: Namespace, wanted: Callable[[str], bool], sheet: str | None) -> Any:
    columns = {field: name for field, name in options.column if wanted(field)}
    given = {
        "columns": columns,
        "sheet": sheet,
        "encoding": options.encoding,
        "decimal": options.decimal,
    }
    return {name: value for name, value in given.items() if value}


def node_id(net: Network, text: str) -> Any:
    """The id that the user typed, as the network spells it."""
    is_number = text.removeprefix("-").isdecimal() and text not in net.node_ids.tolist()
    return int(text) if is_number else text


def read_model(options: Namespace, net: Network) -> tuple[np.ndarray, AbstractPerturbation]:
    cost = evaluate(options.cost, net)
    return cost, read_perturbation(options, net, cost)


def read_perturbation(
    options: Namespace, net: Network, cost: np.ndarray | None
) -> AbstractPerturbation:
    """Without `--scale`, the scale is length: in the cost's units, if the cost is known."""
    if options.scale is not None:
        scale, description = evaluate(options.scale, net), options.scale
    elif "length" not in net.attributes and "length" not in net.attributes.unusable:
        raise InputError("the network has no length column to serve as the scale; give --scale")
    elif cost is None:
        scale, description = net.attributes["length"], "length"
    else:
        length, is_open = net.attributes["length"], cost < np.inf
        total_cost, total_length = np.abs(cost[is_open]).sum(), np.abs(length[is_open]).sum()
        if not (total_cost > 0 and 0 < total_length < np.inf):
            raise InputError("cost or length is 0 on every link, so no scale follows; give --scale")
        factor = total_cost / total_length
        scale, description = (
            factor * length,
            f"{factor:.6g} * length (total cost over total length)",
        )
    print(f"perturbation: {options.perturbation}, scale = {description}")
    return PERTURBATIONS[options.perturbation](_floored(scale, net))


def _floored(scale: np.ndarray, net: Network) -> np.ndarray:
    bad = (scale < 0) | (scale == np.inf) | (not scale.any())
    if bad.any():
        link = int(bad.argmax())
        raise InputError(
            f"the scale must be positive and finite, but is {scale[link]:g} on "
            f"{net.graph.describe_link(link)}"
        )
    floor, zeros = SCALE_FLOOR * np.median(scale[scale > 0]), int((scale == 0).sum())
    if zeros:
        print(
            f"raised the scale of {zeros:,} links from 0 to a floor of {floor:.4g} "
            f"({SCALE_FLOOR:.0%} of the median)"
        )
    return np.where(scale == 0, floor, scale)
