"""What each command does. A function's name and docstring are the command's name and help."""

import json
import signal
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from tqdm import tqdm

import purc_jax as purc

from ..errors import SolveError
from ..load.sparse_solve import distinct_pairs
from . import inputs
from .expression import evaluate

BUSIEST_LINKS = 10


def demo(options: Namespace) -> None:
    """Load a generated city with a few thousand travelers; needs no file."""
    net, trips = purc.examples.city(travelers=options.travelers)
    inputs.check_outputs(options, net)
    print(f"a generated city: {net.num_nodes:,} nodes, {net.num_links:,} links")
    print("(the first run after installing compiles the kernels, which takes about half a minute)")
    options.skip_unreachable = False
    _load_and_report(options, net, trips)


def info(options: Namespace) -> None:
    """Describe a network, and the links that will cause trouble."""
    print(purc.describe(inputs.read_network(options)))


def solve(options: Namespace) -> None:
    """Find one traveler's link flows."""
    net = inputs.read_network(options)
    od = net.od(*(inputs.node_id(net, text) for text in (options.origin, options.destination)))
    solution = purc.solve(net, *inputs.read_model(options, net), od)
    flow = np.asarray(solution.flow)
    print(
        f"value {solution.value:.8g}, residual {solution.residual:.1e}, "
        f"{np.count_nonzero(flow):,} of {net.num_links:,} links used"
    )
    _report_flows(options, net, flow, od)


def load(options: Namespace) -> None:
    """Sum the link flows of a trip table at fixed costs."""
    net = inputs.read_network(options)
    _load_and_report(options, net, inputs.read_trips(options, net))


def skim(options: Namespace) -> None:
    """Write the value and the expected attributes of each pair in a trip table."""
    net = inputs.read_network(options)
    purc.io.check_output(options.output, purc.io.SKIM_SUFFIXES)
    od, _ = distinct_pairs(inputs.read_trips(options, net).od)
    cost, h = inputs.read_model(options, net)
    attributes = _columns(options.attributes, net)
    pieces = _pieces(net, purc.Trips(od, np.ones(len(od))))
    parts = [jax.device_get(purc.skim(net, cost, h, piece.od, attributes)) for piece in pieces]
    skims = {name: np.concatenate([part[name] for part in parts])[: len(od)] for name in parts[0]}
    purc.write_skims(options.output, net, od, skims)
    unreachable = np.isinf(skims["value"]).sum()
    print(f"wrote {options.output}: {len(od):,} pairs, of which {unreachable:,} unreachable")


def assign(options: Namespace) -> None:
    """Find the congested equilibrium, with BPR delays added to the cost."""
    net = inputs.read_network(options)
    trips = inputs.read_trips(options, net)
    cost, h = inputs.read_model(options, net)
    link_cost = purc.BPR.from_network(net, fixed=cost - net.attributes["free_flow_time"])

    def show(step: int, residual: float) -> None:
        print(f"step {step:3d}   residual {residual:.2e}", flush=True)

    with _interruptible():
        result = purc.equilibrium(
            net,
            link_cost,
            h,
            trips,
            tol=options.tol,
            max_steps=options.max_steps,
            skip_unreachable=options.skip_unreachable,
            throw=False,
            progress=show,
        )
        flow, cost = np.asarray(result.flow), np.asarray(result.cost)
    if not result.converged:
        _total_flow(options, net, cost, h, trips)  # raises if a traveler is the cause
    _report_volumes(trips, float(result.unreachable_volume))
    with np.errstate(all="ignore"):
        ratio = flow / net.attributes["capacity"]
    _report_flows(options, net, flow, cost=cost, volume_over_capacity=ratio)
    if not result.converged:
        cause = "at the step limit" if result.steps >= options.max_steps else "for lack of progress"
        raise SolveError(
            f"stopped {cause} after {result.steps} steps, with the residual {result.residual:.2e} "
            f"above --tol {options.tol:g}; the flows are those of the last step"
        )


def estimate(options: Namespace) -> None:
    """Estimate a cost that is linear in link features, from observed routes."""
    net = inputs.read_network(options)
    if options.output:
        purc.io.check_output(options.output, [".json"])
    features, routes = _columns(options.features, net), inputs.read_routes(options, net)
    h = inputs.read_perturbation(options, net, None)

    def show(step: int, promised: float) -> None:
        print(f"step {step:3d}   distance to the least loss {promised / 2:.2e}", flush=True)

    fit = purc.estimate(
        net, features, h, routes, max_steps=options.max_steps, throw=False, progress=show
    )
    print(f"\n{fit}")
    if options.output:
        model = {"perturbation": options.perturbation, "scale": options.scale or "length"}
        with purc.io.atomic_write(options.output) as draft:
            draft.write_text(json.dumps(fit.to_dict() | model, indent=2) + "\n")
        print(f"wrote {options.output}")
    if options.plot:
        cost = np.stack(list(features.values()), axis=1) @ fit.params
        fitted = purc.load(net, cost, h, purc.Trips(routes.od, routes.weight))
        observed = routes.weight @ routes.matrix(net)
        purc.plot.save(
            purc.plot.difference_map(net, observed, fitted, label="fitted − observed"), options.plot
        )
        print(f"wrote {options.plot}")
    if not fit.converged:
        raise SolveError(f"stopped at the limit of {options.max_steps} steps; raise --max-steps")


def _columns(text: str, net: purc.Network) -> dict[str, np.ndarray]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise purc.InputError(f"'{repeated[0]}' is listed twice")
    return {name: evaluate(name, net) for name in names}


def _pieces(net: purc.Network, trips: purc.Trips) -> Iterator[purc.Trips]:
    """The table in pieces, with a progress bar. The last is padded, so one program serves."""
    size = max(min(len(trips), 2**24 // net.num_links), 1)
    with tqdm(total=len(trips), unit=" pairs", disable=None, leave=False) as bar:
        for start in range(0, max(len(trips), 1), size):
            piece = trips[start : start + size]
            yield jax.tree.map(lambda part: np.pad(part, (0, size - len(part))), piece)
            bar.update(len(piece))


def _total_flow(
    options: Namespace,
    net: purc.Network,
    cost: np.ndarray,
    h: purc.AbstractPerturbation,
    trips: purc.Trips,
) -> tuple[np.ndarray, float]:
    """The flow and the unreachable volume."""
    flow, statuses = np.zeros(net.num_links), []
    for piece in _pieces(net, trips):
        report = purc.load_report(net, cost, h, piece, skip_unreachable=True)
        flow += np.asarray(report.flow)
        statuses.append(np.asarray(report.status))
    stranded = trips[np.concatenate(statuses)[: len(trips)] == purc.Status.UNREACHABLE]
    if len(stranded) and not options.skip_unreachable:
        origin, destination = net.node_ids[[stranded.od.origin[0], stranded.od.destination[0]]]
        raise SolveError(
            f"{len(stranded):,} pairs with {stranded.volume.sum():,.10g} trips are unreachable, "
            f"the first from node {origin} to node {destination}; see purc info, or pass "
            "--skip-unreachable"
        )
    return flow, float(stranded.volume.sum())


def _load_and_report(options: Namespace, net: purc.Network, trips: purc.Trips) -> None:
    cost, h = inputs.read_model(options, net)
    start = time.perf_counter()
    flow, unreachable = _total_flow(options, net, cost, h, trips)
    print(f"solved {len(trips):,} pairs in {time.perf_counter() - start:.1f} s, compiling included")
    _report_volumes(trips, unreachable)
    _report_flows(options, net, flow)


def _report_volumes(trips: purc.Trips, unreachable: float) -> None:
    intrazonal = trips[trips.od.origin == trips.od.destination]
    print(f"loaded {trips.volume.sum() - intrazonal.volume.sum() - unreachable:,.2f} trips")
    if len(intrazonal):
        print(
            f"{intrazonal.volume.sum():,.2f} intrazonal trips in {len(intrazonal):,} pairs "
            "load nothing"
        )
    if unreachable:
        print(f"skipped {unreachable:,.2f} unreachable trips")


def _report_flows(
    options: Namespace,
    net: purc.Network,
    flow: np.ndarray,
    od: purc.OD | None = None,
    **more: np.ndarray,
) -> None:
    if options.flows_output:
        purc.write_flows(options.flows_output, net, flow, **more)
        print(f"wrote {options.flows_output}")
    else:
        print(f"the busiest links (-o FILE writes all):\n{'from':>12} {'to':>12} {'flow':>12}")
        for link in np.argsort(-flow, kind="stable")[: min(BUSIEST_LINKS, np.count_nonzero(flow))]:
            tail, head = net.node_ids[[net.tail[link], net.head[link]]]
            print(f"{tail:>12} {head:>12} {flow[link]:>12.6g}")
    if options.plot:
        purc.plot.save(purc.plot.flow_map(net, flow, od=od), options.plot)
        print(f"wrote {options.plot}")


@contextmanager
def _interruptible() -> Iterator[None]:
    """Python cannot interrupt a compiled program, so let Ctrl-C end the process."""
    before = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
