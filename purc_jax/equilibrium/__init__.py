"""Congested equilibrium: link costs that rise with the flow which they cause."""

from .assign import Equilibrium, TravelerClass, equilibrium
from .link_costs import BPR
from .monitor import Monitor

__all__ = ["BPR", "Equilibrium", "Monitor", "TravelerClass", "equilibrium"]
