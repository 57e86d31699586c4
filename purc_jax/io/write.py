"""The writers: link flows and skims, with the user's own ids."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..network import Lines, Network, id_array
from ..network.network import TURN_COLUMNS
from .assemble import SOURCE_DIRECTION, SOURCE_ROW
from .atomic import atomic_write, check_output
from .delimited import write_delimited
from .frames import to_frame
from .geojson import write_geojson
from .geometry import in_degrees
from .gis import write_geopackage
from .omx import write_omx
from .parquet import write_parquet
from .text import PathLike
from .zones import members_of

if TYPE_CHECKING:
    import pandas as pd
    from jaxtyping import ArrayLike, Float

    from ..demand import OD

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet")
FLOW_SUFFIXES = (*TABLE_SUFFIXES, ".geojson", ".gpkg")
SKIM_SUFFIXES = (*TABLE_SUFFIXES, ".omx")

Columns = dict[str, np.ndarray]


def write_table(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of equal length as .csv, .tsv or .parquet."""
    suffix = check_output(path, TABLE_SUFFIXES)
    arrays = _extend({}, columns, (len(np.atleast_1d(next(iter(columns.values()), []))),), "row")
    with atomic_write(path) as draft:
        if suffix == ".parquet":
            write_parquet(draft, arrays)
        else:
            write_delimited(draft, arrays, "\t" if suffix == ".tsv" else ",")


def check_flows_output(path: PathLike, net: Network) -> None:
    """Check, before long work, that `write_flows` will accept this path for this network."""
    if check_output(path, FLOW_SUFFIXES) not in TABLE_SUFFIXES:
        _lines(path, net)


def _lines(path: PathLike, net: Network) -> Lines:
    if (lines := net.plain.lines()) is None:
        raise InputError(f"{path} needs node coordinates: give them with the nodes option")
    if net.crs is not None:
        in_degrees(lines.points[:0], net.crs)  # refuses a projection that is not known
    return lines


def write_flows(
    path: PathLike, net: Network, flow: Float[ArrayLike, " links"], **more_columns: ArrayLike
) -> None:
    """Write the table of `flows_frame` as .csv, .tsv, .parquet, .geojson or .gpkg."""
    check_flows_output(path, net)
    columns = _flow_columns(net, flow, more_columns)
    if Path(path).suffix.lower() in TABLE_SUFFIXES:
        return write_table(path, columns)
    write = write_geopackage if Path(path).suffix.lower() == ".gpkg" else write_geojson
    with atomic_write(path) as draft:
        write(draft, _lines(path, net), net.crs, columns)


def flows_frame(
    net: Network, flow: Float[ArrayLike, " links"], **more_columns: ArrayLike
) -> pd.DataFrame:
    """A pandas frame with one row a link, in input order. Turns have none; see `turns_frame`.

    Its columns are `link_id` if the network has one, `from_node`, `to_node`, `flow`, and then
    `more_columns`. Last come the network's `key`, `source_row` and `source_direction`, if it has
    them, by which a link joins back to the row that it was read from.
    """
    return to_frame(_flow_columns(net, flow, more_columns))


def write_turns(
    path: PathLike, net: Network, flow: Float[ArrayLike, " links"], **more_columns: ArrayLike
) -> None:
    """Write the table of `turns_frame` as .csv, .tsv or .parquet."""
    write_table(path, _turn_columns(net, flow, more_columns))


def turns_frame(
    net: Network, flow: Float[ArrayLike, " links"], **more_columns: ArrayLike
) -> pd.DataFrame:
    """A pandas frame with one row for each turn that is not banned, in a network with turns.

    Its columns are `from_node`, `via_node`, `to_node`, then `from_link` and `to_link` if links have
    ids, `flow`, `more_columns`, and the turns' attributes.
    """
    return to_frame(_turn_columns(net, flow, more_columns))


def write_skims(path: PathLike, net: Network, od: OD, columns: Mapping[str, ArrayLike]) -> None:
    """Write the table of `skims_frame` as .csv, .tsv or .parquet, or its columns as .omx.

    The matrices cover the nodes in `od`, and hold NaN for the pairs that it lacks. Their lookup
    is `zone` if all those nodes are zones of their own, and else `node`.
    """
    if check_output(path, SKIM_SUFFIXES) in TABLE_SUFFIXES:
        return write_table(path, _skim_columns(net, od, columns))
    ends = _ends(net, od)
    if not ends.size:
        raise InputError(f"cannot write {path}: a matrix needs at least one pair")
    nodes, cells = np.unique(ends, return_inverse=True)
    zones = _zone_ids(net, nodes)
    if zones is not None and len(set(zones.tolist())) < len(zones):
        zones = None
    lookup, ids = ("node", net.node_ids[nodes]) if zones is None else ("zone", zones)
    rows, cols = cells.reshape(2, -1)
    with atomic_write(path) as draft:
        write_omx(
            draft, lookup, ids, (rows, cols), _extend({}, columns, np.shape(od.origin), "pair")
        )


def skims_frame(net: Network, od: OD, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """A pandas frame with one row a pair: the node ids `origin` and `destination`, then `columns`.

    Where zones have ids of their own, these follow as `origin_zone` and `destination_zone`.
    """
    return to_frame(_skim_columns(net, od, columns))


def _flow_columns(net: Network, flow: ArrayLike, more: Mapping[str, ArrayLike]) -> Columns:
    values = {name: net.on_links(own, name) for name, own in {"flow": flow, **more}.items()}
    net = net.plain
    own = {**net.labels, **net.attributes}
    keys = {
        name: own[name].astype(np.int64)
        if name in net.attributes and (own[name] % 1 == 0).all()
        else own[name]
        for name in ("link_id", "key", SOURCE_ROW, SOURCE_DIRECTION)
        if name in own
    }
    columns = {"link_id": keys.pop("link_id")} if "link_id" in keys else {}
    columns |= {"from_node": net.node_ids[net.tail], "to_node": net.node_ids[net.head]}
    columns = _extend(columns, values, (net.num_links,), "link")
    return columns | {name: values for name, values in keys.items() if name not in columns}


def _turn_columns(net: Network, flow: ArrayLike, more: Mapping[str, ArrayLike]) -> Columns:
    turns = net.required_turns()
    nodes = net.node_ids[[net.tail[turns.before], turns.via, net.head[turns.after]]]
    columns = dict(zip(("from_node", "via_node", "to_node"), nodes, strict=True))
    if (ids := net.labels.get("link_id")) is not None:
        columns |= {"from_link": ids[turns.before], "to_link": ids[turns.after]}
    own = {name: net.attributes[name] for name in TURN_COLUMNS if name in net.attributes}
    values = {"flow": flow, **more} | {name: own[name] for name in own if name not in more}
    values = {name: net.on_turns(column, name) for name, column in values.items()}
    return _extend(columns, values, turns.via.shape, "turn")


def _skim_columns(net: Network, od: OD, more: Mapping[str, ArrayLike]) -> Columns:
    ends = _ends(net, od)
    columns = dict(zip(("origin", "destination"), net.node_ids[ends], strict=True))
    nodes, index = np.unique(ends, return_inverse=True)
    zones = _zone_ids(net, nodes)
    if zones is not None and zones.tolist() != net.node_ids[nodes].tolist():
        columns["origin_zone"], columns["destination_zone"] = zones[index.reshape(2, -1)]
    return _extend(columns, more, np.shape(od.origin), "pair")


def _ends(net: Network, od: OD) -> np.ndarray:
    ends = np.stack([np.ravel(od.origin), np.ravel(od.destination)])
    if ((ends < 0) | (ends >= net.num_nodes)).any():
        raise InputError("od holds positions outside the network; make it with net.od(...)")
    return ends


def _zone_ids(net: Network, nodes: np.ndarray) -> np.ndarray | None:
    zone_at = {node: zone for zone, own in members_of(net).items() for node in own}
    zones = [zone_at[node] for node in nodes.tolist() if node in zone_at]
    return id_array(zones) if len(zones) == len(nodes) else None


def _extend(
    columns: Columns, more: Mapping[str, ArrayLike], shape: tuple[int, ...], unit: str
) -> Columns:
    for name, values in more.items():
        array = np.asarray(values)
        if name in columns:
            raise InputError(f"the table already has a column '{name}'")
        if array.shape != shape:
            raise InputError(
                f"'{name}' has shape {array.shape}, but needs {shape}: one value a {unit}"
            )
        columns[name] = array.ravel()
    return columns
