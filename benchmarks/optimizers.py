"""Which Optax optimizers converge on which networks, plain and preconditioned."""

import argparse

import jax
import numpy as np
import optax

import purc_jax as purc

from .report import save, show
from .workload import FILES, workload

OPTIMIZERS = {
    "lbfgs()": optax.lbfgs(),
    "sgd(1.0, 0.9, nesterov=True)": optax.sgd(1.0, 0.9, nesterov=True),
    "adam(0.01)": optax.adam(0.01),
    "sgd(1.0)": optax.sgd(1.0),
}
PAIRS = {"sioux-falls": 32, "anaheim": 32, "chicago-sketch": 32, "chicago-regional": 4}
MAX_STEPS = 3000


def measure(name: str, optimizer: str, precondition: bool) -> dict:
    net, cost, scale, ods = workload(name, PAIRS.get(name, 4))
    solver = purc.Optax(OPTIMIZERS[optimizer], max_steps=MAX_STEPS, precondition=precondition)
    h = purc.Quadratic(scale)
    found = jax.vmap(lambda od: purc.solve(net, cost, h, od, solver=solver, throw=False))(ods)
    return {
        "network": name,
        "optimizer": optimizer,
        "precondition": precondition,
        "pairs": len(found.steps),
        "converged": int(found.converged.sum()),
        "median_steps": int(np.median(found.steps)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", default=list(PAIRS), choices=FILES)
    jax.config.update("jax_enable_x64", True)
    rows = [
        show(measure(name, optimizer, precondition))
        for name in parser.parse_args().networks
        for optimizer in OPTIMIZERS
        for precondition in (False, True)
    ]
    save("optimizers", rows)
