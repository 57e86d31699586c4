"""Describe a perturbation to the tuned kernel as `h'_e(x) = offset_e + scale_e · shape(x)`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..kernels.active_set import shape
from ..kernels.active_set.rounds import Travelers
from ..perturbations import AbstractPerturbation, AbstractScaledPerturbation, Entropy


class Tabulation(NamedTuple):
    offset: Float[Array, " links"]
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
        return Tabulation(jnp.zeros_like(scale), scale, h.unit_marginal(flows), h.is_valid().all())

    none = jnp.zeros(links, dtype)
    if h.defines("conjugate"):
        # Flow nearly always starts at a tension of 0, which spares a root-find on every link.
        at_zero = ((h.flow(none) == 0) & (h.flow(none + jnp.finfo(dtype).eps ** 2) > 0)).all()
        offset = jax.lax.cond(at_zero, lambda: none, lambda: h.marginal(none))
    else:
        offset = h.marginal(none)
    scale = h.marginal(none + 0.9) - offset
    first_link = jax.tree.map(
        lambda leaf: leaf[:1] if eqx.is_array(leaf) and leaf.shape[:1] == (links,) else leaf, h
    )
    samples = (jax.vmap(first_link.marginal)(flows[:, None])[:, 0] - offset[0]) / scale[0]
    # A root-find's rounding must not make a zero-cost link look negative.
    offset = jnp.where(jnp.abs(offset) <= 8 * jnp.finfo(dtype).eps * scale, 0, offset)
    found = Tabulation(offset, scale, samples, ((scale > 0) & jnp.isfinite(scale)).all())
    probe, tol = len(flows) // 3, jnp.finfo(dtype).eps ** 0.5
    alike = agrees(h, found, jnp.full(links, flows[probe]), samples[probe], tol)
    return found._replace(usable=found.usable & alike)


def agrees(
    h: AbstractPerturbation, table: Tabulation, flow: Array, shape_value: Array, tol: float
) -> Bool[Array, ""]:
    """Whether `h` itself has the tabulated marginal cost at these flows, on every link."""
    marginal = table.offset + table.scale * shape_value
    if h.defines("conjugate"):
        return (jnp.abs(h.flow(marginal) - flow) <= tol).all()
    return (jnp.abs(h.marginal(flow) - marginal) <= tol * table.scale).all()


def value_at_zero(h: AbstractPerturbation, table: Tabulation) -> Float[Array, ""]:
    """`Σ h(0)`, which the table leaves out, by whichever formula needs no root-find."""
    if h.defines("value"):
        return h.value(jnp.zeros_like(table.scale)).sum()
    return -h.conjugate(table.offset).sum()


def kernel_input(
    size: int, origin: np.ndarray, destination: np.ndarray, cost: np.ndarray, tabulation: Any
) -> Travelers:
    """On the host: build the tables, and mark those whom they cannot serve with origin −1."""
    with np.errstate(all="ignore"):
        table = shape.tabulate(tabulation.samples)
        fits = shape.fits(
            table, tabulation.samples, max(1e-11, 100 * float(np.finfo(cost.dtype).eps))
        )
    origin = np.broadcast_to(np.where(tabulation.usable & fits, origin, -1), size)
    return Travelers(origin, np.broadcast_to(destination, size), cost, tabulation.scale, table)
