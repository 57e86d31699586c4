"""Describe a perturbation to the kernel as `h'_e(x) = offset_e + scale_e · shape(x)`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.programs import run
from .._jax.rows import map_arrays, over_rows
from ..kernels.active_set import shape
from ..perturbations import AbstractPerturbation, AbstractScaledPerturbation

FIT_TOLERANCE = 1e-11  # a hundredth of the default `tol`; smooth shapes fit far better


class Tabulation(NamedTuple):
    """Each part has a leading axis of rows, as `h` has.

    `offset` is None if `h` has this form by construction. Otherwise results need verifying.
    """

    offset: Float[Array, " links"] | None
    scale: Float[Array, " links"]
    samples: Float[Array, " samples"]
    usable: Bool[Array, ""]
    value_at_zero: Float[Array, ""]  # `Σ h(0)`


def tabulate(h: AbstractPerturbation, links: int) -> tuple[Tabulation, np.ndarray]:
    """On the host, and in float64 as the kernel is: the description, and each row's table."""
    found = run(_describe_rows, in_float64(h), shape.SAMPLE_FLOWS[None], links)
    with np.errstate(all="ignore"):
        table = shape.tabulate(np.asarray(found.samples))
        fits = shape.fits(table, np.asarray(found.samples), FIT_TOLERANCE)
    return found._replace(usable=found.usable & fits), table


def in_float64(h: AbstractPerturbation) -> AbstractPerturbation:
    return map_arrays(lambda part: np.asarray(part, float) if part.dtype.kind == "f" else part, h)


def _describe_rows(h: AbstractPerturbation, flows: Array, links: int) -> Tabulation:
    return over_rows(_describe, h, flows, links)


def _describe(h: AbstractPerturbation, flows: Array, links: int) -> Tabulation:
    dtype = flows.dtype
    if isinstance(h, AbstractScaledPerturbation) and h.has_one_shape:
        scale = jnp.broadcast_to(h.scale, (links,))
        return Tabulation(None, scale, h.unit_marginal(flows), h.is_valid().all(), jnp.zeros(()))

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
    # Use whichever formula needs no root-find.
    at_zero = h.value(none).sum() if h.defines("value") else -h.conjugate(offset).sum()
    found = Tabulation(offset, scale, samples, ((scale > 0) & jnp.isfinite(scale)).all(), at_zero)
    probe, tol = len(flows) // 3, jnp.finfo(dtype).eps ** 0.5
    alike = agrees(h, found, jnp.full(links, flows[probe]), samples[probe], tol).all()
    return found._replace(usable=found.usable & alike)


def agrees(
    h: AbstractPerturbation, table: Tabulation, flow: Array, shape_value: Array, tol: float
) -> Bool[Array, " links"]:
    """Whether `h` itself has the tabulated marginal cost at these flows."""
    assert table.offset is not None
    marginal = table.offset + table.scale * shape_value
    if h.defines("conjugate"):
        return jnp.abs(h.flow(marginal) - flow) <= tol
    return jnp.abs(h.marginal(flow) - marginal) <= tol * table.scale
