"""A user's function as it is right now, in a form that can be compiled once and differentiated."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array

from .elementwise import Values
from .parameters import is_traced


class _Formula:
    """A jaxpr that equals any other with the same operations, so they share a compiled program."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        made = [*jaxpr.invars, *(var for equation in jaxpr.eqns for var in equation.outvars)]
        number: dict[Var | Literal, int] = {var: index for index, var in enumerate(made)}
        operations = tuple(
            (own.primitive, tuple(own.params.items()), tuple(number[var] for var in own.invars))
            for own in jaxpr.eqns
        )
        self._key = tuple(var.aval for var in made), operations, number[jaxpr.outvars[0]]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Formula) and self._key == other._key


class Snapshot(eqx.Module):
    """A function of one array, with every number that it read made a leaf."""

    formula: _Formula = eqx.field(static=True)
    constants: list[Values]
    widest: np.ndarray  # a float as wide as JAX allowed at the time, which tells `run` the same

    @staticmethod
    def of(function: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> "Snapshot":
        # JAX remembers the trace of a function that it has seen, and with it the old values.
        traced = jax.make_jaxpr(lambda argument: function(argument))(like)
        jaxpr = traced.jaxpr
        constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))

        def named(atom: Var | Literal) -> Var:
            if not isinstance(atom, Literal):
                return atom
            constants[var := Var(atom.aval)] = atom.val
            return var

        equations = [own.replace(invars=list(map(named, own.invars))) for own in jaxpr.eqns]
        outputs = list(map(named, jaxpr.outvars))
        inputs = [*constants, *jaxpr.invars]
        unnamed = jaxpr.debug_info._replace(arg_names=None)
        values = [
            value
            if is_traced(value) or isinstance(value, jax.Array)
            else np.array(value, var.aval.dtype)
            for var, value in constants.items()
        ]
        return Snapshot(
            _Formula(Jaxpr([], inputs, outputs, equations, jaxpr.effects, unnamed)),
            values,
            np.zeros((), jax.dtypes.canonicalize_dtype(float)),
        )

    def __call__(self, argument: Array) -> Array:
        return jax.core.eval_jaxpr(self.formula.jaxpr, [], *self.constants, argument)[0]
