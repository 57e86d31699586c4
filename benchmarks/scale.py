"""Time and peak memory of large loads, each in a new process."""

import jax
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import in_new_process, peak_memory, seconds, workload


def measure(name: str, pairs: int, gradient: bool) -> dict:
    net, cost, scale, ods = workload(name, pairs)
    trips, h = purc.Trips(ods, np.ones(pairs)), purc.Quadratic(scale)

    def loss(cost: jax.Array, trips: purc.Trips) -> jax.Array:
        return (purc.load(net, cost, h, trips) ** 2).sum()

    program = jax.jit(jax.grad(loss) if gradient else loss).lower(cost, trips).compile()
    purc.load(net, cost, h, trips[:8])
    row = {"network": name, "pairs": pairs, "gradient": gradient}
    return row | {"seconds": seconds(program, cost, trips), "peak_gb": peak_memory() / 1e9}


if __name__ == "__main__":
    cases = [("sydney", 10_000, True), *(("chicago-regional", 10**k, False) for k in (3, 4, 5))]
    save("scale", [show(in_new_process(measure, *case)) for case in cases])
