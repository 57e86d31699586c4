"""A sample of the pairs that stands for a whole table."""

from dataclasses import replace

import numpy as np

from .congestion import Congestion, Group


def sample_of(model: Congestion, size: float) -> Congestion:
    """About `size` pairs, drawn by volume, whose volumes stand for those of all the pairs."""
    weights = [group.response_weight for group in model.groups]
    chance = _chances(np.concatenate(weights), size)
    # One draw from each stretch of the table spreads the sample over the origins.
    edges = np.cumsum(np.where(chance < 1, chance, 0))
    stretches = int(edges[-1]) + 1
    points = np.arange(stretches) + np.random.default_rng(0).random(stretches)
    draws = np.diff(np.searchsorted(points, edges), prepend=0) + (chance == 1)
    factors = np.split(draws / np.where(draws, chance, 1), np.cumsum(list(map(len, weights)))[:-1])
    return model._replace(groups=tuple(map(_scaled, model.groups, factors)))


def _chances(weight: np.ndarray, size: float) -> np.ndarray:
    """In proportion to the weights, but at most 1, and `size` in all."""
    ranked = np.sort(weight[weight > 0])[::-1]
    if len(ranked) <= size:
        return (weight > 0) * 1.0
    rest = np.cumsum(ranked[::-1])[::-1]
    certain = np.argmax(ranked * (size - np.arange(len(ranked))) < rest)
    return np.minimum(weight * (size - certain) / rest[certain], 1)


def _scaled(group: Group, factor: np.ndarray) -> Group:
    rows = np.flatnonzero(factor)
    travelers = group.travelers.map_pairs(lambda part: part[rows])
    volume = (travelers.volume * factor[rows]).astype(travelers.volume.dtype)
    weight = group.weight[rows] if np.ndim(group.weight) else group.weight
    return Group(replace(travelers, volume=volume), weight)
