"""The solvers that we compare with, behind one interface: each returns a row of flows a pair."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

import purc_jax as purc
from purc_jax.errors import import_extra


def incidence(net: purc.Network) -> sparse.csc_matrix:
    signs, links = np.repeat([-1.0, 1.0], net.num_links), np.tile(np.arange(net.num_links), 2)
    entries = signs, (np.concatenate([net.tail, net.head]), links)
    return sparse.csc_matrix(entries, (net.num_nodes, net.num_links))


def micropurc_network(net: purc.Network, features: np.ndarray) -> Any:
    edges = np.stack([net.tail, net.head], axis=1).astype(np.int64)
    module = import_extra("micropurc", "benchmark")
    return module.Network(np.arange(net.num_nodes), edges, features, incidence(net))


def micropurc_solver(net: purc.Network, scale: np.ndarray) -> Callable[..., np.ndarray]:
    """PIQP on the quadratic perturbation, on all cores."""
    module = import_extra("micropurc", "benchmark")
    solver = module.PIQPFlowSolver(micropurc_network(net, scale[:, None]), scale)
    return lambda cost, ods: solver.solve_batch(np.array(cost), ods.origin, ods.destination)[0]


@contextmanager
def clarabel_solver(
    net: purc.Network, cost: np.ndarray, scale: np.ndarray
) -> Iterator[Callable[..., np.ndarray]]:
    """CVXPY with Clarabel on entropy, one process a core. A failure gives a row of NaN."""
    setup = incidence(net), cost, scale
    with multiprocessing.get_context("spawn").Pool(purc.get_num_threads(), _pose, setup) as pool:
        yield lambda ods: np.array(
            pool.starmap(_solve_posed, zip(ods.origin, ods.destination, strict=True), chunksize=1)
        )


_posed: dict[str, Any] = {}


def _pose(matrix: sparse.csc_matrix, cost: np.ndarray, scale: np.ndarray) -> None:
    cp = import_extra("cvxpy", "benchmark")
    flow, demand = cp.Variable(len(cost)), cp.Parameter(matrix.shape[0])
    objective = cp.Minimize(cost @ flow - scale @ cp.entr(flow))
    _posed.update(problem=cp.Problem(objective, [matrix @ flow == demand]), flow=flow, b=demand)


def _solve_posed(origin: int, destination: int) -> np.ndarray:
    cp = import_extra("cvxpy", "benchmark")
    demand = np.zeros(_posed["b"].shape)
    demand[[origin, destination]] = -1, 1
    _posed["b"].value = demand
    try:
        _posed["problem"].solve(solver="CLARABEL", ignore_dpp=True)
    except cp.SolverError:
        return np.full(_posed["flow"].shape, np.nan)
    return _posed["flow"].value
