"""Describe a perturbation to the tuned kernel as `h'_e(x) = offset_e + scale_e · shape(x)`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..kernels import shape
from ..kernels.active_set import Travelers
from ..perturbations import AbstractPerturbation, AbstractScaledPerturbation, Entropy


class Tabulation(NamedTuple):
    offset: Float[Array, " links"] | None
    scale: Float[Array, " links"]
    samples: Float[Array, " samples"]
    usable: Bool[Array, ""]


def is_hopeless(h: AbstractPerturbation) -> bool:
    """True if the type alone rules out the tuned path."""
    return isinstance(h, Entropy)


def is_exact(h: AbstractPerturbation) -> bool:
    """True if `h` has the tabulated form by construction; otherwise results need verifying."""
    return isinstance(h, AbstractScaledPerturbation) and h.has_one_shape and not is_hopeless(h)


def tabulate(h: AbstractPerturbation, links: int, dtype: Any) -> Tabulation:
    flows = jnp.asarray(shape.SAMPLE_FLOWS, dtype)
    if is_exact(h):
        assert isinstance(h, AbstractScaledPerturbation)
        scale = jnp.broadcast_to(h.scale, (links,))
        return Tabulation(None, scale, h.unit_marginal(flows), h.is_valid().all())

    probes = jnp.broadcast_to(jnp.array([[0], [0.3], [0.9]], dtype), (3, links))
    offset, low, high = jax.vmap(h.marginal)(probes)
    scale, eps = high - offset, jnp.finfo(dtype).eps
    first_link = jax.tree.map(
        lambda leaf: leaf[:1] if eqx.is_array(leaf) and leaf.shape[:1] == (links,) else leaf, h
    )
    samples = (jax.vmap(first_link.marginal)(flows[:, None])[:, 0] - offset[0]) / scale[0]
    profile = (low - offset) / scale
    alike = jnp.abs(profile - profile[0]) <= 1e3 * eps * (1 + jnp.abs(offset) / scale)
    # A root-find's rounding must not make a zero-cost link look negative.
    offset = jnp.where(jnp.abs(offset) <= 8 * eps * scale, 0, offset)
    return Tabulation(offset, scale, samples, (alike & (scale > 0) & jnp.isfinite(scale)).all())


def kernel_input(
    size: int, origin: np.ndarray, destination: np.ndarray, cost: np.ndarray, tabulation: Any
) -> Travelers:
    """On the host: build the tables, and mark those whom they cannot serve with origin −1."""
    with np.errstate(all="ignore"):
        table = shape.tabulate(tabulation.samples)
        fits = shape.fits(table, max(1e-11, 100 * float(np.finfo(cost.dtype).eps)))
    origin = np.broadcast_to(np.where(tabulation.usable & fits, origin, -1), size)
    return Travelers(origin, np.broadcast_to(destination, size), cost, tabulation.scale, table)
