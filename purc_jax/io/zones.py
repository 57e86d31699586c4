"""Zones: which nodes they have, and what the ids in a trip table stand for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..network import Id, Network, id_array
from .cells import BLANKS, plain_id
from .directions import FALSE, TRUE
from .fields import CENTROID, NODE, NODE_TYPE, ZONE
from .limits import check_size
from .names import name_key
from .notices import counted, note, warn
from .table import Table, listing

if TYPE_CHECKING:
    from jaxtyping import Bool, Int

Members = Mapping[Id, Sequence[int]]
"""The node positions of each zone."""

Axis = tuple[Table, str]
"""A column of origins or of destinations."""


def members_of(net: Network) -> Members:
    """The nodes of all zones, whether they have one or several."""
    return {zone: (node,) for zone, node in net.zones.items()} | dict(net.spread_zones)


def with_members(net: Network, members: Members) -> Network:
    """The network with these zones. One without nodes gets a node without links."""
    taken, empty = set(net.node_ids.tolist()), [zone for zone, own in members.items() if not own]
    spare = max((node for node in (*taken, *empty) if isinstance(node, int)), default=0) + 1
    ids = [spare + at if zone in taken else zone for at, zone in enumerate(empty)]
    members = {**members, **{zone: [net.num_nodes + at] for at, zone in enumerate(empty)}}
    return with_more_nodes(net, ids).replace(
        zones={zone: own[0] for zone, own in members.items() if len(own) == 1},
        spread_zones={zone: own for zone, own in members.items() if len(own) > 1},
    )


def with_more_nodes(net: Network, ids: Sequence[Id]) -> Network:
    """Add nodes without links. They come last, so that no other node's position changes."""
    if not ids:
        return net
    nowhere = np.full((len(ids), 2), np.nan)
    return net.replace(
        node_ids=id_array([*net.node_ids.tolist(), *ids]),
        no_through=np.append(net.no_through, np.zeros(len(ids), bool)),
        coordinates=None if net.coordinates is None else np.vstack([net.coordinates, nowhere]),
        geometry=net.geometry,
        crs=net.crs,
    )


def with_numbered_zones(net: Network, count: int) -> Network:
    """Make the nodes 1 to `count` centroids, as Cube and TNTP number them."""
    if net.node_ids.dtype.kind != "i" or not 0 < count <= 10 * net.num_nodes:
        raise InputError(
            f"the zones option needs the highest number of a centroid, among nodes such as "
            f"{listing(net.node_ids, 3)}; not {count}"
        )
    position = net.position_of
    zones: Members = {at: [position[at]] if at in position else [] for at in range(1, count + 1)}
    net = with_members(net, zones)
    return net.replace(no_through=(net.node_ids >= 1) & (net.node_ids <= count))


def with_zones(net: Network, nodes: Table) -> Network:
    """The network with the zones and centroids of a node table, if it marks any."""
    column, is_centroid = nodes.find(ZONE), _centroids(nodes)
    in_zone = ~nodes.blank(column) if column else np.zeros(len(nodes), bool)
    if not (in_zone | is_centroid).any():
        return net
    name = nodes.require(NODE)
    is_new = nodes.lookup(name, net.position_of, "node", strict=False) < 0
    node_ids = nodes.ids(name)
    if (is_new & is_centroid).any():
        net = with_more_nodes(net, np.unique(node_ids[is_new & is_centroid]).tolist())
    position = nodes.lookup(name, net.position_of, "node", strict=False)

    zone_of: list[Id | None] = [None] * len(nodes)
    if column and in_zone.any():
        for row, zone in zip(
            np.flatnonzero(in_zone), nodes.take(in_zone).ids(column).tolist(), strict=True
        ):
            zone_of[row] = zone
    nowhere = [None, *(zone for zone in (0, -1) if zone_of.count(zone) > 1)]
    inside: defaultdict[Id, set[int]] = defaultdict(set)
    centres: defaultdict[Id, set[int]] = defaultdict(set)
    for zone, node, is_centre in zip(zone_of, position.tolist(), is_centroid, strict=True):
        if is_centre:
            own_id = net.node_ids[node : node + 1].tolist()[0]
            centres[own_id if zone is None or zone in nowhere else zone].add(node)
        elif zone is not None and zone not in nowhere:
            inside[zone].update({node} - {-1})
    members = {zone: sorted(own) for zone, own in (inside | centres).items()}
    if not centres:
        members |= _namesakes(net, members, nodes.source)
    net = with_members(net, members)
    no_through = net.no_through.copy()
    no_through[position[is_centroid]] = True
    return net.replace(no_through=no_through)


def _centroids(nodes: Table) -> Bool[np.ndarray, " rows"]:
    is_centroid = np.zeros(len(nodes), bool)
    for kind in NODE_TYPE.matches(nodes.header, nodes.columns):
        is_centroid |= np.array([name_key(word) == "centroid" for word in nodes.text(kind)], bool)
    if name := nodes.find(CENTROID):
        words = [plain_id(cell).lower() for cell in nodes.text(name).tolist()]
        known = {*TRUE.split(), *FALSE.split(), *map(str.lower, BLANKS)}
        if bad := [row for row, word in enumerate(words) if word not in known]:
            cause = f"column '{name}' holds '{words[bad[0]]}', but must be true or false"
            raise nodes.error(bad[0], f"{cause}; --column centroid= leaves it unused")
        is_centroid |= np.isin(words, TRUE.split())
    return is_centroid


def _namesakes(net: Network, members: Members, source: str) -> dict[Id, list[int]]:
    """Where `zone_id` only tells where a node lies, centroids tend to carry their zone's id."""
    position = net.position_of
    found = {zone: [position[zone]] for zone in members if zone in position}
    inside = sum(own[0] in members[zone] for zone, own in found.items())
    if all(len(own) <= 1 for own in members.values()) or inside < 0.9 * len(members):
        return {}
    note(f"{source}: no centroid is marked, so each zone's trips use the node that has its id")
    return found


def trip_ends(
    net: Network, axes: Sequence[Axis], ids: str | None
) -> tuple[list[Int[np.ndarray, " rows"]], list[Members]]:
    """For each axis: the place that each row names, and the places that it could."""
    if ids not in (None, "zones", "nodes"):
        raise InputError(f"the ids option must be 'zones' or 'nodes', not '{ids}'")
    zones, source = members_of(net), axes[0][0].source
    nodes = {node: (position,) for node, position in net.position_of.items()}
    kinds = [ids or _kind_by_name(name) for _, name in axes]
    if ids == "zones" and not zones:
        raise InputError(f"the ids option is 'zones', but the network for {source} has none")
    if are_one := not ids and all(nodes.get(zone) == own for zone, own in zones.items()):
        if net.no_through.any() and "zones" in kinds and not _fit(axes, zones):
            warn(f"{source}: some of its zone ids are no zones, and are read as node ids")
        kinds = ["nodes"] * len(axes)
    elif None in kinds:
        guess = "zones"
        if net.spread_zones and _fit(axes, nodes):
            guess = "zones" if _fit(axes, zones) else "nodes"
            if guess == "zones":
                warn(f"{source}: its ids are read as zones, but could be nodes; see the ids option")
        kinds = [kind or guess for kind in kinds]
    places = [zones if kind == "zones" else nodes for kind in kinds]
    found = []
    for (table, name), own, kind in zip(axes, places, kinds, strict=True):
        try:
            found.append(table.lookup(name, _numbered(own), str(kind)[:-1]))
        except InputError as error:
            could_be_nodes = kind == "zones" and _fit(axes, nodes)
            hint = "; if they are node ids, set the ids option to nodes" * could_be_nodes
            raise InputError(f"{error}{hint}") from None
    named = " and ".join(dict.fromkeys(map(str, kinds)))
    note(f"{source}: its ids name {'zones, which are nodes' if are_one and zones else named}")
    return found, places


def _kind_by_name(column: str) -> str | None:
    key = name_key(column)
    return "nodes" if "node" in key else "zones" if "zone" in key or "taz" in key else None


def _numbered(places: Members) -> dict[Id, int]:
    return {place: at for at, place in enumerate(places)}


def _fit(axes: Sequence[Axis], places: Members) -> bool:
    known = _numbered(places)
    return all((table.lookup(name, known, "", strict=False) >= 0).all() for table, name in axes)


def spread(
    net: Network, ends: Sequence[np.ndarray], places: Sequence[Members], source: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A pair for each two nodes of two places: its row, and its origin and destination.

    A trip starts only at a node with a way out and ends only at one with a way in, if there is any.
    """
    nodes, starts, sizes = [], [], []
    for end, own, linked in zip(ends, places, (net.tail, net.head), strict=True):
        has_link = (np.bincount(linked, minlength=net.num_nodes) > 0).tolist()
        usable = [[node for node in zone if has_link[node]] or zone for zone in own.values()]
        count = np.array(list(map(len, usable)))
        nodes.append(np.array([node for zone in usable for node in zone], np.int32))
        starts.append((np.cumsum(count) - count)[end])
        sizes.append(count[end])
    pairs = sizes[0] * sizes[1]
    if (pairs == 1).all():
        return np.arange(len(pairs)), nodes[0][starts[0]], nodes[1][starts[1]]
    check_size(f"{source}, spread over the nodes of its zones,", int(pairs.sum()), "pairs")
    note(f"{source}: spread evenly over the zones' nodes, as {counted(pairs.sum(), 'pair')}")
    row = np.repeat(np.arange(len(pairs)), pairs)
    first, second = np.divmod(np.arange(len(row)) - (np.cumsum(pairs) - pairs)[row], sizes[1][row])
    return row, nodes[0][starts[0][row] + first], nodes[1][starts[1][row] + second]
