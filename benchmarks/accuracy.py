"""Convergence of every pair, judged without the solvers' own tests."""

import equinox as eqx
import jax
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import FAMILIES, NETWORKS, errors, workload


@eqx.filter_jit
def solve_all(
    net: purc.Network, cost: np.ndarray, h: object, ods: purc.OD, solver: object
) -> tuple:
    found = jax.vmap(lambda od: purc.solve(net, cost, h, od, solver=solver, throw=False))(ods)
    primal = found.flow @ cost + h.value(found.flow).sum(1)
    dual = jax.vmap(lambda u, od: purc.dual_objective(u, net, cost, h, od))(found.potential, ods)
    return found, cost + h.marginal(found.flow), abs(primal - dual) / abs(primal)


def measure(name: str, solver: purc.AbstractSolver, family: str, level: float, pairs: int) -> dict:
    """The shortest-path gap needs a finite, unique `h'`; entropy and kinks have the duality gap."""
    net, cost, scale, ods = workload(name, pairs)
    h = FAMILIES[family](scale)
    found, marginal, duality_gap = jax.device_get(solve_all(net, level * cost, h, ods, solver))
    row = {
        "network": name,
        "solver": type(solver).__name__,
        "perturbation": family,
        "costs_times": level,
        "failures": int((~found.converged).sum()),
        "most_steps": int(found.steps.max()),
        "residual": float(found.residual.max()),
        "duality_gap": float(duality_gap.max()),
    }
    if family in ("quadratic", "entropy-like"):
        each = zip(marginal, found.flow, ods.origin, ods.destination, strict=True)
        worst = np.max([errors(net, *own) for own in each], axis=0).tolist()
        row |= {"conservation": worst[0], "gap": worst[1]}
    return row


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plans = [
        (purc.ActiveSet(), list(FAMILIES)[:2], (0.1, 1.0, 10.0), 1000),
        (purc.InteriorPoint(), FAMILIES, (1.0, 10.0), 20),
    ]
    rows = [
        show(measure(name, solver, family, level, pairs))
        for solver, families, levels, pairs in plans
        for name in NETWORKS
        for family in families
        for level in levels
    ]
    save("accuracy", rows)
