"""Arithmetic on link columns, as `--cost` takes it. The text is parsed and never executed."""

import ast
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..network import Network

_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_GRAMMAR = "use columns, numbers, + - * / **, comparisons and parentheses"


def evaluate(text: str, net: Network) -> np.ndarray:
    """One value a link. A comparison is 0 or 1, and a column with an odd name goes in quotes."""

    def value(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(id=name) | ast.Constant(value=str(name)):
                return net.attributes[name]
            case ast.Constant(value=int(number) | float(number)):
                return np.asarray(float(number))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return _OPERATORS[type(op)](value(left), value(right)) * 1.0
        raise InputError(f"cannot evaluate '{ast.unparse(node)}' in '{text}': {_GRAMMAR}")

    text = text.strip()
    try:
        with np.errstate(all="ignore"):
            is_column = text in net.attributes
            values = net.attributes[text] if is_column else value(ast.parse(text, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise InputError(f"cannot read the expression '{text[:80]}': {_GRAMMAR}") from None
    values = np.broadcast_to(values, net.num_links)
    if len(bad := np.flatnonzero(~(values > -np.inf))):
        found = "NaN" if np.isnan(values[bad[0]]) else "-inf"
        raise InputError(f"'{text}' is {found} on {net.graph.describe_link(bad[0])}")
    return values
