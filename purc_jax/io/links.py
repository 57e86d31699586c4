"""Tables with one row a link: the nodes that they join, or flows on a known network."""

from __future__ import annotations

import dataclasses
import re
from collections import defaultdict, deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..network import Lines, Network
from .fields import COST, DESTINATION, FLOW, FROM, LINK_ID, NODE, ORIGIN, TO
from .limits import check_size
from .nodes import points_of
from .notices import note, warn
from .rows import refuse_row_of_sums
from .table import Table

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_DATE = re.compile(r"\d{4}-\d\d-\d\d 00:00:00")


class LinkFlows(NamedTuple):
    """The volume on each link of a network, and its cost if the file has one."""

    volume: Float[np.ndarray, " links"]
    cost: Float[np.ndarray, " links"] | None


def topology(table: Table) -> Network:
    """One link for each row, without columns, and nodes ordered by id."""
    node_ids, positions = np.unique(table.ids(*link_ends(table)), return_inverse=True)
    tail, head = positions.reshape(2, -1)
    if not np.isin([tail[-1], head[-1]], [tail[:-1], head[:-1]]).all():
        refuse_row_of_sums(table)
    if node_ids.dtype.kind == "U" and (dates := list(filter(_DATE.fullmatch, node_ids.tolist()))):
        warn(f"{table.source}: the node id '{dates[0]}' may be one that a spreadsheet made a date")
    return Network(node_ids, tail, head)


def topology_of_lines(table: Table, lines: Lines, nodes: Table | None) -> Network:
    """For a layer without node ids: lines meet where they end in the very same point."""
    if not lines.is_known.all():
        raise table.error(int(lines.is_known.argmin()), "it has neither node ids nor a geometry")
    places, positions = np.unique(lines.ends.reshape(-1, 2), axis=0, return_inverse=True)
    node_ids = np.arange(1, len(places) + 1)
    if nodes is None:
        warn(
            f"{table.source} has no from and to columns, so its nodes are the lines' "
            f"{len(places):,} ends, numbered from west to east; name the columns with the columns "
            "option, or give the ids of the points with the nodes option"
        )
    else:
        from scipy.spatial import KDTree  # slow to import

        points = points_of(nodes)
        is_placed = np.isfinite(points).all(axis=1)
        nodes = nodes.take(is_placed)
        distance, nearest = KDTree(points[is_placed]).query(places)
        is_far = (distance > 1e-5 * np.ptp(places, axis=0).max())[positions].reshape(-1, 2)
        if is_far.any():
            row = int(is_far.any(axis=1).argmax())
            raise table.error(row, f"the line ends where {nodes.source} has no node")
        node_ids, same = np.unique(nodes.ids(nodes.require(NODE))[nearest], return_inverse=True)
        positions = same[positions]
        note(f"{table.source}: the lines' ends are the nodes at the same places in {nodes.source}")
    return Network(node_ids, *positions.reshape(-1, 2).T)


def with_true_ends(table: Table) -> Table:
    """OSMnx's layer of streets has u and v in any order, and from and to in that of travel."""
    if {"u", "v", "from", "to"} <= set(table.header) and not {"from", "to"} & set(table.columns):
        ids = table.ids("u", "v", "from", "to").reshape(2, 2, -1)
        if np.array_equal(*np.sort(ids, axis=1)):
            return dataclasses.replace(table, columns={**table.columns, "from": "from", "to": "to"})
    return table


def link_ends(table: Table) -> tuple[str, str]:
    """The names of the from and to columns, after checking that the table does list links."""
    if not table.find(FROM) and all(f.matches(table.header, {}) for f in (ORIGIN, DESTINATION)):
        raise InputError(
            f"{table.source} looks like a trip table, but a network is needed; if it does list "
            "links, name their ends with the columns option, as in from=NAME and to=NAME"
        )
    ends = table.require(FROM), table.require(TO)
    if not len(table):
        raise InputError(f"{table.source} has a header but no links")
    check_size(table.source, len(table), "links")
    return ends


def flows_from_table(table: Table, net: Network) -> LinkFlows:
    """The flows in the order of the network's links."""
    rows = _row_of_each_link(table, net)
    cost = table.find(COST)
    return LinkFlows(
        table.numbers(table.require(FLOW))[rows], table.numbers(cost)[rows] if cost else None
    )


def _row_of_each_link(table: Table, net: Network) -> Int[np.ndarray, " links"]:
    """Parallel links are told apart by `link_id` where both sides have it, and else by order."""
    tail, head = (table.nodes(table.require(field), net).tolist() for field in (FROM, TO))
    waiting: defaultdict[tuple[int, int], deque[int]] = defaultdict(deque)
    for link, ends in enumerate(zip(net.tail.tolist(), net.head.tolist(), strict=True)):
        waiting[ends].append(link)
    id_column = table.find(LINK_ID) if "link_id" in net.labels else None
    row_ids = table.text(id_column) if id_column else None
    rows = np.full(net.num_links, -1)
    for row, ends in enumerate(zip(tail, head, strict=True)):
        if not waiting.get(ends):
            problem = "is listed too often" if ends in waiting else "is not in the network"
            start, end = net.node_ids[list(ends)]
            raise table.error(row, f"the link {start} -> {end} {problem}")
        link = waiting[ends][0]
        if row_ids is not None and len(waiting[ends]) > 1:
            wanted = row_ids[row].removeprefix("'")
            link = next((e for e in waiting[ends] if str(net.labels["link_id"][e]) == wanted), link)
        waiting[ends].remove(link)
        rows[link] = row
    if (missing := np.flatnonzero(rows < 0)).size:
        example = net.graph.describe_link(missing[0])
        raise InputError(
            f"{table.source} is truncated or belongs to another network: it has no row for "
            f"{len(missing)} of {net.num_links} links, such as {example}"
        )
    return rows
