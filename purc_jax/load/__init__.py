"""Many travelers: total flows, skims and sampled routes, all from one store of sparse flows."""

from .sampling import sample_routes
from .tables import LoadReport, load, load_report, skim

__all__ = ["LoadReport", "load", "load_report", "sample_routes", "skim"]
