"""`InteriorPoint` beside micropurc and Clarabel on Chicago Regional, and its compile time."""

from collections.abc import Callable

import jax
import numpy as np

import purc_jax as purc
from purc_jax.laplacian.schedule import schedule

from .peers import clarabel_solver, micropurc_solver
from .report import save, show
from .workload import Workload, seconds, workload


def batch(w: Workload, family: type, backend: str) -> Callable:
    solver, h = purc.InteriorPoint(backend=backend), family(w.scale)
    return jax.jit(jax.vmap(lambda od: purc.solve(w.net, w.cost, h, od, solver=solver).flow))


def compile_time(name: str) -> dict:
    w = workload(name, 8)
    analysis = seconds(lambda: schedule(w.net.graph))
    program = seconds(lambda: batch(w, purc.Quadratic, "jax").lower(w.ods).compile())
    return {"network": name, "analysis_s": analysis, "compile_s": program}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    w, rows = workload("chicago-regional", 32), []
    piqp, host = micropurc_solver(w.net, w.scale), batch(w, purc.Quadratic, "host")
    rounds = [(seconds(host, w.ods), seconds(piqp, w.cost, w.ods)) for _ in range(4)]
    ours, theirs = np.median(rounds[1:], axis=0) / 32
    device = seconds(batch(w, purc.Quadratic, "jax").lower(w.ods[:8]).compile(), w.ods[:8]) / 8
    for backend, own in (("host", ours), ("jax", device)):
        row = {"backend": backend, "ms": 1e3 * own, "micropurc_ms": 1e3 * theirs}
        rows.append(show({"perturbation": "quadratic", **row, "ratio": theirs / own}))

    with clarabel_solver(w.net, w.cost, w.scale) as clarabel:
        failures = int(np.isnan(clarabel(w.ods[:2])).any(1).sum())
        theirs = seconds(clarabel, w.ods[:4]) / 4
    for backend in ("host", "jax"):
        own = seconds(batch(w, purc.Entropy, backend).lower(w.ods[:8]).compile(), w.ods[:8]) / 8
        row = {"backend": backend, "ms": 1e3 * own, "clarabel_ms": 1e3 * theirs}
        rows.append(
            show(
                {"perturbation": "entropy", **row, "ratio": theirs / own, "peer_failures": failures}
            )
        )
    rows += [show(compile_time(name)) for name in ("sioux-falls", "sydney")]
    save("general", rows)


if __name__ == "__main__":
    main()
