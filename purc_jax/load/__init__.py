"""Many travelers: total flows, skims and sampled routes, all from one store of sparse flows."""

from .sampling import sample_routes
from .selection import Selection, select_link
from .tables import LoadReport, load, load_report, skim

__all__ = ["LoadReport", "Selection", "load", "load_report", "sample_routes", "select_link", "skim"]
