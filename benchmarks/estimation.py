"""Fit the same simulated trips on Chicago Sketch with `estimate` and with micropurc."""

import argparse
import time

import jax
import numpy as np

import purc_jax as purc
from purc_jax.errors import import_extra

from .peers import micropurc_network
from .report import save, show
from .workload import workload

TRUTH = np.array([0.5, 0.4, -0.15])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trips", type=int, default=5000)
    count = parser.parse_args().trips
    jax.config.update("jax_enable_x64", True)
    net, minutes, length, ods = workload("chicago-sketch", count)
    features = np.stack([minutes, length, length * (net.attributes["link_type"] == 2)], axis=1)
    h, rows = purc.Quadratic(length), []
    routes = purc.sample_routes(jax.random.key(0), net, features @ TRUTH, h, ods)

    def record(name: str, start: float, params: np.ndarray, errors: np.ndarray, done: bool) -> None:
        row = {"estimator": name, "seconds": time.perf_counter() - start, "converged": bool(done)}
        rows.append(
            show(
                row
                | {"params": np.round(params, 4).tolist(), "errors": np.round(errors, 4).tolist()}
            )
        )

    jax.clear_caches()
    start, fit = time.perf_counter(), purc.estimate(net, features, h, routes)
    record("purc_jax", start, fit.params, fit.standard_errors, fit.converged)

    micropurc, network = import_extra("micropurc", "benchmark"), micropurc_network(net, features)
    estimator = micropurc.MicroPURCEstimator(network, micropurc.PIQPFlowSolver(network, length))
    observed, start = routes.matrix(net).toarray(), time.perf_counter()
    # The start that `estimate` finds for itself: costs equal to the scale.
    peer = estimator.fit(observed, beta_init=[0, 1, 0], origins=ods.origin, dests=ods.destination)
    record("micropurc", start, peer["beta_hat"], peer["se_hat"], peer["diagnostics"]["converged"])
    print(f"truth {TRUTH}; ratio of times {rows[1]['seconds'] / rows[0]['seconds']:.1f}")
    save("estimation", rows)


if __name__ == "__main__":
    main()
