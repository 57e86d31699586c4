"""Perturbed utility route choice in JAX."""

from .demand import OD, Trips
from .dual import dual_objective
from .errors import InputError, PurcError, SolveError
from .io import read_network, read_trips
from .kernels.threads import get_num_threads, set_num_threads
from .network import Network
from .perturbations import *
from .solution import Solution
from .solve import solve
from .solvers import *
from .status import Status
