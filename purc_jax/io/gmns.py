"""GMNS, the General Modeling Network Specification: a folder of link, node and config tables."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from ..errors import InputError
from ..network import Attributes, Id, Network
from .fields import DIRECTED, FROM, NODE, Field, X, Y, name_key
from .links import link_columns, link_ends, undirected_rows, with_reverse_links
from .nodes import coordinates_from_table
from .notices import warn
from .rows import refuse_row_of_sums
from .sources import TableOptions, read_table
from .table import Table, node_positions
from .units import ground_scale, metres, metres_per_hour

_ZONE, _NODE_TYPE = Field("zone_id"), Field("node_type")
_LANES, _SPEED = Field("lanes"), Field("free_speed")
_LONG_LENGTH, _SHORT_LENGTH, _SPEED_UNIT = map(Field, ("long_length", "short_length", "speed"))


def table_file(folder: Path, name: str) -> Path | None:
    """The file of a GMNS table, such as `link.csv`, in any letter case."""
    try:
        found = [f for f in folder.iterdir() if f.name.lower().removesuffix(".gz") == f"{name}.csv"]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    return min(found, default=None)


def is_link_table(path: Path, table: Table) -> bool:
    """Whether a table that was named directly is the `link.csv` of a GMNS folder."""
    return (
        path.name.lower().removesuffix(".gz") == "link.csv"
        and name_key(table.find(FROM) or "") == "fromnodeid"
        and table_file(path.parent, "node") is not None
    )


def required_file(folder: Path, name: str) -> Path:
    """The file of a table that must be in the folder."""
    if (path := table_file(folder, name)) is None:
        raise InputError(f"{folder} is a folder, so it is read as GMNS, but it has no {name}.csv")
    return path


def read_gmns(
    folder: Path,
    links: Table,
    through_zones: bool,
    units: tuple[str | None, str | None],
    options: TableOptions,
) -> Network:
    """The network in a folder, given its link table and the user's units of length and speed."""
    options = {**options, "columns": None}
    nodes = read_table(required_file(folder, "node"), (NODE,), **options)
    net = _topology(links, nodes)
    if nodes.find(X) and nodes.find(Y):
        net = net.replace(coordinates=coordinates_from_table(nodes, net))
    zones, centroids = _zones(nodes, net)

    attributes, labels = link_columns(links, (*link_ends(links), links.find(DIRECTED)))
    numbers, unusable = dict(attributes), attributes.unusable
    if "capacity" in numbers and (lanes := links.find(_LANES)):
        numbers["capacity_per_lane"] = numbers.pop("capacity")
        if lanes in numbers:
            numbers["capacity"] = numbers["capacity_per_lane"] * numbers[lanes]
        else:
            unusable["capacity"] = f"capacity is given per lane, but {unusable[lanes]}"
    if "free_flow_time" not in numbers and "free_flow_time" not in unusable:
        try:
            config = _config(folder, options)
            numbers["free_flow_time"] = _minutes(links, attributes, net, config, *units)
        except InputError as error:
            unusable["free_flow_time"] = f"free_flow_time is length / free_speed, but {error}"

    net = net.replace(
        attributes=Attributes(numbers, unusable),
        labels=labels,
        zones=zones,
        no_through=None if through_zones else centroids,
    )
    return with_reverse_links(net, undirected_rows(links), negate=("grade", "dir_flag"))


def _topology(links: Table, nodes: Table) -> Network:
    ends = link_ends(links)
    ids = nodes.ids(nodes.require(NODE))
    node_ids, first = np.unique(ids, return_index=True)
    if len(node_ids) < len(ids):
        row = np.setdiff1d(np.arange(len(ids)), first)[0]
        raise nodes.error(row, f"node {ids[row]} comes twice")
    positions = {node: position for position, node in enumerate(node_ids.tolist())}
    tail, head = (links.lookup(name, positions, "node", strict=False) for name in ends)
    for name, found in zip(ends, (tail, head), strict=True):
        if (found < 0).any():
            row = int(found.argmin())
            raise links.error(row, f"node '{links.text(name)[row]}' is not in {nodes.source}")
    if positions[ids.tolist()[-1]] not in np.concatenate([tail, head]):
        refuse_row_of_sums(nodes)
    return Network(node_ids, tail, head)


def _zones(nodes: Table, net: Network) -> tuple[dict[Id, int], Bool[np.ndarray, " nodes"]]:
    """The node at which each zone's trips start and end, and the nodes marked as centroids."""
    is_centroid = np.zeros(net.num_nodes, bool)
    positions = nodes.nodes(nodes.require(NODE), net)
    if kind := nodes.find(_NODE_TYPE):
        is_centroid[positions] = [name_key(word) == "centroid" for word in nodes.text(kind)]
    if (column := nodes.find(_ZONE)) is None:
        return {}, is_centroid
    in_zone = ~np.isin(np.strings.lower(nodes.text(column)), ["", "nan", "null"])
    if (in_zone & is_centroid[positions]).any():
        in_zone &= is_centroid[positions]
    members = defaultdict(list)
    for zone, node in zip(
        nodes.take(in_zone).ids(column).tolist(), positions[in_zone], strict=True
    ):
        members[zone].append(int(node))
    if len(members.get(0, ())) > 1:  # a common way to write "in no zone"
        del members[0]
    if all(len(inside) == 1 for inside in members.values()):
        return {zone: inside[0] for zone, inside in members.items()}, is_centroid

    # Here zone_id only tells where a node lies. Centroids then tend to carry their zone's id.
    by_id = node_positions(net)
    namesakes = {zone: by_id[zone] for zone in members if zone in by_id}
    if sum(node in members[zone] for zone, node in namesakes.items()) >= 0.9 * len(members):
        return namesakes, is_centroid
    warn(
        f"{nodes.source}: zones have several nodes, so ids in a trip table will be read as node "
        "ids; to use zone ids, give one node of each zone the node_type 'centroid'"
    )
    return {}, is_centroid


def _config(folder: Path, options: TableOptions) -> dict[Field, str]:
    if (path := table_file(folder, "config")) is None:
        return {}
    table = read_table(path, (_LONG_LENGTH,), **options)
    names = {field: table.find(field) for field in (_LONG_LENGTH, _SHORT_LENGTH, _SPEED_UNIT)}
    return {field: table.text(name)[0] for field, name in names.items() if name and len(table)}


def _minutes(
    links: Table,
    attributes: Attributes,
    net: Network,
    config: dict[Field, str],
    length_unit: str | None,
    speed_unit: str | None,
) -> np.ndarray:
    length, speed = attributes["length"], attributes[links.find(_SPEED) or _SPEED.name]
    if (speed <= 0).any():
        row = int((speed <= 0).argmax())
        raise links.error(row, f"free_speed is {speed[row]:g}")
    speed_unit = speed_unit or config.get(_SPEED_UNIT)
    if not speed_unit or not (length_unit or config.get(_LONG_LENGTH)):
        raise InputError(
            f"no config.csv beside {links.source} gives their units as long_length and speed; "
            "add one, or set the length_unit and speed_unit options"
        )
    length_unit = length_unit or _unit_of_lengths(links.source, length, net, config)
    return 60 * length * metres(length_unit) / (speed * metres_per_hour(speed_unit))


def _unit_of_lengths(
    source: str, length: np.ndarray, net: Network, config: dict[Field, str]
) -> str:
    """`long_length`, as specified, unless the coordinates show that `short_length` was used."""
    long, short = config[_LONG_LENGTH], config.get(_SHORT_LENGTH)
    if net.coordinates is None:
        return long
    steps = (net.coordinates[net.head] - net.coordinates[net.tail]) * ground_scale(net.coordinates)
    straight = np.hypot(*steps.T)
    if not (measured := (straight > 0) & (length > 0)).any():
        return long
    ratio = np.median(length[measured] / straight[measured])

    def fits(unit: str) -> bool:
        # Wide enough for winding roads, and for a projection in feet.
        return bool(0.2 < ratio * metres(unit) < 5)

    if fits(long):
        return long
    is_short = bool(short and fits(short))
    unit = short if short and is_short else long
    warn(
        f"{source}: config.csv gives '{long}' for lengths, but the node coordinates "
        + (f"show '{short}'" if is_short else "do not fit that")
        + f"; free_flow_time is computed with '{unit}'. The length_unit option settles it"
    )
    return unit
