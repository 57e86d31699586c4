"""Start-up times, and memory over long sweeps."""

import gc
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import in_new_process, path, seconds, workload


def start_up() -> dict:
    """Whole commands on Sioux Falls, with the kernels cached."""

    def run(*arguments: object) -> float:
        command = [sys.executable, *map(str, arguments)]
        return seconds(lambda: subprocess.check_output(command), repeats=5)

    links, table = path("sioux-falls"), path("sioux-falls", "trips")
    net = purc.read_network(links)
    cost, h = net.attributes["free_flow_time"] / 2, purc.EntropyLike(net.attributes["length"])
    with tempfile.TemporaryDirectory() as folder:
        routes, ods = Path(folder, "routes.csv"), purc.read_trips(table, net).od
        purc.write_routes(routes, net, purc.sample_routes(jax.random.key(0), net, cost, h, ods))
        commands = {
            "--help": [],
            "info": [links],
            "solve": [links, "--origin", 1, "--destination", 20],
            "load": [links, table],
            "assign": [links, table],
            "estimate": [links, routes, "--features", "free_flow_time"],
        }
        times = {name: run("-m", "purc_jax", name, *rest) for name, rest in commands.items()}
    return {"imports": run("-c", "import jax, equinox, optax, numba"), **times}


def first_batch() -> dict:
    """The first `jit(vmap(solve))` of a process: compiling it, and then its first run."""
    net, cost, scale, ods = workload("sioux-falls", 8)
    h = purc.Quadratic(scale)
    batch = jax.jit(jax.vmap(lambda od: purc.solve(net, cost, h, od).flow))
    return {"compile_s": seconds(lambda: batch.lower(ods).compile()), "run_s": seconds(batch, ods)}


def sweep(over: str) -> dict:
    """Resident MB and memory mappings after each 100 equilibria. Linux only."""
    city, trips = purc.examples.city(12, travelers=30)
    row: dict = {"over": over}
    for turn in range(1, 301):
        links = np.resize(np.arange(city.num_links), city.num_links + turn * (over == "networks"))
        net = purc.Network(city.node_ids, city.tail[links], city.head[links])
        time, capacity = (city.attributes[name][links] for name in ("free_flow_time", "capacity"))

        def link_cost(
            flow: jax.Array, time: np.ndarray = time, capacity: np.ndarray = capacity + turn
        ) -> jax.Array:
            return time * (1 + 0.15 * (flow / capacity) ** 4)

        purc.equilibrium(net, link_cost, purc.EntropyLike(time), trips, progress=lambda *_: None)
        if turn % 100 == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            row[turn] = pages * 4096 // 10**6, Path("/proc/self/maps").read_text().count("\n")
    return row


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = [show(start_up()), show(in_new_process(first_batch))]
    save(
        "sweeps", rows + [show(in_new_process(sweep, over)) for over in ("link costs", "networks")]
    )
