"""The data of an equilibrium problem, and its travelers' fleets on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.elementwise import derivative
from .._jax.host import host_call, shaped
from ..load.loading import Loading, fleets, load_table, new_fleet
from ..network.graph import Graph
from ..solvers import AbstractSolver
from ..solvers.problem import Problem

PerLink = Float[Array, " links"]
Handles = Int[Array, " classes"]


class Group(NamedTuple):
    """A class of travelers. They pay `weight` times the shared link cost, plus `table.cost`."""

    table: Problem
    volume: Float[Array, " pairs"]
    weight: Float[Array, ""]

    def facing(self, shared_cost: PerLink) -> Problem:
        is_open = shared_cost != jnp.inf
        own = jnp.where(is_open, self.weight * jnp.where(is_open, shared_cost, 0), jnp.inf)
        return eqx.tree_at(lambda table: table.cost, self.table, own + self.table.cost)


class Market(eqx.Module):
    link_cost: Callable[[PerLink], PerLink]
    groups: tuple[Group, ...]

    @property
    def graph(self) -> Graph:
        return self.groups[0].table.graph

    def cost(self, flow: PerLink) -> PerLink:
        return jnp.asarray(self.link_cost(flow), flow.dtype)

    def slope(self, flow: PerLink) -> PerLink:
        """How fast each link's cost rises; 0 where that is not finite, as on a closed link."""
        slope = derivative(self.cost, flow)
        return jnp.where(jnp.isfinite(slope) & (slope > 0), slope, 0)

    def open_fleets(self, platform: str) -> Handles:
        graph = self.graph

        def fill(handles: np.ndarray) -> None:
            handles[:] = [new_fleet(graph) for _ in handles]

        return host_call(platform, fill, shaped(jnp.int32, len(self.groups)), has_effect=True)

    def load(
        self, platform: str, solver: AbstractSolver, flow: PerLink, handles: Handles
    ) -> tuple[tuple[Loading, ...], Handles]:
        """What each class does at the costs of `flow`. The fleets keep it."""
        cost = self.cost(flow)
        results = [
            load_table(platform, solver, group.facing(cost), group.volume, handle)
            for group, handle in zip(self.groups, handles, strict=True)
        ]
        used: list[Any] = [handle for _, handle in results]
        return tuple(loading for loading, _ in results), jnp.stack(used)


def close_fleets(platform: str, handles: Handles) -> None:
    def release(_: np.ndarray, handles: np.ndarray) -> None:
        for handle in handles.tolist():
            del fleets[handle]

    host_call(platform, release, shaped(jnp.int32), handles, has_effect=True)
