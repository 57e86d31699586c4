"""Fit the two sets of observed routes, without and with a constant on every link."""

from typing import NamedTuple

import numpy as np

import purc_jax as purc

from .report import save, show
from .workload import DATA, seconds


class Study(NamedTuple):
    net: purc.Network
    features: dict[str, np.ndarray]
    h: purc.AbstractPerturbation
    routes: purc.Routes


def shanghai() -> Study:
    """The first fold's 10,000 training trips, with kilometres by road class."""
    edges = purc.io.read_table(DATA / "routes/shanghai/edge.txt")
    order = np.argsort(edges.numbers("n_id"))
    net = purc.Network.from_links(edges.text("u")[order].tolist(), edges.text("v")[order].tolist())
    km, kind = edges.numbers("length")[order] / 1000, edges.text("highway")[order]
    classes = ("primary", "secondary", "tertiary")
    features = {name: km * (kind == name) for name in classes}
    features["other"] = km - sum(features.values())
    paths = purc.io.read_table(DATA / "routes/shanghai/train_CV0_size10000.csv").text("path")
    links = [np.array(path.split("_"), int) for path in paths.tolist()]
    return Study(net, features, purc.EntropyLike(km), purc.Routes.from_links(net, links))


def borlange(turns: bool = False) -> Study:
    """All 1,832 trips, with time and unit scales; or with turns, and time as the scale."""
    folder = DATA / "routes/borlange"
    net = purc.read_network(folder)
    net, names = (net, ("time", "left", "u_turn")) if turns else (net.plain, ("time",))
    routes = purc.read_routes(folder / "observationsForEstimBAI.txt", net)
    time = net.plain.attributes["time"]
    h = purc.EntropyLike(np.maximum(time, 0.01 * np.median(time)) if turns else 1.0)
    return Study(net, {name: net.attributes[name] for name in names}, h, routes)


def measure(name: str, study: Study) -> dict:
    net, features, h, routes = study
    more = features | {"constant": np.ones(net.num_links)}
    fit = purc.estimate(net, more, h, routes)
    without, with_constant = (
        seconds(lambda own=own: purc.estimate(net, own, h, routes).params, repeats=3)
        for own in (features, more)
    )
    negative = int((np.stack(list(more.values()), axis=1) @ fit.params < 0).sum())
    row = {"data": name, "seconds": without, "with_constant": with_constant}
    return row | {
        "ratio": with_constant / without,
        "negative": negative,
        "params": fit.params.round(3).tolist(),
    }


if __name__ == "__main__":
    studies = {"shanghai": shanghai(), "borlange": borlange()}
    studies["shanghai, unit scales"] = studies["shanghai"]._replace(h=purc.EntropyLike())
    save("observed", [show(measure(*own)) for own in studies.items()])
