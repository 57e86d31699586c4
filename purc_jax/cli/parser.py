"""The commands and their flags."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from importlib.metadata import version

COMMANDS = {
    "demo": "Load a generated city with a few thousand travelers; needs no file.",
    "info": "Describe a network, and the links that will cause trouble.",
    "solve": "Find one traveler's link flows.",
    "load": "Sum the link flows of a trip table at fixed costs.",
    "skim": "Write the value and the expected attributes of each pair in a trip table.",
    "assign": "Find the congested equilibrium, with BPR delays added to the cost.",
    "estimate": "Estimate a cost that is linear in link features, from observed routes.",
}
PERTURBATIONS = "entropy-like", "quadratic", "entropy", "piecewise-quadratic"

Flags = Callable[[ArgumentParser], None]


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="purc", description="Perturbed utility route choice.")
    parser.add_argument("--version", action="version", version=f"purc {version('purc-jax')}")
    choices = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str, *groups: Flags) -> ArgumentParser:
        own = choices.add_parser(name, help=COMMANDS[name], description=COMMANDS[name])
        own.set_defaults(command=name)
        for add_flags in groups:
            add_flags(own)
        return own

    demo = command("demo", _cost, _perturbation, _flow_output)
    demo.add_argument(
        "--travelers", type=_positive(int), default=3000, help="distinct pairs (3000)"
    )
    command("info", _network)

    solve = command("solve", _network, _cost, _perturbation, _flow_output)
    solve.add_argument("--origin", required=True, metavar="ID", help="a node id")
    solve.add_argument("--destination", required=True, metavar="ID", help="a node id")

    command("load", _network, _trips, _cost, _perturbation, _flow_output, _skip)

    skim = command("skim", _network, _trips, _cost, _perturbation)
    skim.add_argument("--attributes", default="", metavar="A,B", help="columns to sum along routes")
    skim.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=".csv, .tsv, .parquet or .omx"
    )

    assign = command("assign", _network, _trips, _cost, _perturbation, _flow_output, _skip)
    assign.add_argument(
        "--tol", type=_positive(float), default=1e-6, help="for the residual (1e-6)"
    )
    assign.add_argument("--max-steps", type=_positive(int), default=100, help="Newton steps (100)")

    estimate = command("estimate", _network, _perturbation)
    estimate.add_argument("routes", help="a table of observed routes")
    estimate.add_argument(
        "--features",
        required=True,
        metavar="A,B",
        help="columns or expressions, as in time,toll/income",
    )
    estimate.add_argument(
        "--routes-sheet", dest="data_sheet", metavar="NAME", help="in an xlsx file"
    )
    estimate.add_argument(
        "--max-steps", type=_positive(int), default=100, help="Newton steps (100)"
    )
    estimate.add_argument("-o", "--output", metavar="FILE", help="write the results as .json")
    estimate.add_argument("--plot", metavar="FILE", help="map the fitted less the observed flows")
    return parser


def _network(parser: ArgumentParser) -> None:
    parser.add_argument("network", help="a TNTP file, a link table or a GMNS folder")
    add = parser.add_argument_group("reading files").add_argument
    add("--through-zones", action="store_true", help="let routes cross zones")
    add("--nodes", metavar="FILE", help="node coordinates")
    add(
        "--column",
        type=_assignment,
        action="append",
        default=[],
        metavar="FIELD=NAME",
        help="name a column, as in from=A; repeatable",
    )
    add("--sheet", metavar="NAME", help="the network's sheet in an xlsx file")
    add("--encoding", help="a code page such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--length-unit", metavar="UNIT", help="overrule a GMNS folder's unit")
    add("--speed-unit", metavar="UNIT", help="overrule a GMNS folder's unit")


def _trips(parser: ArgumentParser) -> None:
    parser.add_argument("trips", help="a TNTP file, a long or square table, or an OMX file")
    add = parser.add_argument_group("reading trips").add_argument
    add("--matrix", metavar="NAME", help="in an OMX file")
    add("--lookup", metavar="NAME", help="in an OMX file")
    add("--trips-sheet", dest="data_sheet", metavar="NAME", help="in an xlsx file")


def _cost(parser: ArgumentParser) -> None:
    text = 'from link and trip columns, such as "free_flow_time + toll/vot" (free_flow_time)'
    parser.add_argument("--cost", default="free_flow_time", metavar="EXPR", help=text)


def _perturbation(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--perturbation", choices=PERTURBATIONS, default="entropy-like", help="(entropy-like)")
    add("--scale", metavar="EXPR", help="larger spreads flow wider (length, in the cost's units)")
    add("--threads", type=_positive(int), help="(all cores)")


def _flow_output(parser: ArgumentParser) -> None:
    text = "write link flows: .csv, .tsv, .parquet or .geojson"
    parser.add_argument("-o", "--output", dest="flows_output", metavar="FILE", help=text)
    parser.add_argument("--plot", metavar="FILE", help="draw a flow map: .png, .pdf or .svg")


def _skip(parser: ArgumentParser) -> None:
    text = "leave out trips that cannot be routed, and report their volume"
    parser.add_argument("--skip-unreachable", action="store_true", help=text)


def _positive(kind: type[int] | type[float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not kind(text) > 0:
            raise ArgumentTypeError(f"must be positive, not {text}")
        return kind(text)

    return number


def _assignment(text: str) -> tuple[str, str]:
    field, _, name = text.partition("=")
    if not name:
        raise ArgumentTypeError(f"must look like from=A, not '{text}'")
    return field, name
