"""A road network: its topology, the user's node ids, and the columns of its link table."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike as NumpyLike

from ..errors import InputError
from .graph import Graph, Static, frozen
from .lines import Lines

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Bool, Float, Int

    from ..demand import OD

Column = TypeVar("Column")
Id = int | str
Ids = NumpyLike | Iterable[Id]


class UnknownColumnError(InputError, KeyError):
    """A link attribute is missing or unusable."""

    __str__ = Exception.__str__


class Columns(Mapping[str, Column]):
    """Numeric columns by name.

    `unusable` maps the name of a column with a blank or bad cell to the message that using it
    raises, so such a cell matters only to those who need the column.
    """

    _MISSING: ClassVar[str]
    _columns: dict[str, Column]
    unusable: dict[str, str]

    def __getitem__(self, name: str) -> Column:
        if name in self._columns:
            return self._columns[name]
        missing = self._MISSING.format(name=name, known=", ".join(self._columns) or "none")
        raise UnknownColumnError(self.unusable.get(name, missing))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def is_given(self, name: str) -> bool:
        """Whether there is such a column, usable or not."""
        return name in self._columns or name in self.unusable


class Attributes(Columns[np.ndarray]):
    """The numeric link columns, as read-only float64 arrays."""

    _MISSING = "the network has no column '{name}'; its numeric columns are: {known}"

    def __init__(
        self, columns: Mapping[str, ArrayLike], unusable: Mapping[str, str] | None = None
    ) -> None:
        self._columns = {name: frozen(values, np.float64) for name, values in columns.items()}
        self.unusable = dict(unusable or {})

    def __repr__(self) -> str:
        return f"Attributes({', '.join(self._columns)})"


class Network(Static):
    """A directed network. It is immutable, and static under `jit`.

    Make one with `Network.from_links` or `read_network`.

    Attributes:
        node_ids: The user's id of each node. A node's index here is its *position*.
        tail, head: The node positions of each link, in input order.
        attributes: Numeric link columns by name.
        labels: Text link columns by name, such as `link_id`.
        coordinates: `(x, y)` of each node, NaN where unknown, or None.
        zones: Node position by zone id; trip tables are read against it.
        no_through: Marks the nodes that a route may start or end at but not cross.
        spread_zones: The node positions of each zone that has several; its trips spread over them.
        geometry: The course of each link as `Lines`, or None if links are straight; see `lines`.
        crs: The projection of the coordinates, such as "EPSG:4326", or None if it is unknown.
    """

    # Pickles of the first release have none of these.
    spread_zones: Mapping[Id, tuple[int, ...]] = MappingProxyType({})
    geometry: Lines | None = None
    crs: str | None = None

    def __init__(
        self,
        node_ids: Ids,
        tail: Int[ArrayLike, " links"],
        head: Int[ArrayLike, " links"],
        attributes: Mapping[str, ArrayLike] | None = None,
        *,
        labels: Mapping[str, NumpyLike] | None = None,
        coordinates: Float[ArrayLike, "nodes 2"] | None = None,
        zones: Mapping[Id, int] | None = None,
        no_through: Bool[ArrayLike, " nodes"] | None = None,
        spread_zones: Mapping[Id, Iterable[int]] | None = None,
        geometry: Lines | None = None,
        crs: str | None = None,
    ) -> None:
        node_ids = id_array(node_ids)
        if no_through is None:
            no_through = np.zeros(len(node_ids), bool)
        self.graph = Graph(node_ids, np.asarray(tail), np.asarray(head), np.asarray(no_through))
        self.node_ids, self.no_through = self.graph.node_ids, self.graph.no_through
        self.tail, self.head = self.graph.tail, self.graph.head
        self.num_nodes, self.num_links = self.graph.num_nodes, self.graph.num_links
        self.attributes = (
            attributes if isinstance(attributes, Attributes) else Attributes(attributes or {})
        )
        self.labels = {name: frozen(values) for name, values in (labels or {}).items()}
        self.coordinates = None if coordinates is None else frozen(coordinates, np.float64)
        self.zones = dict(zones or {})
        self.spread_zones = {zone: tuple(own) for zone, own in (spread_zones or {}).items()}
        self.geometry, self.crs = geometry, crs
        self._check()

    def _check(self) -> None:
        if self.num_links == 0:
            raise InputError("a network needs at least one link")
        per_link = {"head": self.head, **self.attributes, **self.labels}
        shapes: list[tuple[str, np.ndarray, tuple[int, ...]]]
        shapes = [(name, values, (self.num_links,)) for name, values in per_link.items()]
        shapes.append(("no_through", self.no_through, (self.num_nodes,)))
        if self.coordinates is not None:
            shapes.append(("coordinates", self.coordinates, (self.num_nodes, 2)))
        if self.geometry is not None:
            shapes.append(("geometry", self.geometry.sizes, (self.num_links,)))
        for name, values, shape in shapes:
            if values.shape != shape:
                raise InputError(f"'{name}' has shape {values.shape}, but needs {shape}")
        ends = np.concatenate([self.tail, self.head])
        if ends.min() < 0 or ends.max() >= self.num_nodes:
            raise InputError(f"tail and head must be node positions below {self.num_nodes}")
        if len(self._position) < self.num_nodes:
            ids = self.node_ids.tolist()
            repeated = next(node for at, node in enumerate(ids) if self._position[node] != at)
            raise InputError(f"node id {repeated!r} is given twice")

    @classmethod
    def from_links(cls, tail_ids: Ids, head_ids: Ids, **attributes: NumpyLike) -> "Network":
        """Build a network from the node ids (ints or strings) at the ends of each link.

        Keywords become `attributes`, or `labels` if they hold text; a scalar applies to every
        link. Nodes are ordered by id.
        """
        tails, heads = id_array(tail_ids), id_array(head_ids)
        if tails.ndim != 1 or tails.shape != heads.shape:
            raise InputError(
                f"tail_ids and head_ids need one id a link, but have shapes {tails.shape} "
                f"and {heads.shape}"
            )
        ends = tails.tolist() + heads.tolist()
        ids = sorted(set(ends), key=lambda node: (isinstance(node, str), node))
        position = {node: index for index, node in enumerate(ids)}
        tail, head = np.array([position[node] for node in ends], np.int32).reshape(2, -1)
        numbers: dict[str, np.ndarray] = {}
        labels: dict[str, np.ndarray] = {}
        for name, values in attributes.items():
            column = np.asarray(values)
            column = np.full(len(tail), column) if column.ndim == 0 else column
            (numbers if column.dtype.kind in "biuf" else labels)[name] = column
        return cls(ids, tail, head, numbers, labels=labels)

    def replace(self, **changes: object) -> "Network":
        """A copy with some of the constructor's arguments changed, such as `coordinates`.

        New ends or coordinates drop the `geometry`, and new coordinates the `crs`, unless given.
        """
        if changes.keys() & {"tail", "head", "coordinates"}:
            changes.setdefault("geometry", None)
        if "coordinates" in changes:
            changes.setdefault("crs", None)
        names = inspect.signature(Network).parameters
        return Network(**{name: getattr(self, name) for name in names} | changes)  # type: ignore[arg-type]

    def lines(self) -> Lines | None:
        """The course of each link: its `geometry`, or else straight; None without coordinates."""
        if self.geometry is not None or self.coordinates is None:
            return self.geometry
        return Lines.straight(self.coordinates[np.stack([self.tail, self.head], axis=1)])

    @cached_property
    def _position(self) -> dict[Id, int]:
        return {node: index for index, node in enumerate(self.node_ids.tolist())}

    def positions(self, ids: Ids) -> Int[np.ndarray, "..."]:
        """The positions of node ids, in the same shape."""
        if (jax := sys.modules.get("jax")) and isinstance(ids, jax.core.Tracer):
            raise InputError(
                "node ids cannot be traced: call net.od(...) outside jit and vmap, "
                "and pass the result in"
            )
        ids = id_array(ids)
        try:
            found = [self._position[node] for node in ids.ravel().tolist()]
        except KeyError as error:
            examples = ", ".join(map(repr, self.node_ids[:3].tolist()))
            raise InputError(
                f"node {error.args[0]!r} is not in the network, whose ids look like {examples}"
            ) from None
        return np.array(found, np.int32).reshape(ids.shape)

    def od(self, origin: Ids, destination: Ids) -> OD:
        """The trip between two node ids. Arrays of ids broadcast, and give a batch."""
        from ..demand import OD

        ends = self.positions(origin), self.positions(destination)
        try:
            return OD(*map(np.array, np.broadcast_arrays(*ends)))
        except ValueError:
            raise InputError(
                f"origins of shape {ends[0].shape} do not match destinations of shape "
                f"{ends[1].shape}"
            ) from None

    def __repr__(self) -> str:
        columns = ", ".join(self.attributes)
        return f"Network({self.num_nodes} nodes, {self.num_links} links, attributes: {columns})"


def id_array(ids: Ids) -> np.ndarray:
    """Node ids as an array that loses nothing: int64, strings, or objects where they mix."""
    if getattr(getattr(ids, "dtype", None), "kind", None) in ("i", "U"):
        array = np.asarray(ids)
        return array.astype(np.int64) if array.dtype.kind == "i" else array
    boxed = np.asarray(ids, dtype=object)
    plain = [_plain_id(node) for node in boxed.ravel().tolist()]
    if all(isinstance(node, int) and abs(node) < 2**63 for node in plain):
        return np.array(plain, np.int64).reshape(boxed.shape)
    all_text = all(isinstance(node, str) for node in plain)
    return np.array(plain, str if all_text else object).reshape(boxed.shape)


def _plain_id(node: object) -> Id:
    node = np.asarray(node).item() if getattr(node, "shape", None) == () else node
    if isinstance(node, int | str):
        return node
    if isinstance(node, float) and node.is_integer() and abs(node) <= 2**53:
        return int(node)
    raise InputError(f"a node id must be an integer or a string, not {node!r}")
