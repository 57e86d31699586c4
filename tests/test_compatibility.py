"""Programs written against a release keep working, and what it stored still opens."""

import importlib
import inspect
import json
import pickle
from functools import reduce
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import purc_jax as purc
from purc_jax.cli import main

CITY, TRIPS = purc.examples.city(4, travelers=12)
TIME, H = CITY.attributes["free_flow_time"], purc.EntropyLike(3 * CITY.attributes["length"])


@pytest.fixture(scope="module", params=["9c7fe8e"])
def release(request, released):
    return released / request.param


@pytest.fixture(scope="module")
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def interface(release):
    for path, entry in json.loads((release / "interface.json").read_text("utf-8")).items():
        names = path.split(".")[1:]
        yield names[-1], reduce(getattr, names, purc), entry


def test_names_import_from_where_they_were_defined(release):
    for name, public, entry in interface(release):
        if entry["home"]:
            assert getattr(importlib.import_module(entry["home"]), name) is public, name


def test_calls_keep_their_arguments(release):
    for name, public, entry in interface(release):
        if entry["parameters"] is None:
            continue
        now = list(inspect.signature(public).parameters.values())
        for place, (argument, kind, has_default) in enumerate(entry["parameters"]):
            found = next(own for own in now if own.name == argument)
            assert found.kind.name == kind, (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or now[place] is found, (name, argument)
            assert found.default is not found.empty or not has_default, (name, argument)
        known = {argument for argument, *_ in entry["parameters"]}
        required = [own for own in now if own.default is own.empty and "VAR" not in own.kind.name]
        assert {own.name for own in required} <= known, name


def test_pickled_models_solve_as_new_ones(stored):
    net, trips, report = stored["net"], stored["trips"], stored["report"]
    assert net.graph == CITY.graph and list(net.attributes) == list(CITY.attributes)
    assert_array_equal(net.coordinates, CITY.coordinates)
    assert jax.tree.structure(trips) == jax.tree.structure(TRIPS)
    found = jax.jit(purc.load_report)(net, TIME, stored["h"], trips[:])
    jax.tree.map(lambda new, old: assert_allclose(new, old, atol=1e-9), found, report)
    solution = stored["solution"]
    od = purc.OD(np.argmin(solution.potential), np.argmax(solution.potential))
    assert_allclose(purc.solve(net, TIME, H, od, init=solution).flow, solution.flow, atol=1e-9)
    assert stored["regularity"].is_regular and "hold" in repr(stored["regularity"])


def test_solvers_and_sensitivities_open_from_the_states_that_they_had():
    def opened(kind, **state):
        new = object.__new__(kind)
        new.__setstate__(state)
        return new

    assert opened(purc.Auto, tol=1e-8, max_steps=None) == purc.Auto(1e-8)
    now = purc.sensitivity(CITY, TIME, H, CITY.od(1, 16))
    factor = SimpleNamespace(backend="auto")
    old = opened(purc.Sensitivity, **vars(now) | {"laplacian": factor})
    assert_array_equal(old @ TIME, now @ TIME)
    assert_array_equal(pickle.loads(pickle.dumps(now)) @ TIME, now @ TIME)


def test_pickled_routes_give_the_pickled_fit(stored, release):
    fit = purc.estimate(CITY, {"free_flow_time": TIME}, H, stored["routes"][:])
    assert_allclose(fit.params, stored["fit"].params, rtol=1e-6)
    assert_allclose(fit.covariance, stored["fit"].covariance, rtol=1e-6)
    assert "free_flow_time" in str(stored["fit"])
    routes = purc.read_routes(release / "routes.csv", CITY)
    jax.tree.map(assert_array_equal, routes, stored["routes"])


@pytest.mark.parametrize("name", ["flows.csv", "flows.parquet"])
def test_flow_tables_are_read_and_written_alike(name, release, tmp_path):
    flows = purc.read_flows(release / name, purc.read_network(release / "links.csv"))
    assert_allclose(flows.volume, purc.load(CITY, TIME, H, TRIPS), atol=1e-9)
    purc.write_flows(tmp_path / name, CITY, flows.volume, cost=flows.cost)
    new, old = (purc.io.read_table(folder / name) for folder in (tmp_path, release))
    assert new.header == old.header
    jax.tree.map(assert_array_equal, list(new.data), list(old.data))


def test_route_and_skim_tables_keep_their_columns(release, tmp_path):
    routes = purc.read_routes(release / "routes.csv", CITY)
    purc.write_routes(tmp_path / "routes.csv", CITY, routes)
    new, old = ((folder / "routes.csv").read_text("utf-8") for folder in (tmp_path, release))
    assert new == old
    skims = purc.skims_frame(CITY, TRIPS.od, purc.skim(CITY, TIME, H, TRIPS.od, {"time": TIME}))
    assert list(skims) == ["origin", "destination", "value", "time"]


def test_fit_json_keeps_its_entries(release, tmp_path):
    files = [str(release / name) for name in ("links.csv", "routes.csv")]
    flags = ["--features", "free_flow_time", "--scale", "3*length", "-o", f"{tmp_path}/fit.json"]
    assert main(["estimate", *files, *flags]) == 0
    new, old = (json.loads((at / "fit.json").read_text("utf-8")) for at in (tmp_path, release))
    now = dict(jax.tree.leaves_with_path(new))
    for path, value in jax.tree.leaves_with_path(old):
        expected = pytest.approx(value, rel=1e-4) if isinstance(value, float) else value
        assert now[path] == expected, path


def test_an_old_fit_json_is_a_model(release, tmp_path):
    fit, old = (
        purc.read_fit(release / "fit.json"),
        json.loads((release / "fit.json").read_text("utf-8")),
    )
    assert fit.covariance.tolist() == old["covariance"] and fit.observations == old["observations"]
    ends = CITY.node_ids[[TRIPS.od.origin, TRIPS.od.destination]]
    purc.io.write_table(tmp_path / "trips.csv", {"o": ends[0], "d": ends[1], "trips": TRIPS.volume})
    files = [str(release / "links.csv"), str(tmp_path / "trips.csv")]
    flags = ["--model", str(release / "fit.json"), "-o", str(tmp_path / "flows.csv")]
    assert main(["load", *files, *flags]) == 0
    expected = purc.load(CITY, old["parameters"][0]["estimate"] * TIME, H, TRIPS)
    assert_allclose(purc.read_flows(tmp_path / "flows.csv", CITY).volume, expected, atol=1e-9)
