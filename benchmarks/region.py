"""A regional equilibrium in bounded memory, on one process and on two."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

import purc_jax as purc

from .workload import adjacency, path

TRIPS = 1.3e6  # in the peak hour
DECAY = 0.17  # a minute, in the gravity model


def problem(pairs: int) -> tuple:
    """Chicago Regional with a gravity model's trips, among pairs that are drawn from it."""
    net, rng = purc.read_network(path("chicago-regional")), np.random.default_rng(0)
    minutes, length = net.attributes["free_flow_time"], net.attributes["length"]
    zones = np.array(list(net.zones.values()), np.int32)
    pull = np.exp(-DECAY * dijkstra(adjacency(net, minutes), indices=zones)[:, zones])
    np.fill_diagonal(pull, 0)
    size = rng.lognormal(0, 0.5, len(zones))
    pull *= size
    volume = (pull * (size / np.maximum(pull.sum(1), 1e-300))[:, None]).ravel()
    # Real tables list many long trips of little volume, so the chance is only the volume's root.
    kept = np.sort(rng.choice(len(volume), pairs, False, volume**0.5 / (volume**0.5).sum()))
    od, volume = purc.OD(*zones[np.array(np.divmod(kept, len(zones)))]), volume[kept] ** 0.5
    h = purc.EntropyLike(np.maximum(length, 0.01) * minutes.sum() / length.sum())
    return net, purc.BPR.from_network(net), h, purc.Trips(od, volume * TRIPS / volume.sum())
