"""Time and peak memory of large loads, and the time to a first result, each in a new process."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import path, peak_memory, seconds, workload

FIRST_RESULT = """
import sys, jax, purc_jax as purc
jax.config.update("jax_enable_x64", True)
net = purc.read_network(sys.argv[1])
cost, h = net.attributes["free_flow_time"], purc.Quadratic(net.attributes["length"])
flow = lambda od: purc.solve(net, cost, h, od).flow
"""


def measure(name: str, pairs: int, gradient: bool) -> dict:
    jax.config.update("jax_enable_x64", True)
    net, cost, scale, ods = workload(name, pairs)
    trips, h = purc.Trips(ods, np.ones(pairs)), purc.Quadratic(scale)

    def loss(cost: jax.Array, trips: purc.Trips) -> jax.Array:
        return (purc.load(net, cost, h, trips) ** 2).sum()

    program = jax.jit(jax.grad(loss) if gradient else loss).lower(cost, trips).compile()
    purc.load(net, cost, h, trips[:8])
    row = {"network": name, "pairs": pairs, "gradient": gradient}
    return row | {"seconds": seconds(program, cost, trips), "peak_gb": peak_memory() / 1e9}


def start_up() -> dict:
    def run(code: str) -> float:
        command = [sys.executable, "-c", code, path("sioux-falls")]
        return seconds(lambda: subprocess.check_call(command), repeats=2)

    return {
        "imports_s": run("import jax, equinox, optax, numba"),
        "first_result_s": run(FIRST_RESULT + "flow(net.od(1, 20)).block_until_ready()"),
        "first_batch_s": run(
            FIRST_RESULT + "jax.jit(jax.vmap(flow))(net.od([1, 2], 20)).block_until_ready()"
        ),
    }


if __name__ == "__main__":
    cases = [("sydney", 10_000, True), *(("chicago-regional", 10**k, False) for k in (3, 4, 5))]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = [show(pool.submit(measure, *case).result()) for case in cases]
    save("scale", [*rows, show(start_up())])
