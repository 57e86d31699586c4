"""The same link in two versions of a network."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from .lines import Lines
from .network import Id, Network, id_array

if TYPE_CHECKING:
    from jaxtyping import Int

Key = tuple[Id, ...]


def link_keys(net: Network, by_id: bool = True) -> list[Key]:
    """Each link's nodes, and its `link_id` or else its number among parallel links."""
    plain, keys = net.plain, []
    seen: Counter[Key] = Counter()
    ids = plain.labels["link_id"].tolist() if by_id and "link_id" in plain.labels else None
    for link, ends in enumerate(map(tuple, plain.node_ids[[plain.tail, plain.head]].T.tolist())):
        keys.append((*ends, seen[ends] if ids is None else ids[link]))
        seen[ends] += 1
    return keys


def union(first: Network, second: Network) -> tuple[Network, Int[np.ndarray, " second"]]:
    """The first's links and the second's others, without columns; and where the second's are."""
    by_id = all("link_id" in own.labels for own in (first, second))
    place = {key: link for link, key in enumerate(link_keys(first, by_id))}
    places = np.array([place.setdefault(key, len(place)) for key in link_keys(second, by_id)])
    node = {
        own: at for at, own in enumerate(dict.fromkeys([*first.position_of, *second.position_of]))
    }
    tail, head, names = zip(*place, strict=True)
    coordinates = geometry = None
    (old, new), added = (first.lines(), second.lines()), np.flatnonzero(places >= first.num_links)
    if old and new and first.coordinates is not None and second.coordinates is not None:
        is_new = [own not in first.position_of for own in second.position_of]
        coordinates, new = (
            np.vstack([first.coordinates, second.coordinates[is_new]]),
            new.take(added, added < 0),
        )
        if first.geometry or second.geometry:
            geometry = Lines(
                np.vstack([old.points, new.points]),
                np.append(old.starts, old.starts[-1] + new.starts[1:]),
            )
    return Network(
        list(node),
        np.array([node[own] for own in tail]),
        np.array([node[own] for own in head]),
        labels={"link_id": id_array(names)} if by_id else None,
        coordinates=coordinates,
        geometry=geometry,
        crs=first.crs,
    ), places
