"""Link cost as a function of link flow."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.parameters import is_traced, parameter, require
from ..errors import InputError
from ..network import Network


@final
class BPR(eqx.Module):
    """`free_flow_time · (1 + b · (flow / capacity) ** power) + fixed`.

    `fixed` holds what does not depend on flow, such as tolls; `+inf` there closes a link. Where `b`
    or `power` is 0 the cost is constant, and the capacity may be 0.
    """

    free_flow_time: Float[Array, " links"] = eqx.field(converter=parameter)
    capacity: Float[Array, "*links"] = eqx.field(converter=parameter)
    b: Float[Array, "*links"] = eqx.field(default=0.15, converter=parameter)
    power: Float[Array, "*links"] = eqx.field(default=4.0, converter=parameter)
    fixed: Float[Array, "*links"] = eqx.field(default=0.0, converter=parameter)

    def __check_init__(self) -> None:
        parts = self.free_flow_time, self.capacity, self.b, self.power, self.fixed
        if len({part.shape[-1] for part in parts if part.ndim}) > 1:
            raise InputError(f"BPR's parameters differ in shape: {[part.shape for part in parts]}")
        for name in ("free_flow_time", "b", "power"):
            require(name, getattr(self, name), lambda values: values >= 0, "non-negative")
        if not is_traced(self.capacity, self.b, self.power):
            constant = (np.asarray(self.b) == 0) | (np.asarray(self.power) == 0)
            capacity = np.where(constant | np.isposinf(self.capacity), 1, self.capacity)
            require("capacity", capacity, lambda values: values > 0, "positive")

    @classmethod
    def from_network(
        cls,
        net: Network,
        *,
        toll_weight: ArrayLike | None = None,
        distance_weight: ArrayLike | None = None,
        penalty_weight: ArrayLike = 1.0,
        fixed: Float[ArrayLike, "*links"] = 0.0,
    ) -> "BPR":
        """Use the network's columns; without `b` or `power`, the usual 0.15 and 4.

        The weights turn the columns `toll` and `length`, and the turns' `penalty`, into cost, on
        top of `fixed`. An infinite time closes its link.
        """
        columns = net.attributes
        weights = {"toll": toll_weight, "length": distance_weight}
        for name, weight in (weights | {"penalty": net.turns and penalty_weight}).items():
            if weight is not None:
                fixed = fixed + weight * columns[name]
        optional = [name for name in ("b", "power") if columns.is_given(name)]
        given = {
            name: parameter(columns[name]) for name in ("free_flow_time", "capacity", *optional)
        }
        if (is_closed := columns["free_flow_time"] == np.inf).any():
            fixed = parameter(fixed) + parameter(np.where(is_closed, np.inf, 0))
            for name in ("free_flow_time", "capacity"):
                given[name] = parameter(np.where(is_closed, 1, columns[name]))
        return cls(fixed=parameter(fixed), **given)

    def __call__(self, flow: Float[Array, " links"]) -> Float[Array, " links"]:
        loaded = (flow > 0) & (self.capacity > 0) & (self.power != 0)
        ratio = jnp.where(loaded, flow, 1) / jnp.where(loaded, self.capacity, 1)
        delay = jnp.where(loaded | (self.power == 0), ratio**self.power, 0)
        delay = jnp.where((self.capacity > 0) | (self.b == 0) | (self.power == 0), delay, jnp.nan)
        return self.free_flow_time * (1 + self.b * delay) + self.fixed
