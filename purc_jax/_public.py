"""Every name of `purc_jax`."""

import purc_jax.examples as examples
import purc_jax.io as io
import purc_jax.plot as plot

from .demand import OD, Interaction, LinearCost, Routes, Trips
from .equilibrium import BPR, Equilibrium, TravelerClass, equilibrium
from .errors import FallbackWarning, InputError, MissingExtraError, PurcError, SolveError, Status
from .estimation import (
    Fit,
    IdentificationError,
    count_loss,
    estimate,
    fenchel_young_loss,
    flow_loss,
    regress,
)
from .io import (
    flows_frame,
    read_coordinates,
    read_flows,
    read_network,
    read_routes,
    read_trips,
    skims_frame,
    turns_frame,
    write_flows,
    write_routes,
    write_skims,
    write_turns,
)
from .io.diagnostics import describe
from .kernels.threads import get_num_threads, set_num_threads
from .load import LoadReport, load, load_report, sample_routes, skim
from .network import Network
from .perturbations import (
    AbstractPerturbation,
    AbstractScaledPerturbation,
    Entropy,
    EntropyLike,
    Mixed,
    PiecewiseQuadratic,
    Power,
    Quadratic,
    check_perturbation,
)
from .sensitivity import (
    Circuit,
    LipschitzBounds,
    Prediction,
    Regularity,
    Sensitivity,
    circuit,
    lipschitz_bounds,
    sensitivity,
)
from .solve import dual_objective, solve
from .solvers import AbstractSolver, ActiveSet, Auto, InteriorPoint, Newton, Optax
from .solvers.solution import Solution

__all__ = [
    "BPR",
    "OD",
    "AbstractPerturbation",
    "AbstractScaledPerturbation",
    "AbstractSolver",
    "ActiveSet",
    "Auto",
    "Circuit",
    "Entropy",
    "EntropyLike",
    "Equilibrium",
    "FallbackWarning",
    "Fit",
    "IdentificationError",
    "InputError",
    "Interaction",
    "InteriorPoint",
    "LinearCost",
    "LipschitzBounds",
    "LoadReport",
    "MissingExtraError",
    "Mixed",
    "Network",
    "Newton",
    "Optax",
    "PiecewiseQuadratic",
    "Power",
    "Prediction",
    "PurcError",
    "Quadratic",
    "Regularity",
    "Routes",
    "Sensitivity",
    "Solution",
    "SolveError",
    "Status",
    "TravelerClass",
    "Trips",
    "check_perturbation",
    "circuit",
    "count_loss",
    "describe",
    "dual_objective",
    "equilibrium",
    "estimate",
    "examples",
    "fenchel_young_loss",
    "flow_loss",
    "flows_frame",
    "get_num_threads",
    "io",
    "lipschitz_bounds",
    "load",
    "load_report",
    "plot",
    "read_coordinates",
    "read_flows",
    "read_network",
    "read_routes",
    "read_trips",
    "regress",
    "sample_routes",
    "sensitivity",
    "set_num_threads",
    "skim",
    "skims_frame",
    "solve",
    "turns_frame",
    "write_flows",
    "write_routes",
    "write_skims",
    "write_turns",
]
