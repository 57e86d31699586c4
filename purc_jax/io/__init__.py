"""Reading networks and trip tables, and writing results."""

from .fields import Field
from .links import LinkFlows
from .notices import InputWarning
from .read import read_coordinates, read_flows, read_network, read_trips
from .sources import TableOptions, read_table
from .table import Table

__all__ = [
    "Field",
    "InputWarning",
    "LinkFlows",
    "Table",
    "TableOptions",
    "read_coordinates",
    "read_flows",
    "read_network",
    "read_table",
    "read_trips",
]
