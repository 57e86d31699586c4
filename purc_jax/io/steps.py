"""Which link each step of a route is, from all that its row says and from the steps around it."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..errors import InputError
from ..network import Id, Network
from .assemble import SOURCE_DIRECTION
from .cells import cell_text, plain_id
from .notices import counted, warn
from .table import Table, listing, position_of

Links = tuple[int, ...]


class Clue(NamedTuple):
    """What some columns say: row `i` is one of the links `options[which[i]]`."""

    columns: tuple[str, ...]
    options: Sequence[Links]
    which: Int[np.ndarray, " rows"]


def links_by_id(net: Network) -> dict[Id, list[int]]:
    """The links that have each `link_id`. Both directions of a two-way row share one."""
    links = defaultdict(list)
    for link, link_id in enumerate(
        net.labels["link_id"].tolist() if "link_id" in net.labels else ()
    ):
        links[link_id].append(link)
    return dict(links)


def is_link_id(net: Network) -> Callable[[str], bool]:
    """A test for the ids of links, with or without a sign."""
    known = dict.fromkeys(links_by_id(net), 0)
    return lambda cell: (
        max(position_of(cell, known), position_of(cell.removeprefix("-"), known)) == 0
    )


def by_link_id(table: Table, name: str, net: Network) -> Clue:
    """If any id has a minus sign, signs give the direction of every two-way row."""
    links = links_by_id(net)
    if not links:
        raise InputError(
            f"{table.source} names links by id, but the network has no link_id column; name one "
            "with the columns option, as in link_id=NAME"
        )
    labels, which = table.distinct_ids(name)
    place, groups = {link_id: at for at, link_id in enumerate(links)}, list(links.values())
    found = [position_of(label, place) for label in labels]
    is_signed = [at < 0 and label.startswith("-") for at, label in zip(found, labels, strict=True)]
    directions = net.labels.get(SOURCE_DIRECTION, np.full(net.num_links, "AB")).tolist()
    options, has_signs = [], any(is_signed)
    for at, label in enumerate(labels):
        group = position_of(label[1:], place) if is_signed[at] else found[at]
        own = groups[group] if group >= 0 else []
        if is_signed[at] or (has_signs and len(own) > 1):
            own = [link for link in own if (directions[link] == "BA") == is_signed[at]]
        elif len(own) == 2 and all(net.tail[link] == net.head[link] for link in own):
            own = own[:1]  # no neighbour can tell which way round a two-way loop was driven
        if not own:
            cause = f"is not in the network, whose link ids are {listing(list(links), 3)}"
            cause = cause if group < 0 else "is not open in that direction"
            raise table.error(int(np.argmax(which == at)), f"link '{label[:60]}' {cause}")
        options.append(tuple(own))
    return Clue((name,), options, which)


def by_position(table: Table, name: str, index: np.ndarray, net: Network) -> Clue:
    """For the checked whole numbers of a `link_index`."""
    if (bad := np.flatnonzero(index >= net.num_links)).size:
        raise table.error(bad[0], f"there is no link {index[bad[0]]}")
    distinct, which = np.unique(index, return_inverse=True)
    return Clue((name,), [(link,) for link in distinct.tolist()], which)


def by_ends(table: Table, names: tuple[str, str], net: Network) -> Clue:
    """The links from one column's node to the other's."""
    tail, head = (table.nodes(name, net).astype(np.int64) for name in names)
    distinct, which = np.unique(tail * net.num_nodes + head, return_inverse=True)
    joining = defaultdict(list)
    for link, pair in enumerate((net.tail.astype(np.int64) * net.num_nodes + net.head).tolist()):
        joining[pair].append(link)
    options = [tuple(joining.get(pair, ())) for pair in distinct.tolist()]
    if (bad := np.flatnonzero(np.array([not own for own in options])[which])).size:
        start, end = net.node_ids[[tail[bad[0]], head[bad[0]]]]
        raise table.error(bad[0], f"there is a gap: no link leads from node {start} to node {end}")
    return Clue(names, options, which)


def narrow(table: Table, clue: Clue, other: Clue, net: Network) -> Clue:
    """The links on which two clues agree."""
    return sift(
        table, clue, other.columns, other.which, lambda link, at: link in other.options[at], net
    )


def with_key(table: Table, clue: Clue, name: str, net: Network) -> Clue:
    """Without a `key` in the network, a key counts the parallel links from 0, as NetworkX does."""
    labels, which = table.distinct_ids(name)
    keys = {**net.labels, **net.attributes}.get("key")
    if keys is None:
        seen: defaultdict[tuple[int, int], int] = defaultdict(int)
        keys = np.zeros(net.num_links, int)
        for link, ends in enumerate(zip(net.tail.tolist(), net.head.tolist(), strict=True)):
            keys[link], seen[ends] = seen[ends], seen[ends] + 1
    own = list(map(cell_text, keys.tolist()))
    return sift(
        table, clue, (name,), which, lambda link, at: own[link] == plain_id(labels[at]), net
    )


def sift(
    table: Table,
    clue: Clue,
    columns: tuple[str, ...],
    values: np.ndarray,
    fits: Callable[[int, int], bool],
    net: Network,
) -> Clue:
    """Keep the links that fit each row's value in further columns. None left is an error."""
    size = int(values.max()) + 1
    distinct, which = np.unique(clue.which.astype(np.int64) * size + values, return_inverse=True)
    options = [
        tuple(link for link in clue.options[both // size] if fits(link, both % size))
        for both in distinct.tolist()
    ]
    if (bad := np.flatnonzero(np.array([not own for own in options])[which])).size:
        row = int(bad[0])
        raise table.error(
            row,
            f"{_said(table, clue.columns, row)} ({_ends(net, clue.options[clue.which[row]][0])}) "
            f"disagrees with {_said(table, columns, row)}; is the file for another network, or "
            "were its links sorted since?",
        )
    return Clue(clue.columns + columns, options, which)


def follow(
    table: Table,
    clue: Clue,
    trip: np.ndarray,
    trip_ids: Sequence[Id],
    trip_ends: Mapping[int, tuple[int, int]],
    net: Network,
) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " steps"]]:
    """The row and the link of each step, in order. A link repeated for each GPS point counts once.

    `trip_ends` has the first and last node of those trips for which the table gives them.
    """
    first = np.array([own[0] for own in clue.options])[clue.which]
    goes_on = trip[1:] == trip[:-1]
    repeats = goes_on & (clue.which[1:] == clue.which[:-1])
    is_loop = (net.tail == net.head)[first[1:]]
    if not (repeats & ~is_loop).any():  # then a loop that comes twice was driven twice
        repeats[:] = False
    rows = np.flatnonzero(np.append(True, ~repeats))
    is_plain = np.array([len(own) == 1 for own in clue.options])[clue.which[rows]]
    meets = net.head[first[rows[:-1]]] == net.tail[first[rows[1:]]]
    is_plain[:-1] &= meets | ~goes_on[rows[1:] - 1]
    steps = np.column_stack([rows, first[rows]])
    if not is_plain.all() or trip_ends:
        walker = _Walker(table, clue, np.append(repeats, False), net)
        starts = np.searchsorted(trip[rows], np.arange(len(trip_ids) + 1))
        walks = [
            walker.walk(rows[start:end].tolist(), trip_ids[at], trip_ends.get(at))
            for at, (start, end) in enumerate(pairwise(starts))
        ]
        steps = np.array([step for walk in walks for step in walk])
    _warn_of_repeats(table, repeats, len(trip) - len(steps))
    return steps[:, 0], steps[:, 1]


def distinct_nodes(
    table: Table, name: str, trip: np.ndarray, net: Network
) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " steps"]]:
    """The row and the node of each step. A repeated node counts once, unless a loop is there."""
    nodes = table.nodes(name, net)
    repeats = (trip[1:] == trip[:-1]) & (nodes[1:] == nodes[:-1])
    repeats &= (repeats & ~np.isin(nodes[1:], net.tail[net.tail == net.head])).any()
    _warn_of_repeats(table, repeats, int(repeats.sum()))
    rows = np.flatnonzero(np.append(True, ~repeats))
    return rows, nodes[rows]


def _warn_of_repeats(table: Table, repeats: np.ndarray, count: int) -> None:
    if count:
        warn(
            f"{table.place(int(repeats.argmax()) + 1)}: a step repeats the one before, as for each "
            f"GPS point; {counted(count, 'such step')} left out"
        )


class _Way(NamedTuple):
    """The walk with the fewest U-turns up to some node, as its last links and the way before."""

    u_turns: int
    row: int
    links: Links
    before: "_Way | None"
    doubt: int | None


class _Walker:
    def __init__(self, table: Table, clue: Clue, is_repeated: np.ndarray, net: Network) -> None:
        self.table, self.clue, self.net = table, clue, net
        self.which, self.is_repeated = clue.which.tolist(), is_repeated.tolist()
        self.tail, self.head = net.tail.tolist(), net.head.tolist()

    def walk(
        self, rows: list[int], trip: Id, ends: tuple[int, int] | None
    ) -> list[tuple[int, int]]:
        """The one walk that the rows allow. A repeated two-way link may be there and back."""
        starts = {self.tail[link] for link in self.clue.options[self.which[rows[0]]]}
        reached: Mapping[int, _Way | None] = dict.fromkeys(starts if ends is None else ends[:1])
        for before, row in zip([None, *rows], rows, strict=False):
            if not (ways := self._extend(reached, row)):
                raise self.table.error(row, f"trip {trip}: {self._gap(before, row)}")
            reached = ways
        last = [way for node, way in ways.items() if ends is None or node == ends[1]]
        if not last:
            raise self.table.error(row, f"trip {trip} does not end at the node given as its end")
        best, *others = sorted(last, key=lambda way: way.u_turns)
        doubt = row if others and others[0].u_turns == best.u_turns else best.doubt
        if doubt is not None:
            links = self.clue.options[self.which[doubt]]
            raise self.table.error(
                doubt,
                f"trip {trip}: {_said(self.table, self.clue.columns, doubt)} is ambiguous, since "
                f"it fits {' and '.join(_ends(self.net, link) for link in links[:2])}; add the "
                "columns from_node, to_node and key, or give link_index",
            )
        steps: list[tuple[int, int]] = []
        way: _Way | None = best
        while way:
            steps += [(way.row, link) for link in reversed(way.links)]
            way = way.before
        return steps[::-1]

    def _extend(self, reached: Mapping[int, _Way | None], row: int) -> dict[int, _Way]:
        options = self.clue.options[self.which[row]]
        moves: list[Links] = [(link,) for link in options]
        if self.is_repeated[row]:
            moves += [(a, b) for a, b in permutations(options, 2) if self.head[a] == self.tail[b]]
        ways: dict[int, _Way] = {}
        for links in moves:
            if (start := self.tail[links[0]]) in reached:
                before, end = reached[start], self.head[links[-1]]
                u_turns = len(links) - 1 + (before.u_turns if before else 0)
                if end not in ways or u_turns < ways[end].u_turns:
                    ways[end] = _Way(u_turns, row, links, before, before.doubt if before else None)
                elif u_turns == ways[end].u_turns:
                    ways[end] = ways[end]._replace(doubt=row)
        return ways

    def _gap(self, before: int | None, row: int) -> str:
        def name(row: int) -> str:
            link = self.clue.options[self.which[row]][0]
            return f"{_said(self.table, self.clue.columns[:1], row)} ({_ends(self.net, link)})"

        if before is None:
            return f"{name(row)} does not leave the node given as its start"
        return f"there is a gap between {name(before)} and {name(row)}"


def _said(table: Table, columns: Sequence[str], row: int) -> str:
    own = table.take(np.array([row]))
    return ", ".join(f"{name} {own.text(name)[0]}" for name in columns)


def _ends(net: Network, link: int) -> str:
    return f"{net.node_ids[net.tail[link]]} -> {net.node_ids[net.head[link]]}"
