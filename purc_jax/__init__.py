"""Perturbed utility route choice in JAX."""

from . import examples, io, plot
from .circuit import Circuit, circuit
from .demand import OD, Trips
from .diagnostics import describe
from .dual import dual_objective
from .equilibrium import BPR, Equilibrium, TravelerClass, equilibrium
from .errors import InputError, MissingExtraError, PurcError, SolveError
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
    write_flows,
    write_routes,
    write_skims,
)
from .kernels.threads import get_num_threads, set_num_threads
from .load import LoadReport, load, load_report, skim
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
from .regularity import Regularity
from .routes import Routes
from .sampling import sample_routes
from .sensitivity import LipschitzBounds, Prediction, Sensitivity, lipschitz_bounds, sensitivity
from .solution import Solution
from .solve import solve
from .solvers import AbstractSolver, ActiveSet, Auto, InteriorPoint, Newton, Optax
from .status import Status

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
    "Fit",
    "IdentificationError",
    "InputError",
    "InteriorPoint",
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
    "write_flows",
    "write_routes",
    "write_skims",
]
