"""Arithmetic on columns, as `--cost` takes it. The text is parsed and never executed.

With travelers' attributes in it, a value is kept as a sum of products: a link's part times a
traveler's. That is what a `LinearCost` holds.
"""

import ast
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..demand import OD, LinearCost
from ..demand.attributes import TravelerAttributes
from ..errors import InputError
from ..network import Network

_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_GRAMMAR = "use columns, numbers, + - * / **, comparisons and parentheses"
_ONE = np.ones(())
MOST_PRODUCTS = 100  # each costs every traveler a pass over the links


class Product(NamedTuple):
    """Each part has no axis if it is the same for all, and then the number goes in `link`."""

    link: np.ndarray
    traveler: np.ndarray = _ONE


class Scope:
    """The columns that expressions can name. `used` collects the travelers' that they did."""

    def __init__(
        self, net: Network, od: OD | None = None, attributes: TravelerAttributes | None = None
    ) -> None:
        self.net, self._od = net, od
        self._attributes = TravelerAttributes() if attributes is None else attributes
        self.used: dict[str, np.ndarray] = {}

    def per_link(self, text: str) -> np.ndarray:
        """One value a link, for what cannot differ from traveler to traveler."""
        if isinstance(values := self.cost(text), LinearCost):
            raise InputError(f"'{text}' differs by traveler, which only --cost and --features may")
        return values

    def cost(self, text: str, instead: Mapping[str, np.ndarray] = {}) -> np.ndarray | LinearCost:
        """A comparison is 0 or 1, and an odd name goes in quotes. `instead` overrules columns."""
        text, links = text.strip(), self.net.num_links
        try:
            is_column = text in self.net.attributes or text in self._attributes
            node = ast.Constant(text) if is_column else ast.parse(text, mode="eval").body
            with np.errstate(all="ignore"):
                products = self._value(node, text, instead)
                common = sum(link for link, traveler in products if not traveler.ndim)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise InputError(f"cannot read the expression '{text[:80]}': {_GRAMMAR}") from None
        common = np.broadcast_to(np.asarray(common, float), links)
        own = [
            (np.broadcast_to(link, links), traveler) for link, traveler in products if traveler.ndim
        ]
        _refuse(text, common, common > -np.inf, self._name_link)
        for link, traveler in own:
            _refuse(text, link, np.isfinite(link), self._name_link)
            _refuse(text, traveler, np.isfinite(traveler), self.name_trip)
        if not own:
            return common
        features, coefficients = (np.stack(parts, axis=1) for parts in zip(*own, strict=True))
        return LinearCost(features, coefficients, common)

    def _value(self, node: ast.expr, text: str, instead: Mapping[str, np.ndarray]) -> list[Product]:
        match node:
            case ast.Name(id=name) | ast.Constant(value=str(name)):
                return [Product(instead[name]) if name in instead else self._column(name)]
            case ast.Attribute(value=ast.Name(id="trip"), attr=name):
                return [self._attribute(name)]
            case ast.Constant(value=int(number) | float(number)):
                return [Product(np.asarray(float(number)))]
            case ast.UnaryOp(ast.UAdd() | ast.USub() as op, operand):
                sign = Product(-_ONE if isinstance(op, ast.USub) else _ONE)
                return _apply(ast.Mult, [sign], self._value(operand, text, instead))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                sides = (self._value(side, text, instead) for side in (left, right))
                if 0 < len(products := _apply(type(op), *sides)) <= MOST_PRODUCTS:
                    return products
                raise InputError(
                    f"cannot evaluate '{ast.unparse(node)}' in '{text}': it must be a sum of at "
                    f"most {MOST_PRODUCTS} products, each of a link's value and a traveler's"
                )
        raise InputError(f"cannot evaluate '{ast.unparse(node)}' in '{text}': {_GRAMMAR}")

    def _column(self, name: str) -> Product:
        of_links, of_travelers = (
            name in own or name in own.unusable for own in (self.net.attributes, self._attributes)
        )
        if of_links and name in self._attributes:
            warnings.warn(
                f"'{name}' is the network's column; the travelers' is trip.{name}", stacklevel=1
            )
        if of_travelers and not of_links:
            return self._attribute(name)
        if not of_links and self._od is not None:
            links, travelers = (
                ", ".join(own) or "none" for own in (self.net.attributes, self._attributes)
            )
            raise InputError(
                f"there is no column '{name}'; the network's numeric columns are: {links}; the "
                f"travelers' are: {travelers}"
            )
        return Product(self.net.attributes[name])

    def _attribute(self, name: str) -> Product:
        self.used[name] = np.asarray(self._attributes[name], float)
        return Product(_ONE, self.used[name])

    def _name_link(self, link: int) -> str:
        return f"on {self.net.graph.describe_link(link)}"

    def name_trip(self, trip: int) -> str:
        assert self._od is not None
        origin, destination = self.net.node_ids[[self._od.origin[trip], self._od.destination[trip]]]
        known = ", ".join(f"{name} = {values[trip]:g}" for name, values in self.used.items())
        return f"for trip {trip}, from node {origin} to node {destination}, with {known}"


def _apply(operator: type, left: list[Product], right: list[Product]) -> list[Product]:
    """The result as a sum of products, or nothing if it cannot be written so."""
    function, (first, *more_left), (second, *more_right) = _OPERATORS[operator], left, right
    if not more_left and not more_right:
        if not first.traveler.ndim and not second.traveler.ndim:
            return [Product(function(first.link, second.link) * _ONE)]
        if not first.link.ndim and not second.link.ndim:
            return [Product(_ONE, function(np.multiply(*first), np.multiply(*second)) * _ONE)]
        if operator is ast.Pow and not second.link.ndim and not second.traveler.ndim:
            return [Product(*(part**second.link for part in first))]
    if operator in (ast.Add, ast.Sub):
        return left + [Product(function(0, link), traveler) for link, traveler in right]
    if operator is ast.Mult or (operator is ast.Div and not more_right):
        return [Product(*map(function, one, other)) for one in left for other in right]
    return []


def _refuse(text: str, values: np.ndarray, good: np.ndarray, place: Callable[[int], str]) -> None:
    if len(bad := np.flatnonzero(~good)):
        found = "NaN" if np.isnan(values[bad[0]]) else values[bad[0]]
        raise InputError(f"'{text}' is {found} {place(int(bad[0]))}")
