"""The road network: its graph, and the columns of its link table."""

from .graph import Graph
from .lines import Lines
from .network import Attributes, Id, Network, UnknownColumnError, id_array

__all__ = ["Attributes", "Graph", "Id", "Lines", "Network", "UnknownColumnError", "id_array"]
