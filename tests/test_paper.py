"""The numbers that the papers print."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import purc_jax as purc
from benchmarks.peers import incidence

from .reference import FAMILIES, PAPER_FLOW, PAPER_JACOBIAN

SOLVERS = {
    "default": None,
    "active set": purc.ActiveSet(),
    "interior point": purc.InteriorPoint(),
    "pure JAX": purc.InteriorPoint(backend="jax"),
    "newton": purc.Newton(),
    "lbfgs": purc.Optax(optax.lbfgs()),
}
FORMS = ("reduced", "pseudoinverse", "nullspace")
NET = purc.examples.four_nodes()
COST, OD = NET.attributes["cost"], NET.od(1, 4)


@pytest.mark.parametrize("name", SOLVERS)
def test_section_5_flows_potentials_and_jacobian(name):
    solver, h = SOLVERS[name], purc.Quadratic()
    at = purc.sensitivity(NET, COST, h, OD, solver=solver)
    assert_allclose(at.solution.flow, PAPER_FLOW, atol=1e-8)
    assert_allclose(at.solution.potential, [-4, -2.475, -1.525, 0], atol=1e-8)
    assert at.solution.flow[5] == 0
    for form in FORMS:
        assert_allclose(at.matrix(form), PAPER_JACOBIAN[:5, :5], atol=1e-9)
    for jacobian in (jax.jacfwd, jax.jacrev):
        found = jacobian(lambda c: purc.solve(NET, c, h, OD, solver=solver).flow)(COST)
        assert_allclose(found, PAPER_JACOBIAN, atol=1e-9)


def test_section_5_by_gradient_ascent_from_zero():
    ascent = purc.Optax(optax.sgd(0.05))
    solution = purc.solve(NET, COST, purc.Quadratic(), OD, solver=ascent, init=np.zeros(4))
    assert_allclose(solution.potential, [-4, -2.475, -1.525, 0], atol=1e-8)
    assert_allclose(solution.flow, PAPER_FLOW, atol=1e-8)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "active set"])
def test_examples_2_and_3_on_two_nodes(name):
    net, cost, solver = purc.examples.two_nodes(), jnp.array([0.3, -0.8]), SOLVERS[name]
    weight = np.exp(-cost.sum() - 2)
    root = np.sqrt(1 + 4 * weight)
    at = purc.sensitivity(net, cost, purc.Entropy(), net.od(1, 2), solver=solver)
    assert_allclose(at.solution.flow, [(root + 1) / 2, (root - 1) / 2], atol=1e-8)
    # The paper prints this potential with the opposite sign.
    assert_allclose(at.solution.potential[0], -1 - cost[0] - np.log((1 + root) / 2), atol=1e-8)

    def flow(cost):
        return purc.solve(net, cost, purc.Entropy(), net.od(1, 2), solver=solver).flow

    for found in (*map(at.matrix, FORMS), jax.jacfwd(flow)(cost), jax.jacrev(flow)(cost)):
        assert_allclose(found, np.full((2, 2), -weight / root), atol=1e-8)


@pytest.mark.parametrize(
    ("length", "rate", "flow"),
    [
        ([2, 1, 1, 1, 1, 2], [1, 1, 1, 1, 1, 2], [0.424, 0.576, 0.288, 0.288, 0, 0]),
        ([2, 1, 1, 1, 1, 2], [1, 1, 1, 1.1, 1, 2], [0.445, 0.555, 0.342, 0.214, 0, 0]),
        ([2, 0.5, 1.5, 1.5, 0.5, 2], [1, 1, 1, 1, 1, 2], [0.381, 0.619, 0.310, 0.310, 0, 0]),
    ],
)
def test_table_1_of_2022(length, rate, flow):
    net = purc.Network.from_links(list("OOMMMO"), list("DMDDOD"))
    solution = purc.solve(
        net, np.multiply(length, rate), purc.EntropyLike(length), net.od("O", "D")
    )
    assert_allclose(solution.flow, flow, atol=5e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_dual_gradient_is_excess_demand_and_hessian_is_theorem_4(family):
    h, matrix = family(np.linspace(0.5, 2, 6)), incidence(NET).toarray()
    u, direction = jnp.array([-5.1, -2.4, -1.2, 0.3]), jnp.array([0.3, -1.0, 0.5, 2.0])
    eta = matrix.T @ u - COST
    gradient, product = jax.jvp(
        jax.grad(lambda u: purc.dual_objective(u, NET, COST, h, OD)), (u,), (direction,)
    )
    assert_allclose(gradient, np.array([-1, 0, 0, 1]) - matrix @ h.flow(eta), atol=1e-12)
    assert_allclose(product, -(matrix * h.flow_slope(eta)) @ matrix.T @ direction, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_strong_duality(family):
    h = family(np.linspace(0.5, 2, 6))
    solution = purc.solve(NET, COST, h, OD)
    primal = COST @ solution.flow + h.value(solution.flow).sum()
    assert_allclose(purc.dual_objective(solution.potential, NET, COST, h, OD), primal, atol=1e-8)
    assert_allclose(solution.value, primal, atol=1e-8)
