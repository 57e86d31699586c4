"""`InteriorPoint` beside micropurc and Clarabel, and the size of its pure-JAX program."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import purc_jax as purc
from purc_jax.laplacian.schedule import schedule

from .peers import clarabel_solver, micropurc_solver
from .report import save, show
from .steps import laplacian_steps
from .workload import NETWORKS, Workload, seconds, workload

PAIRS = 16


def batch(w: Workload, family: type, backend: str) -> Callable:
    solver, h = purc.InteriorPoint(backend=backend), family(w.scale)
    return jax.vmap(lambda od: purc.solve(w.net, w.cost, h, od, solver=solver).flow)


def program(name: str) -> dict:
    w = workload(name, 8)
    analysis = seconds(lambda: schedule(w.net.graph))
    compiling = seconds(lambda: jax.jit(batch(w, purc.Quadratic, "jax")).lower(w.ods).compile())
    row = {"network": name, "analysis_s": analysis, "compile_s": compiling}
    return row | laplacian_steps(w.net.graph)


def beside(peer: Callable[[], object], w: Workload, family: type, rounds: int) -> dict:
    """Milliseconds a pair: medians of alternating rounds, after one that compiles."""
    ways = {
        "host_ms": partial(jax.jit(batch(w, family, "host")), w.ods),
        "pure_jax_ms": partial(jax.jit(batch(w, family, "jax")), w.ods),
        "pure_jax_eager_ms": partial(batch(w, family, "jax"), w.ods),
        "peer_ms": peer,
    }
    times = [[seconds(way) for way in ways.values()] for _ in range(rounds + 1)]
    return dict(zip(ways, 1e3 * np.median(times[1:], axis=0) / len(w.ods.origin), strict=True))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [show(program(name)) for name in NETWORKS]
    for name in ("chicago-regional", "philadelphia"):
        w = workload(name, PAIRS)
        peer = partial(micropurc_solver(w.net, w.scale), w.cost, w.ods)
        rows.append(
            show({"network": name, "peer": "micropurc"} | beside(peer, w, purc.Quadratic, 3))
        )

    w = workload("chicago-regional", 4)
    with clarabel_solver(w.net, w.cost, w.scale) as clarabel:
        failures = int(np.isnan(clarabel(w.ods)).any(1).sum())
        row = beside(partial(clarabel, w.ods), w, purc.Entropy, 1)
    rows.append(
        show({"perturbation": "entropy", "peer": "Clarabel", "peer_failures": failures} | row)
    )
    save("general", rows)


if __name__ == "__main__":
    main()
