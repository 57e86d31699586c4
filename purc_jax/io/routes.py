"""Observed routes as a table: one row for each step, or one for each trip."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ..errors import InputError
from ..network import Network
from . import cells
from .fields import (
    LINK_INDEX,
    NODES,
    ORDER,
    PERSON,
    ROUTE_FIELDS,
    STEP_LINK_ID,
    STEP_NODE,
    STEPS,
    TRAVELER_TYPE,
    TRIP,
    WEIGHT,
    Field,
    check_choices,
)
from .sources import Source, TableOptions, read_table
from .table import Table, listing
from .text import PathLike
from .write import write_table

if TYPE_CHECKING:
    from ..demand import Routes

_WRITTEN_ENDS = "from_node", "to_node"


def read_routes(source: Source, net: Network, **options: Unpack[TableOptions]) -> Routes:
    """Read routes from a table with a `trip` column and a column of steps.

    A step is a `node`, a `link_id` of the network, or a `link_index` counted from 0; or `nodes` has
    a whole trip, separated by spaces. Steps follow the `order` column, or else the rows. `weight`,
    `person` and `traveler_type` are optional. Further columns become `attributes`.
    """
    from ..demand import BrokenRouteError, Routes, TravelerAttributes

    check_choices(options.get("columns"), ROUTE_FIELDS)
    table = read_table(source, expect=(TRIP,), **options)
    trip_column = table.require(TRIP)
    step = next((field for field in STEPS if table.find(field)), None)
    if step is None:
        raise InputError(
            f"{table.source} needs a column node, nodes, link_id or link_index; its columns are: "
            f"{listing(table.header)}"
        )
    if not len(table):
        raise InputError(f"{table.source} has no routes")
    if step is NODES:
        table = _one_row_a_node(table, trip_column, table.require(NODES))
    table, trip = _in_order(table, trip_column)
    starts = np.flatnonzero(np.diff(trip, prepend=-1))

    def per_trip(field: Field, read: Callable[[Table, str], np.ndarray]) -> np.ndarray | None:
        if (name := table.find(field)) is None:
            return None
        values = read(table, name)
        if len(differs := np.flatnonzero(values != values[starts][trip])):
            raise table.error(differs[0], f"column '{name}' changes within a trip")
        return values[starts]

    known = {name for field in ROUTE_FIELDS for name in field.matches(table.header, table.columns)}
    others = [name for name in table.header if name not in (*known, *_WRITTEN_ENDS)]
    numbers, unusable = table.numeric_columns(others)
    for name, values in numbers.items():
        if len(differs := np.flatnonzero(values != values[starts][trip])):
            unusable[name] = str(table.error(differs[0], f"column '{name}' changes within a trip"))
    attributes = {name: values[starts] for name, values in numbers.items() if name not in unusable}

    by_node = step in (STEP_NODE, NODES)
    try:
        return (Routes.from_nodes if by_node else Routes.from_links)(
            net,
            np.split(_steps(table, step, net), starts[1:]),
            trip_ids=table.ids(trip_column)[starts].tolist(),
            weight=per_trip(WEIGHT, _not_negative),
            person=per_trip(PERSON, Table.ids),
            traveler_type=per_trip(TRAVELER_TYPE, _whole_numbers),
            attributes=TravelerAttributes(attributes, unusable),
        )
    except BrokenRouteError as error:
        raise table.error(error.entry, str(error)) from None


def write_routes(path: PathLike, net: Network, routes: Routes) -> None:
    """Write one row for each link of each trip, as `read_routes` reads them."""
    links = np.asarray(routes.links)
    if len(empty := np.flatnonzero(links[:, 0] < 0)):
        raise InputError(f"trip {empty[0]} has no links, so no row could hold it")
    trip, place = np.nonzero(links >= 0)
    link = links[trip, place]
    columns = {"trip": trip, "link_index": link}
    columns |= {"from_node": net.node_ids[net.tail[link]], "to_node": net.node_ids[net.head[link]]}
    for name in ("weight", "person", "traveler_type"):
        if (values := getattr(routes, name)) is not None:
            columns[name] = np.asarray(values)[trip]
    for name, values in routes.attributes.items():
        if name in columns or any(field.matches([name], {}) for field in ROUTE_FIELDS):
            raise InputError(
                f"the attribute '{name}' would be read as a part of the route; rename it"
            )
        columns[name] = np.asarray(values)[trip]
    write_table(path, columns)


def _one_row_a_node(table: Table, trip_column: str, name: str) -> Table:
    ids = table.ids(trip_column)
    _, first = np.unique(ids, return_index=True)
    if len(again := np.setdiff1d(np.arange(len(ids)), first)):
        raise table.error(again[0], f"trip {ids[again[0]]} is given twice")
    nodes = [text.split() or [""] for text in table.text(name).tolist()]
    table = table.take(np.repeat(np.arange(len(table)), [len(own) for own in nodes]))
    steps = cells.text_column([node for own in nodes for node in own])
    data = [
        steps if title == name else old for title, old in zip(table.header, table.data, strict=True)
    ]
    return dataclasses.replace(table, data=data, typed=False)


def _in_order(table: Table, trip_column: str) -> tuple[Table, np.ndarray]:
    """Sort the rows by trip, in order of first appearance, and by step; number the trips."""
    _, first, which = np.unique(table.ids(trip_column), return_index=True, return_inverse=True)
    trip, name = np.argsort(np.argsort(first))[which], table.find(ORDER)
    place = np.arange(len(table)) if name is None else table.numbers(name)
    rows = np.lexsort((place, trip))
    return table.take(rows), trip[rows]


def _steps(table: Table, step: Field, net: Network) -> np.ndarray:
    name = table.require(step)
    if step is LINK_INDEX:
        return _whole_numbers(table, name)
    if step is not STEP_LINK_ID:
        return net.node_ids[table.nodes(name, net)]
    if "link_id" not in net.labels:
        raise InputError(f"{table.source} names links by id, but the network has no link_id column")
    ids = net.labels["link_id"].tolist()
    link = table.lookup(name, {link_id: at for at, link_id in enumerate(ids)}, "link")
    uses = Counter(ids)
    if len(shared := np.flatnonzero(np.array([uses[link_id] > 1 for link_id in ids])[link])):
        cause = f"link id {ids[link[shared[0]]]} is ambiguous, since several links have it"
        raise table.error(shared[0], f"{cause}; give nodes or link_index instead")
    return link


def _not_negative(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    if len(bad := np.flatnonzero((values < 0) | (values == np.inf))):
        raise table.error(bad[0], f"column '{name}' must be finite and not negative")
    return values


def _whole_numbers(table: Table, name: str) -> np.ndarray:
    values = _not_negative(table, name)
    if len(bad := np.flatnonzero((values % 1 != 0) | (values >= 2**31))):
        raise table.error(bad[0], f"column '{name}' must hold whole numbers below 2**31")
    return values.astype(np.int64)
