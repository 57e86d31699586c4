"""Reading networks and trip tables, and writing results."""

from .atomic import atomic_write, check_output
from .counts import read_counts
from .fits import fits_frame, fits_latex, read_fit, write_fit
from .links import LinkFlows
from .names import Field
from .notices import InputWarning
from .read import read_coordinates, read_flows, read_network, read_trips
from .routes import read_routes, write_routes
from .sources import TableOptions, read_table
from .table import Table
from .turns import TurnOptions
from .write import (
    FLOW_SUFFIXES,
    SKIM_SUFFIXES,
    TABLE_SUFFIXES,
    check_flows_output,
    flows_frame,
    skims_frame,
    turns_frame,
    write_flows,
    write_skims,
    write_table,
    write_turns,
)

__all__ = [
    "FLOW_SUFFIXES",
    "SKIM_SUFFIXES",
    "TABLE_SUFFIXES",
    "Field",
    "InputWarning",
    "LinkFlows",
    "Table",
    "TableOptions",
    "TurnOptions",
    "atomic_write",
    "check_flows_output",
    "check_output",
    "fits_frame",
    "fits_latex",
    "flows_frame",
    "read_coordinates",
    "read_counts",
    "read_fit",
    "read_flows",
    "read_network",
    "read_routes",
    "read_table",
    "read_trips",
    "skims_frame",
    "turns_frame",
    "write_fit",
    "write_flows",
    "write_routes",
    "write_skims",
    "write_table",
    "write_turns",
]
