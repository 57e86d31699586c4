"""Other uses of the tuned path, each timed against the plain case in alternation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import NETWORKS, seconds, workload


class Sinh(purc.AbstractPerturbation):
    """A user's perturbation, given by its conjugate alone."""

    scale: jax.Array

    def conjugate(self, eta: jax.Array) -> jax.Array:
        return self.scale * (jnp.cosh(jnp.maximum(eta, 0) / self.scale) - 1)


def measure(name: str) -> dict:
    net, cost, scale, ods = workload(name, 4000 if name == "chicago-sketch" else 600)
    random, quadratic = np.random.default_rng(1), purc.Quadratic(scale)

    def flows(cost: jax.Array, h: Any, init: Any = None) -> jax.Array:
        def one(cost: jax.Array, od: purc.OD, init: Any) -> jax.Array:
            return purc.solve(net, cost, h, od, init=init).flow

        return jax.vmap(one, (0 if cost.ndim == 2 else None, 0, 0))(cost, ods, init)

    def on_one_thread(*args: Any) -> jax.Array:
        purc.set_num_threads(1)
        result = jax.block_until_ready(solve(*args))
        purc.set_num_threads(None)
        return result

    solve = jax.jit(flows)
    gradient = jax.jit(jax.value_and_grad(lambda cost, h: (flows(cost, h) ** 2).sum()))
    own_costs = jnp.asarray(cost * random.uniform(0.9, 1.1, (len(ods), len(cost))))
    earlier = jax.vmap(lambda od: purc.solve(net, cost, quadratic, od))(ods)
    moved = cost * random.uniform(0.99, 1.01, len(cost))
    cases: dict[str, tuple[Callable, ...]] = {
        "quadratic": (solve, cost, quadratic),
        "entropy_like": (solve, cost, purc.EntropyLike(scale)),
        "own_costs": (solve, own_costs, quadratic),
        "users_perturbation": (solve, cost, Sinh(jnp.asarray(scale))),
        "warm": (solve, moved, quadratic, earlier),
        "value_and_gradient": (gradient, cost, quadratic),
        "one_thread": (on_one_thread, cost, quadratic),
    }
    rounds = np.array([[seconds(*case) for case in cases.values()] for _ in range(4)])[1:]
    ratios = np.median(rounds / rounds[:, :1], axis=0)
    return {"network": name} | dict(zip(list(cases)[1:], ratios[1:].tolist(), strict=True))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save("variations", [show(measure(name)) for name in NETWORKS])
