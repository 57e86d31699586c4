"""Monte Carlo on Sioux Falls: the coverage of 95% intervals, and how the error shrinks."""

import argparse

import jax
import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import path

TRUTH = np.array([0.3, 0.4, 0.5])


def measure(trips: int, samples: int) -> dict:
    net = purc.read_network(path("sioux-falls"))
    table, columns = purc.read_trips(path("sioux-falls", "trips"), net), net.attributes
    narrow = columns["capacity"] < 5000
    features = np.stack([columns["free_flow_time"], np.ones(net.num_links), narrow], axis=1)
    h, random, misses, errors = (
        purc.EntropyLike(columns["length"]),
        np.random.default_rng(trips),
        [],
        [],
    )
    # Keeping the pairs fixed across samples lets one compiled program serve them all.
    ods = table.od[random.choice(len(table), trips, p=table.volume / table.volume.sum())]
    for key in jax.random.split(jax.random.key(trips), samples):
        fit = purc.estimate(
            net, features, h, purc.sample_routes(key, net, features @ TRUTH, h, ods)
        )
        misses.append(fit.params - TRUTH)
        errors.append(fit.standard_errors)
    return {
        "trips": trips,
        "samples": samples,
        "coverage": np.mean(np.abs(misses) <= 1.96 * np.array(errors), axis=0).round(3).tolist(),
        "rmse_times_root_n": np.sqrt(trips * np.mean(np.square(misses), axis=0)).round(2).tolist(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--trips", nargs="+", type=int, default=[1000, 4000])
    options = parser.parse_args()
    save("coverage", [show(measure(trips, options.samples)) for trips in options.trips])
