"""The features of a linear cost model, and whether data can tell their parameters apart."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import InputError
from ..network import Network

FeatureInput = Float[ArrayLike, "*types links features"] | Mapping[str, ArrayLike]


class IdentificationError(InputError):
    """The data do not determine the parameters of `features`."""

    def __init__(self, message: str, features: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.features = tuple(features)


class Features(NamedTuple):
    """Columns divided by their `unit`, so that one threshold serves for all."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "types links features"]
    unit: Float[np.ndarray, " features"]

    @staticmethod
    def build(net: Network, given: FeatureInput, names: Sequence[str] | None) -> "Features":
        if isinstance(given, Mapping):
            names, columns = list(given), [np.asarray(column, float) for column in given.values()]
            for name, column in zip(names, columns, strict=True):
                if column.ndim > 2 or column.shape[-1:] != (net.num_links,):
                    raise InputError(
                        f"feature '{name}' has shape {column.shape}, not one entry a link"
                    )
            given = np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.zeros(0)
        values = np.asarray(given, np.float64)
        if values.ndim not in (2, 3) or values.shape[-2] != net.num_links or not values.size:
            raise InputError(
                f"features must have shape ({net.num_links}, k) or (types, {net.num_links}, k), "
                f"not {values.shape}"
            )
        values, count = values.reshape(-1, *values.shape[-2:]), values.shape[-1]
        names = [f"feature {index}" for index in range(count)] if names is None else names
        if len(names) != count:
            raise InputError(f"there are {count} features but {len(names)} names")
        if len(bad := np.argwhere(~np.isfinite(values))):
            link = net.graph.describe_link(bad[0][1])
            raise InputError(f"'{names[bad[0][2]]}' is not finite on {link}")
        unit = np.sqrt((values**2).mean((0, 1)))
        features = Features(tuple(names), values / np.where(unit > 0, unit, 1), unit)
        gram = np.einsum("tlj,tlk->jk", features.values, features.values) / (values.size / count)
        features.require_rank(gram, np.ones(count), 1e-12, "are collinear", "is zero on every link")
        return features

    def require_rank(
        self, matrix: np.ndarray, size: np.ndarray, tol: float, several: str, one: str
    ) -> None:
        """Name the features along which `matrix`, relative to the diagonal `size`, is singular."""
        root = np.sqrt(np.where(size > 0, size, np.inf))
        eigenvalues, directions = np.linalg.eigh(matrix / np.outer(root, root))
        involved = np.linalg.norm(directions[:, eigenvalues < tol], axis=1) > 0.01
        if names := [name for name, bad in zip(self.names, involved, strict=True) if bad]:
            listed = ", ".join(f"'{name}'" for name in names)
            raise IdentificationError(f"{listed} {several if len(names) > 1 else one}", names)

    def require_identified(self, hessian: np.ndarray, size: np.ndarray) -> None:
        self.require_rank(
            hessian,
            size,
            1e-10,
            "are not identified: a mix of them sums to the same on all of each traveler's routes",
            "is not identified: it sums to the same on all of each traveler's routes",
        )
