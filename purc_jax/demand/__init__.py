"""Who travels, and what they pay: pairs, trip tables, routes and costs."""

from ..network.graph import register_with_jax
from .routes import BrokenRouteError, Routes
from .trips import OD, Demand, Trips

__all__ = ["OD", "BrokenRouteError", "Demand", "Routes", "Trips"]

register_with_jax()
