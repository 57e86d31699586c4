"""Who travels: origin-destination pairs and trip tables."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.elementwise import Values
from .._jax.parameters import Index, take
from ..errors import InputError
from .attributes import TravelerAttributes


def _as_array(values: ArrayLike | Sequence[float]) -> Values:
    is_plain = isinstance(values, list | tuple | int | float) or hasattr(values, "to_numpy")
    return np.asarray(values) if is_plain else values  # type: ignore[return-value]


class HasAttributes(eqx.Module):
    def __setstate__(self, state: Mapping[str, object]) -> None:
        """Pickles of the first release have no attributes."""
        vars(self).update({"attributes": TravelerAttributes(), **state})


class OD(eqx.Module):
    """One unit of demand between two node *positions*, or a batch of them.

    `Network.od` makes one from node ids. A batch has a length and can be indexed.
    """

    origin: Int[Values, "*batch"] = eqx.field(converter=_as_array)
    destination: Int[Values, "*batch"] = eqx.field(converter=_as_array)

    def __len__(self) -> int:
        return len(self.origin)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Index) -> "OD":
        return take(self, index)

    def vector(self, num_nodes: int, dtype: DTypeLike = float) -> Float[Array, "*batch nodes"]:
        """The demand vector `b`: −1 at the origin and +1 at the destination."""
        node = jnp.arange(num_nodes)
        arrives = node == jnp.asarray(self.destination)[..., None]
        leaves = node == jnp.asarray(self.origin)[..., None]
        return arrives.astype(dtype) - leaves.astype(dtype)


Demand = OD | Float[ArrayLike, " nodes"]


class Trips(HasAttributes):
    """A trip table in long form: `volume[i]` travelers make the trip `od[i]`.

    `attributes` maps names to what else is known of them, such as an income. A pair may have
    several rows.
    """

    od: OD
    volume: Float[Values, " pairs"] = eqx.field(converter=_as_array)
    attributes: TravelerAttributes = eqx.field(default=None, converter=TravelerAttributes)

    def __check_init__(self) -> None:
        shapes = [np.shape(part) for part in (self.od.origin, self.od.destination, self.volume)]
        if len(set(shapes)) > 1:
            raise InputError(
                "a trip table needs one origin, destination and volume for each pair, "
                f"but their shapes are {shapes[0]}, {shapes[1]} and {shapes[2]}"
            )
        self.attributes.require_shape(shapes[2])

    def __len__(self) -> int:
        return len(self.volume)

    def __getitem__(self, index: Index) -> "Trips":
        return take(self, index)
