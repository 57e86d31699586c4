"""Who travels: origin-destination pairs and trip tables."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..errors import InputError


def _as_array(values: Any) -> Any:
    return np.asarray(values) if isinstance(values, list | tuple | int | float) else values


class OD(eqx.Module):
    """One unit of demand between two node *positions*, or a batch of them.

    `Network.od` makes one from node ids. A batch has a length and can be indexed.
    """

    origin: Int[Array | np.ndarray, "*batch"] = eqx.field(converter=_as_array)
    destination: Int[Array | np.ndarray, "*batch"] = eqx.field(converter=_as_array)

    def __len__(self) -> int:
        return len(self.origin)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "OD":
        return OD(self.origin[index], self.destination[index])

    def vector(self, num_nodes: int, dtype: Any = float) -> Float[Array, "*batch nodes"]:
        """The demand vector `b`: −1 at the origin and +1 at the destination."""
        node = jnp.arange(num_nodes)
        arrives = node == jnp.asarray(self.destination)[..., None]
        leaves = node == jnp.asarray(self.origin)[..., None]
        return arrives.astype(dtype) - leaves.astype(dtype)


Demand = OD | Float[ArrayLike, " nodes"]


class Trips(eqx.Module):
    """A trip table in long form: `volume[i]` travelers make the trip `od[i]`."""

    od: OD
    volume: Float[Array | np.ndarray, " pairs"] = eqx.field(converter=_as_array)

    def __check_init__(self) -> None:
        shapes = [np.shape(part) for part in (self.od.origin, self.od.destination, self.volume)]
        if len(set(shapes)) > 1:
            raise InputError(
                "a trip table needs one origin, destination and volume for each pair, "
                f"but their shapes are {shapes[0]}, {shapes[1]} and {shapes[2]}"
            )

    def __len__(self) -> int:
        return len(self.volume)

    def __getitem__(self, index: Any) -> "Trips":
        return Trips(self.od[index], self.volume[index])
