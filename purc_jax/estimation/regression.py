"""The regression estimator of Fosgerau, Paulsen and Rasmussen (2022), for flows by pair."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..demand import Routes
from ..errors import InputError
from ..kernels.active_set.rounds import SparseFlows
from ..kernels.active_set.runner import owners
from ..kernels.elimination.circuits import Circuits
from ..laplacian.ordering import ordering
from ..load.sparse_solve import distinct_pairs
from ..network import Network
from ..perturbations import AbstractPerturbation
from ..solvers.problem import checked_model
from .features import FeatureInput, Features
from .fit import Fit, sandwich


def regress(
    net: Network,
    features: FeatureInput,
    h: AbstractPerturbation,
    flows: Float[ArrayLike, "pairs links"] | Routes,
    *,
    names: Sequence[str] | None = None,
) -> Fit:
    """Fit `cost = features @ params` by least squares, without solving the model.

    On used links `c + h'(x)` is a difference of potentials, which projection onto the cycles of
    those links removes. `flows` has a row for each pair, for one unit of demand, dense or SciPy
    sparse; `Routes` are averaged by pair. Errors are clustered by pair. With few trips to a pair,
    unseen links and noisy flows bias the estimate: use `estimate` then.
    """
    design = Features.build(net, features, names)
    if len(design.values) > 1:
        raise InputError("regress takes one set of features; run it once for each traveler type")
    shares = _shares(net, flows)
    start, link = shares.indptr.astype(np.int64), shares.indices.astype(np.uint32)
    order, pair = ordering(net.graph), owners(start)
    unit_links = SparseFlows(start, link, np.ones(len(link)))
    cycles = Circuits(
        net.num_nodes, order.tail, order.head, unit_links, np.full(len(start) - 1, -1)
    )

    used = design.values[0][link]
    regressors = np.stack([cycles.respond(column)[0] for column in used.T], axis=1)
    response = -cycles.respond(_marginals(net, h, shares))[0]
    gram = regressors.T @ regressors
    design.require_identified(gram, (used**2).sum(0))
    params = np.linalg.solve(gram, regressors.T @ response)
    error = response - regressors @ params
    covariance, clusters = sandwich(gram, regressors * error[:, None], pair if pair.any() else None)
    covariance /= np.outer(design.unit, design.unit)
    loss = float(np.mean(error**2))
    return Fit(design.names, params / design.unit, covariance, True, 1, loss, len(link), clusters)


def _shares(net: Network, flows: Any) -> Any:
    from scipy.sparse import csr_array, issparse

    if isinstance(flows, Routes):
        _, pair = distinct_pairs(flows.od)
        weight = np.asarray(flows.weight)
        share = weight / np.maximum(np.bincount(pair, weight), 1e-300)[pair]
        flows = csr_array((share, (pair, np.arange(len(pair))))) @ flows.matrix(net)
    shares = csr_array(flows if issparse(flows) else np.atleast_2d(flows), dtype=float, copy=True)
    if shares.shape[1] != net.num_links:
        raise InputError(f"flows need {net.num_links} columns, one a link, not {shares.shape[1]}")
    shares.sum_duplicates()
    shares.eliminate_zeros()
    if len(bad := np.flatnonzero(~(np.isfinite(shares.data) & (shares.data > 0)))):
        link = net.graph.describe_link(shares.indices[bad[0]])
        raise InputError(
            f"pair {owners(shares.indptr)[bad[0]]} has the flow {shares.data[bad[0]]} on {link}"
        )
    return shares


def _marginals(net: Network, h: AbstractPerturbation, shares: Any) -> np.ndarray:
    """`h'` at each stored flow. A perturbation takes whole rows, so chunks are made dense."""
    parts, size = [], max(2**21 // net.num_links, 1)
    with jax.enable_x64():
        _, h = checked_model(net, np.zeros(net.num_links), h)
        for first in range(0, shares.shape[0], size):
            rows = shares[first : first + size].toarray()
            parts.append(np.asarray(jax.vmap(h.marginal)(jnp.asarray(rows)))[rows > 0])
    return np.concatenate(parts)
