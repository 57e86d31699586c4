"""Perturbed utility route choice in JAX."""

from .demand import OD, Trips
from .errors import InputError, PurcError, SolveError
from .network import Network

__all__ = ["OD", "InputError", "Network", "PurcError", "SolveError", "Trips"]
