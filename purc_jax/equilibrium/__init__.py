"""Congested equilibrium: link costs that rise with the flow which they cause."""

from .assign import Equilibrium, TravelerClass, equilibrium
from .link_costs import BPR

__all__ = ["BPR", "Equilibrium", "TravelerClass", "equilibrium"]
