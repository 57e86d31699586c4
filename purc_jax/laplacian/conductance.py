"""Conductances in a form that the host can read off the flows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Conductance(NamedTuple):
    """`base + rate · carrier` where the carrier is positive, and 0 elsewhere.

    With flows as the carrier, a batch's conductances need not be written out, which would take
    longer than the solve on the few links that have any.
    """

    carrier: Float[Array, "*rows links"]
    base: Float[Array, "*rows links"]
    rate: Float[Array, "*rows links"]

    @staticmethod
    def of(values: Float[Array, " links"]) -> "Conductance":
        zeros = jnp.zeros(values.shape, values.dtype)
        return Conductance(values, zeros, zeros + 1)

    @property
    def dense(self) -> Float[Array, "*rows links"]:
        return jnp.where(self.carrier > 0, self.base + self.rate * self.carrier, 0)
