"""What a cost for each traveler adds to estimation, and to loading with a gradient."""

import time

import jax
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import in_new_process, peak_memory, seconds, workload

TRUTH = np.array([0.5, 0.3, 0.2])
COUNT = 10_000


def estimation(name: str) -> dict:
    """The same distinct pairs and three features; the third is shared, or divided by income."""
    net, minutes, length, ods = workload(name, 3 * COUNT)
    _, first = np.unique(np.stack([ods.origin, ods.destination]), axis=1, return_index=True)
    ods, h = ods[np.sort(first)[:COUNT]], purc.EntropyLike(length)
    toll = length * (net.attributes["link_type"] == 2)
    income = np.random.default_rng(0).lognormal(0, 0.5, COUNT)
    row: dict = {"network": name}
    for kind, third in (("shared", toll), ("own", purc.Interaction(toll, 1 / income))):
        features = {"time": minutes, "length": length, "freeway": third}
        cost = purc.LinearCost.from_features(features, TRUTH)
        routes = purc.sample_routes(jax.random.key(0), net, cost, h, ods)
        start, fit = time.perf_counter(), purc.estimate(net, features, h, routes)
        row |= {f"{kind}_s": time.perf_counter() - start, f"{kind}_steps": fit.steps}
    errors = {
        "params": fit.params.round(4).tolist(),
        "errors": fit.standard_errors.round(4).tolist(),
    }
    return row | {"ratio": row["own_s"] / row["shared_s"], "peak_gb": peak_memory() / 1e9} | errors


def gradient(name: str) -> dict:
    """Types with three coefficients each, under `jit`; then the gradient in the scales too."""
    net, minutes, length, ods = workload(name, COUNT)
    random, trips = np.random.default_rng(0), purc.Trips(ods, np.ones(COUNT))
    features = np.stack([minutes, length, length * (random.random(net.num_links) < 0.1)], axis=1)
    tastes = random.uniform([0.7, 0, 0], [1.3, 0.2, 0.5], (COUNT, 3))

    def loss(tastes: jax.Array, scale: jax.Array) -> jax.Array:
        flow = purc.load(net, purc.LinearCost(features, tastes), purc.EntropyLike(scale), trips)
        return (flow**2).sum()

    purc.load(net, minutes, purc.EntropyLike(length), trips[:8])
    functions = loss, jax.value_and_grad(loss), jax.value_and_grad(loss, (0, 1))
    programs = [jax.jit(function).lower(tastes, length).compile() for function in functions]
    load, both, with_scale = (seconds(program, tastes, length) for program in programs)
    ratios = {"gradient_ratio": both / load, "with_scale_ratio": with_scale / load}
    return {"network": name, "load_s": load} | ratios | {"peak_gb": peak_memory() / 1e9}


if __name__ == "__main__":
    cases = [(estimation, name) for name in ("chicago-sketch", "chicago-regional")]
    cases += [(gradient, name) for name in ("chicago-sketch", "chicago-regional", "sydney")]
    save("travelers", [show(in_new_process(*case)) for case in cases])
