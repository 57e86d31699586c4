"""Compile time, throughput, peak memory and failures of batched solves on a chosen device."""

import argparse
import sys
from pathlib import Path

import jax
import optax

import purc_jax as purc

from .report import RESULTS, new_axes, save, show
from .workload import FAMILIES, FILES, peak_memory, seconds, workload

SOLVERS = {
    "default": purc.Auto(),
    "interior-point": purc.InteriorPoint(),
    "pure-jax": purc.InteriorPoint(backend="jax"),
    "newton": purc.Newton(),
    "lbfgs": purc.Optax(optax.lbfgs()),
}


def measure(options: argparse.Namespace, device: jax.Device, size: int) -> dict:
    net, cost, scale, ods = workload(options.network, size)
    h, solver = FAMILIES[options.perturbation](scale), SOLVERS[options.solver]

    def one(cost: jax.Array, od: purc.OD) -> tuple[jax.Array, jax.Array]:
        solution = purc.solve(net, cost, h, od, solver=solver, throw=False)
        return solution.flow, solution.converged

    args = jax.device_put((cost.astype(options.dtype), ods), device)
    batch = jax.jit(jax.vmap(one, (None, 0)))
    compiling = seconds(lambda: batch.lower(*args).compile())
    failures = int((~batch(*args)[1]).sum())
    elapsed = seconds(batch, *args, repeats=2)
    # A CPU keeps no count of its own, so there it is the whole process's.
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use") or peak_memory()
    return {
        "batch": size,
        "compile_s": compiling,
        "pairs_per_s": size / elapsed,
        "peak_gb": peak / 1e9,
        "failures": failures,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu", choices=["cpu", "gpu", "tpu"])
    parser.add_argument("--dtype", default="float64", choices=["float32", "float64"])
    parser.add_argument("--solver", default="default", choices=SOLVERS)
    parser.add_argument("--perturbation", default="quadratic", choices=FAMILIES)
    parser.add_argument("--network", default="chicago-sketch", choices=FILES)
    parser.add_argument("--batch-sizes", nargs="+", type=int, default=[1, 16, 256])
    parser.add_argument("--output", type=Path, default=RESULTS, help="a folder")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    try:
        device = jax.devices(options.device)[0]
    except RuntimeError:
        sys.exit(f"JAX finds no {options.device} here, so nothing was measured; try --device cpu")

    rows = [show(measure(options, device, size)) for size in sorted(options.batch_sizes)]
    title = f"{options.network}, {options.solver} solver, {options.dtype}, {device.device_kind}"
    axes = new_axes()
    axes.loglog([row["batch"] for row in rows], [row["pairs_per_s"] for row in rows], "o-")
    axes.set(xlabel="batch size", ylabel="pairs a second", title=title)
    save("device", {"setting": title, "batches": rows}, axes, options.output)


if __name__ == "__main__":
    main()
