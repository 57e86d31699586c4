"""Estimate link costs from routes, flows or counts."""

from .features import IdentificationError
from .fit import Fit
from .losses import count_loss, fenchel_young_loss, flow_loss
from .newton import estimate
from .regression import regress

__all__ = [
    "Fit",
    "IdentificationError",
    "count_loss",
    "estimate",
    "fenchel_young_loss",
    "flow_loss",
    "regress",
]
