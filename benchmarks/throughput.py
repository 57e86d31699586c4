"""`jit(vmap(solve))` beside micropurc and one Dijkstra search a pair, in one run."""

import argparse

import jax
import numpy as np
from scipy.sparse.csgraph import dijkstra

import purc_jax as purc

from .peers import micropurc_solver
from .report import new_axes, save, show
from .workload import GENERATED, NETWORKS, adjacency, errors, seconds, workload


def measure(name: str, level: float) -> dict:
    size = 8 if name == "chicago-sketch" else 1
    pairs, peer_pairs = (
        size * (1000 if level >= 1 else 400 if level >= 0.3 else 200 if level >= 0.1 else 32),
        size * 32,
    )
    pairs, peer_pairs = (32, 4) if name in GENERATED else (pairs, peer_pairs)
    net, cost, scale, ods = workload(name, pairs)
    cost, h, peer = level * cost, purc.Quadratic(scale), micropurc_solver(net, scale)

    def one(cost: jax.Array, od: purc.OD) -> tuple[jax.Array, jax.Array]:
        solution = purc.solve(net, cost, h, od, throw=False)
        return solution.flow, solution.converged

    batch = jax.jit(jax.vmap(one, (None, 0)))
    compiling = seconds(lambda: batch.lower(cost, ods).compile())
    flows, converged = jax.device_get(batch(cost, ods))
    peer_flows = peer(cost, ods[:4])
    ours = seconds(batch, cost, ods, repeats=3 if level >= 0.3 else 1) / pairs
    theirs = seconds(peer, cost, ods[:peer_pairs]) / peer_pairs
    graph = adjacency(net, cost)
    search = seconds(lambda: dijkstra(graph, indices=ods.origin[:32]), repeats=3) / 32

    def worst_gap(flows: np.ndarray) -> float:
        ends = zip(np.maximum(flows[:4], 0), ods.origin, ods.destination, strict=False)
        return max(errors(net, cost + scale * x, x, start, end)[1] for x, start, end in ends)

    return {
        "network": name,
        "links": net.num_links,
        "costs_times": level,
        "ms": 1e3 * ours,
        "micropurc_ms": 1e3 * theirs,
        "ratio": theirs / ours,
        "dijkstra_ms": 1e3 * search / purc.get_num_threads(),
        "compile_s": compiling,
        "failures": int((~converged).sum()),
        "gap": worst_gap(flows),
        "micropurc_gap": worst_gap(peer_flows),
    }


def draw(rows: list[dict]) -> object:
    axes, place = new_axes(), np.arange(len(rows))
    series = {
        "micropurc_ms": "micropurc",
        "ms": "purc_jax",
        "dijkstra_ms": "one Dijkstra search (SciPy)",
    }
    for index, (key, label) in enumerate(series.items()):
        colour = ("#c8553d", "#1f5f8b", "#b0b0b0")[index]
        bars = axes.bar(
            place + 0.27 * (index - 1), [row[key] for row in rows], 0.25, label=label, color=colour
        )
        axes.bar_label(bars, fmt="%.3g", fontsize=8)
    axes.set_xticks(place, [f"{row['network']}\n{row['ratio']:.0f}× micropurc" for row in rows])
    axes.set(yscale="log", ylabel="ms a pair, all cores")
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return axes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS + GENERATED, default=NETWORKS)
    parser.add_argument("--costs-times", nargs="+", type=float, default=[1, 0.3, 0.1, 0.01])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = []
    for level in options.costs_times:
        results.append([show(measure(name, float(level))) for name in options.networks])
        mean = np.exp(np.mean([np.log(row["ratio"]) for row in results[-1]]))
        print(f"geometric mean ratio: {mean:.1f}")
    save("throughput", results, draw(results[0]))


if __name__ == "__main__":
    main()
