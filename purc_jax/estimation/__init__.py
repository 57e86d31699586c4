"""Estimate link costs from routes, flows or counts, and validate them."""

from .counts import CountFit, TripFit, fit_trips
from .deviations import LinkCosts
from .features import IdentificationError
from .fit import Fit
from .inference import Ratio, Wald
from .losses import count_loss, fenchel_young_loss, flow_loss
from .newton import estimate
from .preparation import Preparation, prepare_routes
from .regression import regress
from .scores import Scores, Validation
from .shape import estimate_shape
from .validation import cross_validate, validate

__all__ = [
    "CountFit",
    "Fit",
    "IdentificationError",
    "LinkCosts",
    "Preparation",
    "Ratio",
    "Scores",
    "TripFit",
    "Validation",
    "Wald",
    "count_loss",
    "cross_validate",
    "estimate",
    "estimate_shape",
    "fenchel_young_loss",
    "fit_trips",
    "flow_loss",
    "prepare_routes",
    "regress",
    "validate",
]
