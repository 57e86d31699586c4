"""Tables with one row a link: as a network, or as flows on a network that is already read."""

from collections import defaultdict, deque
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from ..network import Attributes, Network
from .cells import plain_id
from .fields import (
    COST,
    DESTINATION,
    DIRECTED,
    FLOW,
    FROM,
    LINK_ID,
    ORIGIN,
    STANDARD_ATTRIBUTES,
    TO,
)
from .limits import check_size
from .rows import refuse_row_of_sums
from .table import Table

WHOLLY_BLANK = ", as in every row"
_TRUE = {"", "nan", "1", "true", "t", "yes", "y"}
_FALSE = {"0", "false", "f", "no", "n"}


class LinkFlows(NamedTuple):
    """The volume on each link of a network, and its cost if the file has one."""

    volume: Float[np.ndarray, " links"]
    cost: Float[np.ndarray, " links"] | None


def network_from_table(table: Table) -> Network:
    """The network with one link for each row, and nodes ordered by id."""
    ends = link_ends(table)
    node_ids, positions = np.unique(table.ids(*ends), return_inverse=True)
    tail, head = positions.reshape(2, -1)
    if not np.isin([tail[-1], head[-1]], [tail[:-1], head[:-1]]).all():
        refuse_row_of_sums(table)
    attributes, labels = link_columns(table, (*ends, table.find(DIRECTED)))
    net = Network(node_ids, tail, head, attributes, labels=labels)
    return with_reverse_links(net, undirected_rows(table))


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


def undirected_rows(table: Table) -> Bool[np.ndarray, " rows"]:
    """The rows whose `directed` is false. A blank, or no such column, means directed."""
    if (name := table.find(DIRECTED)) is None:
        return np.zeros(len(table), bool)
    words = [plain_id(cell).lower() for cell in table.text(name).tolist()]
    for row, word in enumerate(words):
        if word not in _TRUE and word not in _FALSE:
            raise table.error(row, f"column '{name}' holds '{word}', but must be true or false")
    return np.array([word in _FALSE for word in words])


def with_reverse_links(
    net: Network, two_way: Bool[np.ndarray, " links"], negate: Collection[str] = ()
) -> Network:
    """Add the other direction of some links at the end, so that link `i` is still row `i`."""
    back = np.flatnonzero(two_way & (net.tail != net.head))
    if not back.size:
        return net
    numbers = {
        name: np.concatenate([values, 0 - values[back] if name.lower() in negate else values[back]])
        for name, values in net.attributes.items()
    }
    return net.replace(
        tail=np.concatenate([net.tail, net.head[back]]),
        head=np.concatenate([net.head, net.tail[back]]),
        attributes=Attributes(numbers, net.attributes.unusable),
        labels={name: np.concatenate([text, text[back]]) for name, text in net.labels.items()},
    )


def link_columns(
    table: Table, skip: Collection[str | None]
) -> tuple[Attributes, dict[str, np.ndarray]]:
    """Sort the columns into numeric attributes and text labels."""
    numbers: dict[str, np.ndarray] = {}
    labels: dict[str, np.ndarray] = {}
    unusable: dict[str, str] = {}
    link_id = table.find(LINK_ID)
    if link_id:
        text = table.text(link_id)
        labels["link_id"] = text if (text == "").any() else _link_ids(table, link_id)
    names = [name for name in table.header if name not in (*skip, link_id)]
    for name in names:
        try:
            values = table.numbers(name, strict=False)
        except InputError as error:
            unusable[name] = str(error)
            continue
        bad = np.isnan(values)
        if not bad.any():
            numbers[name] = values
            continue
        text = table.text(name)
        unusable[name] = str(table.number_error(int(bad.argmax()), name))
        if (text == "").all():
            unusable[name] += WHOLLY_BLANK
        if np.count_nonzero(bad & (text != "")) > np.count_nonzero(~bad):
            labels[name] = text
    for standard, name in _standard_names(table, names).items():
        numbers.pop(standard, None)
        unusable.pop(standard, None)
        if name in numbers:
            numbers[standard] = numbers[name]
        else:
            unusable[standard] = unusable[name]
    return Attributes(numbers, unusable), labels


def _link_ids(table: Table, name: str) -> np.ndarray:
    try:
        return table.ids(name)
    except InputError:  # nothing is looked up by link id, so a damaged one is only a label
        return table.text(name)


def _standard_names(table: Table, names: list[str]) -> dict[str, str]:
    """The columns, such as `Length` or `fftt`, that also go by a standard name."""
    standard = {}
    for field in STANDARD_ATTRIBUTES:
        if field.name in table.columns:
            table.require(field)
        found = field.matches(names, table.columns)
        if len(found) == 1 and found[0] != field.name:
            standard[field.name] = found[0]
    return standard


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
