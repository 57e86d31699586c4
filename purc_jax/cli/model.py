"""From command-line options to costs and a perturbation."""

from argparse import Namespace
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ..demand import LinearCost
from ..equilibrium import BPR
from ..errors import InputError
from ..network import Network
from ..perturbations import (
    AbstractPerturbation,
    Entropy,
    EntropyLike,
    PiecewiseQuadratic,
    Quadratic,
)
from .expression import Scope

PERTURBATIONS: dict[str, Callable[..., AbstractPerturbation]] = {
    "entropy-like": EntropyLike,
    "quadratic": Quadratic,
    "entropy": Entropy,
    "piecewise-quadratic": PiecewiseQuadratic,
}
DEFAULT_COST = "free_flow_time"
SCALE_FLOOR = 0.01  # of the median: too small to sway a route, large enough to solve well


def read_model(
    options: Namespace, scope: Scope, volume: np.ndarray | None = None
) -> tuple[np.ndarray | LinearCost, AbstractPerturbation]:
    if options.cost is None:
        _require(scope.net, DEFAULT_COST, "the default cost; give --cost, such as --cost length")
    text = options.cost or DEFAULT_COST
    cost, remark = scope.cost(text), " (the default)" * (options.cost is None)
    if lacks_penalties(scope):
        text = text if text.isidentifier() else repr(text) if scope.has(text) else f"({text})"
        text += " + penalty"
        cost, remark = scope.cost(text), remark or " (to leave the turns' out, add 0*penalty)"
        options.cost = options.cost and text
    print(f"cost: {text}{remark}")
    show_attributes(scope)
    return cost, read_perturbation(options, scope, mean_cost(cost, volume))


def lacks_penalties(scope: Scope) -> bool:
    """Whether the turns have penalties that no expression has named."""
    net = scope.net
    return bool(net.turns and "penalty" not in scope.named and net.attributes["penalty"].any())


def _require(net: Network, name: str, advice: str) -> None:
    if not net.attributes.is_given(name):
        raise InputError(
            f"the network has no column '{name}', {advice}, or name it with --column {name}=NAME; "
            f"its numeric columns are: {', '.join(net.attributes) or 'none'}"
        )


def show_attributes(scope: Scope) -> None:
    for name, values in scope.used.items():
        if len(values):
            print(f"traveler attribute: {name}, from {values.min():g} to {values.max():g}")


def mean_cost(cost: np.ndarray | LinearCost, volume: np.ndarray | None) -> np.ndarray:
    """What the average traveler pays."""
    if not isinstance(cost, LinearCost):
        return cost
    mean = np.average(cost.coefficients, 0, volume) if len(cost.coefficients) else 0
    return np.asarray((cost.features * mean).sum(1) + cost.offset)


def congestion(net: Network, cost: np.ndarray | LinearCost) -> BPR:
    """The delays, on top of a cost that all travelers share. An infinite time closes a link."""
    for name in "free_flow_time", "capacity":
        _require(net, name, f"which delays need; give all links one with --fill {name}=VALUE")
    columns = net.attributes
    is_open = columns["free_flow_time"] < np.inf
    time = np.where(is_open, columns["free_flow_time"], 0)
    fixed = np.where(is_open, 0 if isinstance(cost, LinearCost) else cost - time, np.inf)
    capacity = np.where(fixed < np.inf, columns["capacity"], np.inf)
    usual = {"b": 0.15, "power": 4.0}
    given = {name: columns[name] for name in usual if columns.is_given(name)}
    terms = [name if name in given else f"{usual[name]:g}" for name in usual]
    defaults = " and ".join(name for name in usual if name not in given)
    print(
        "delay: free_flow_time * {} * (flow / capacity) ** {}".format(*terms)
        + (f" (the default for {defaults}, which no column gives)" if defaults else "")
    )
    values = {name: given.get(name, np.asarray(value)) for name, value in usual.items()}
    if len(bad := np.flatnonzero(~(capacity > 0) & (values["b"] != 0) & (values["power"] != 0))):
        raise InputError(
            f"the capacity must be positive, but is {capacity[bad[0]]:g} on "
            f"{net.graph.describe_link(bad[0])}; --keep 'capacity > 0' leaves such links out"
        )
    return BPR(*map(jnp.asarray, (time, capacity, values["b"], values["power"], fixed)))


def value_of_time(options: Namespace, scope: Scope) -> np.ndarray | None:
    """What each traveler pays for a unit of `free_flow_time`, if that differs among them."""
    if options.cost is None:
        return None
    time = scope.net.attributes["free_flow_time"]
    costs = [scope.cost(options.cost, {"free_flow_time": time + more}) for more in (0, 1)]
    now, later = costs
    if not isinstance(now, LinearCost) or not isinstance(later, LinearCost):
        return None
    links = slice(scope.net.plain.num_links)
    rise, is_open = np.asarray(later.features - now.features)[links], np.isfinite(now.offset)
    is_open[links.stop :] = False
    if not rise.any():
        return None
    common = np.asarray(later.offset)[is_open] - np.asarray(now.offset)[is_open]
    if not (np.allclose(rise, rise[0], 1e-9, 0) and np.allclose(common, common[0], 1e-9, 1e-9)):
        raise InputError(
            f"in '{options.cost}' a traveler's value of time differs from link to link, so "
            "delays cannot be valued; multiply free_flow_time by travelers' attributes alone"
        )
    weight = np.asarray(now.coefficients) @ rise[0] + common[0]
    if len(bad := np.flatnonzero(~(weight > 0))):
        raise InputError(
            f"the value of time must be positive, but is {weight[bad[0]]:g} "
            f"{scope.name_trip(bad[0])}"
        )
    print(
        f"delays count at each traveler's value of time, from {weight.min():g} to {weight.max():g}"
    )
    return weight


def read_perturbation(
    options: Namespace, scope: Scope, cost: np.ndarray | None
) -> AbstractPerturbation:
    """Without `--scale`, the scale is length: in the cost's units, if the cost is known."""
    net = scope.net
    if options.scale is not None:
        scale, description = scope.per_link(options.scale), options.scale
    elif not net.attributes.is_given("length"):
        raise InputError("the network has no length column to serve as the scale; give --scale")
    elif cost is None:
        scale, description = net.attributes["length"], "length (the default)"
    else:
        length, is_open = net.attributes["length"], cost < np.inf
        is_open[net.plain.num_links :] = False  # turns leave the scale as it is without them
        total_cost, total_length = np.abs(cost[is_open]).sum(), np.abs(length[is_open]).sum()
        if not (total_cost > 0 and 0 < total_length < np.inf):
            raise InputError("cost or length is 0 on every link, so no scale follows; give --scale")
        factor = total_cost / total_length
        scale, description = (
            factor * length,
            f"{factor:.6g} * length (the default: total cost over total length)",
        )
    default = " (the default)" * (options.perturbation == "entropy-like")
    print(f"perturbation: {options.perturbation}{default}, scale = {description}")
    return PERTURBATIONS[options.perturbation](_floored(net.on_links(scale, "scale"), net))


def _floored(scale: np.ndarray, net: Network) -> np.ndarray:
    bad = (scale < 0) | (scale == np.inf) | (not scale.any())
    if bad.any():
        link = int(bad.argmax())
        raise InputError(
            f"the scale must be positive and finite, but is {scale[link]:g} on "
            f"{net.graph.describe_link(link)}"
        )
    floor, zeros = SCALE_FLOOR * np.median(scale[scale > 0]), int((scale == 0).sum())
    if zeros:
        print(
            f"raised the scale of {zeros:,} links from 0 to a floor of {floor:.4g} "
            f"({SCALE_FLOOR:.0%} of the median)"
        )
    return np.where(scale == 0, floor, scale)
