"""The columns that readers look for, and the names that people give them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..errors import InputError


def name_key(name: str) -> str:
    """A column name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


class Field(NamedTuple):
    """A column that a reader looks for.

    Attributes:
        name: What messages and the `columns` option call it.
        aliases: Its other usual names, separated by spaces.
        fallbacks: Vaguer names, which count only where none of the above is present.
    """

    name: str
    aliases: str = ""
    fallbacks: str = ""

    def matches(self, header: Sequence[str], columns: Mapping[str, str]) -> list[str]:
        """The names in a header that could be this field. The user's `columns` overrule aliases."""
        if self.name in columns:
            if columns[self.name] in header:
                return [columns[self.name]]
            tiers = [[columns[self.name]]]
        else:
            tiers = [[self.name, *self.aliases.split()], self.fallbacks.split()]
            header = [name for name in header if name not in columns.values()]
        for tier in tiers:
            keys = set(map(name_key, tier))
            if found := [name for name in header if name_key(name) in keys]:
                return found
        return []


def check_choices(columns: Mapping[str, str] | None, fields: Sequence[Field]) -> None:
    """Refuse a `columns` option that names a field which the reader does not have."""
    known = [field.name for field in fields]
    for name in columns or {}:
        if name not in known:
            raise InputError(f"the columns option can name {', '.join(known)}; not '{name}'")


FROM = Field(
    "from",
    "from_node from_node_id from_node_no from_id init_node tail tail_node a_node node_a f_node "
    "start_node source_node u",
    "a i source start",
)
TO = Field(
    "to",
    "to_node to_node_id to_node_no to_id term_node head head_node b_node node_b t_node "
    "end_node target_node v",
    "b j target end",
)
LINK_ID = Field("link_id", "edge_id", "link id")
DIRECTED = Field("directed")
STANDARD_ATTRIBUTES = (
    Field("length", "", "distance dist len"),
    Field("free_flow_time", "", "fftt fft ff_time t0 travel_time time"),
    Field("capacity", "", "cap"),
    Field("toll"),
    Field("b"),
    Field("power"),
)

NODE = Field("node", "node_id node_no osmid", "id n no")
X = Field("x", "x_coord", "lon lng long longitude easting")
Y = Field("y", "y_coord", "lat latitude northing")

ORIGIN = Field(
    "origin",
    "orig origin_id o_zone o_zone_id origin_zone from_zone from_zone_id orig_taz o_taz from_taz "
    "o_node_id origin_node",
    "o from from_node from_node_id i source",
)
DESTINATION = Field(
    "destination",
    "dest destination_id d_zone d_zone_id destination_zone to_zone to_zone_id dest_taz d_taz "
    "to_taz d_node_id destination_node",
    "d to to_node to_node_id j target",
)
VOLUME = Field("volume", "trips demand flow", "total count vol value")

FLOW = Field("flow", "", "volume")
COST = Field("cost")

TRIP = Field("trip", "trip_id route route_id", "id")
STEP_NODE = Field("node", "node_id")
NODES = Field("nodes", "node_ids node_sequence")
STEP_LINK_ID = Field("link_id", "edge_id")
LINK_INDEX = Field("link_index")
ORDER = Field("order", "seq sequence step")
WEIGHT = Field("weight", "sampling_weight")
PERSON = Field("person", "person_id")
TRAVELER_TYPE = Field("traveler_type")
STEPS = (LINK_INDEX, STEP_LINK_ID, STEP_NODE, NODES)
ROUTE_FIELDS = (TRIP, *STEPS, ORDER, WEIGHT, PERSON, TRAVELER_TYPE)
