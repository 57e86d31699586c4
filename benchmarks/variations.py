"""Other uses of the tuned path, each timed against the plain case in alternation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import NETWORKS, seconds, shapes, workload


def measure(name: str) -> dict:
    net, cost, scale, ods = workload(name, 3000 if name == "chicago-sketch" else 300)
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
    is_odd, usual = random.random(len(cost)) < 0.02, purc.EntropyLike(scale)
    vectors = ods.vector(net.num_nodes)
    by_vector = jax.jit(jax.vmap(lambda b: purc.solve(net, cost, usual, b).flow))
    # Each case names the one that it is compared with.
    cases: dict[str, tuple[str, Callable, tuple]] = {
        **{name: ("entropy-like", solve, (cost, h)) for name, h in shapes(scale).items()},
        "vector": ("entropy-like", by_vector, (vectors,)),
        "zeros": ("entropy-like", solve, (np.where(is_odd, 0, cost), usual)),
        "at -0.01": ("zeros", solve, (np.where(is_odd, -0.01, cost), usual)),
        "negated": ("zeros", solve, (np.where(is_odd, -cost - 0.01, cost), usual)),
        "own costs": ("quadratic", solve, (own_costs, quadratic)),
        "warm": ("quadratic", solve, (moved, quadratic, earlier)),
        "value and gradient": ("quadratic", gradient, (cost, quadratic)),
        "one thread": ("quadratic", on_one_thread, (cost, quadratic)),
    }
    rounds = [{key: seconds(run, *args) for key, (_, run, args) in cases.items()} for _ in range(4)]
    ratios = {
        key: float(np.median([times[key] / times[base] for times in rounds[1:]]))
        for key, (base, *_) in cases.items()
    }
    used = {key: int((solve(cost, h) > 0).sum()) for key, h in shapes(scale).items()}
    widths = {f"{key}, links used": count / used["entropy-like"] for key, count in used.items()}
    return {"network": name} | ratios | widths


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save("variations", [show(measure(name)) for name in NETWORKS])
