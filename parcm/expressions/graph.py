"""Scalar formulas as graphs that share their common parts, with derivatives by a symbol and along an axis.

A formula is a float or a Node. Sums are kept flat, so that the terms which are linear in a symbol can be read off.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from parcm.expressions.taylor import Index, erf


class Symbol(NamedTuple):
    name: str
    part: int = 0  # a component, or an axis
    partial: Index = ()  # for a field, which of its partial derivatives

    @property
    def order(self) -> int:
        return sum(self.partial)


POSITION = "x"
_MULTIPLIED_POWERS = 16  # whole powers up to this are multiplied out
_serials = count()


class Node:
    """Equal formulas are one object. Make them with `leaf`, `call` and the operators."""

    def __init__(self, operation: str, operands: tuple[Formula, ...], detail: Any) -> None:
        # A leaf's detail is its Symbol, and a sum's the weights of its operands.
        self.operation, self.operands, self.detail = operation, operands, detail
        self.symbols: frozenset[Symbol] = frozenset([detail] * (operation == "leaf")).union(*map(symbols, operands))
        self.serial = next(_serials)
        self.derivatives: dict[Symbol | int, Formula] = {}

    def __add__(self, other: Formula) -> Formula:
        return total([self, other])

    def __mul__(self, other: Formula) -> Formula:
        if not isinstance(other, Node):
            return combination({term: weight * other for term, weight in terms(self).items()})
        (first, a), (second, b) = _factored(self), _factored(other)
        return _node("multiply", tuple(sorted((first, second), key=_serial))) * (a * b)

    def __neg__(self) -> Formula:
        return self * -1.0

    def __sub__(self, other: Formula) -> Formula:
        return self + -other

    def __rsub__(self, other: Formula) -> Formula:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


Formula: TypeAlias = Node | float
_nodes: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def _node(operation: str, operands: tuple[Formula, ...], detail: Any = None) -> Node:
    # Keys hold no nodes, which their derivatives would keep alive through the table.
    key = operation, tuple((x.serial,) if isinstance(x, Node) else x for x in operands), detail
    return _nodes.get(key) or _nodes.setdefault(key, Node(operation, operands, detail))


def _serial(formula: Formula) -> int:
    return formula.serial if isinstance(formula, Node) else -1


def _factored(node: Node) -> tuple[Formula, float]:
    return (node.operands[0], node.detail[0]) if node.operation == "sum" and len(node.operands) == 1 else (node, 1.0)


def leaf(symbol: Symbol) -> Node:
    return _node("leaf", (), symbol)


def symbols(formula: Formula) -> frozenset[Symbol]:
    return formula.symbols if isinstance(formula, Node) else frozenset()


def named(formulas: Iterable[Formula], *names: str) -> list[Symbol]:
    """The symbols with one of these names, in an order that all ranks share."""
    return sorted({symbol for formula in formulas for symbol in symbols(formula) if symbol.name in names})


def terms(formula: Formula) -> dict[Formula, float]:
    """The weight of each summand, where the summand 1.0 stands for the constant."""
    if not isinstance(formula, Node):
        return {1.0: float(formula)}
    return dict(zip(formula.operands, formula.detail, strict=True)) if formula.operation == "sum" else {formula: 1.0}


def combination(weights: Mapping[Formula, float]) -> Formula:
    """The inverse of `terms`."""
    kept = sorted((term for term, weight in weights.items() if weight != 0), key=_serial)
    if kept in ([], [1.0]):
        return float(weights.get(1.0, 0.0))
    if len(kept) == 1 and weights[kept[0]] == 1:
        return kept[0]
    return _node("sum", tuple(kept), tuple(float(weights[term]) for term in kept))


def total(formulas: Iterable[Formula]) -> Formula:
    weights: dict[Formula, float] = {}
    for formula in formulas:
        for term, weight in terms(formula).items():
            weights[term] = weights.get(term, 0.0) + weight
    return combination(weights)


def power(base: Formula, exponent: Formula) -> Formula:
    if isinstance(exponent, Node) or exponent not in range(_MULTIPLIED_POWERS + 1):
        return call("power", base, exponent)
    if exponent < 2:
        return base if exponent else 1.0
    half = power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)


def call(operation: str, *operands: Formula) -> Formula:
    """One of numpy's functions, by its name."""
    if operation == "where" and (not isinstance(operands[0], Node) or operands[1] == operands[2]):
        return operands[1] if operands[0] else operands[2]
    if any(isinstance(operand, Node) for operand in operands):
        return _node(operation, operands)
    with np.errstate(all="ignore"):
        return float(_function(operation)(*map(np.float64, operands)))


def _function(operation: str) -> Any:
    return {"erf": erf, "power": _raised}.get(operation) or getattr(np, operation)


def _raised(base: Any, exponent: Any) -> Any:
    """By the operator, which is quick for roots, but never by Python's, which raises or turns complex."""
    return (np.float64(base) if isinstance(base, int | float) else base) ** exponent


# The derivative by each operand. Comparisons and other steps have none.
_SLOPES: dict[str, list[Callable[..., Formula]]] = {
    "multiply": [lambda a, b: b, lambda a, b: a],
    "power": [lambda a, b: b * power(a, b - 1.0), lambda a, b: power(a, b) * call("log", a)],
    "absolute": [lambda a: call("sign", a)],
    "exp": [lambda a: call("exp", a)],
    "log": [lambda a: power(a, -1.0)],
    "sin": [lambda a: call("cos", a)],
    "cos": [lambda a: -call("sin", a)],
    "tan": [lambda a: 1.0 + power(call("tan", a), 2.0)],
    "sinh": [lambda a: call("cosh", a)],
    "cosh": [lambda a: call("sinh", a)],
    "tanh": [lambda a: 1.0 - power(call("tanh", a), 2.0)],
    "arcsin": [lambda a: power(1.0 - a * a, -0.5)],
    "arccos": [lambda a: -power(1.0 - a * a, -0.5)],
    "arctan": [lambda a: power(1.0 + a * a, -1.0)],
    "arctan2": [lambda y, x: x * power(x * x + y * y, -1.0), lambda y, x: -y * power(x * x + y * y, -1.0)],
    "erf": [lambda a: 2 / math.sqrt(math.pi) * call("exp", -a * a)],
}


def derivative(formula: Formula, by: Symbol | int) -> Formula:
    """By one symbol; or along an axis, where the position varies and so do the fields."""
    if not isinstance(formula, Node) or (isinstance(by, Symbol) and by not in formula.symbols):
        return 0.0
    if by not in formula.derivatives:
        formula.derivatives[by] = _derived(formula, by)
    return formula.derivatives[by]


def _derived(node: Node, by: Symbol | int) -> Formula:
    if node.operation == "leaf":
        symbol = node.detail
        if isinstance(by, Symbol) or not symbol.partial:
            return float(isinstance(by, Symbol) or symbol == Symbol(POSITION, by))
        return leaf(symbol._replace(partial=tuple(n + (axis == by) for axis, n in enumerate(symbol.partial))))
    if node.operation == "where":
        return call("where", node.operands[0], *(derivative(x, by) for x in node.operands[1:]))
    if node.operation == "sum":
        return total(derivative(term, by) * weight for term, weight in terms(node).items())
    changes = zip(_SLOPES.get(node.operation, []), (derivative(x, by) for x in node.operands), strict=False)
    return total(slope(*node.operands) * change for slope, change in changes if change != 0)


def _in_order(formulas: Iterable[Formula]) -> list[Node]:
    """All their nodes, each after its operands."""
    found, waiting = set(), [formula for formula in formulas if isinstance(formula, Node)]
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += [operand for operand in node.operands if isinstance(operand, Node)]
    return sorted(found, key=_serial)


def degree(formula: Formula, of_symbol: Callable[[Symbol], float]) -> float:
    """As a polynomial in the position; infinite if it is none."""
    found: dict[Formula, float] = {}
    for node in _in_order([formula]):
        parts = [found.get(operand, 0) for operand in node.operands]
        if node.operation == "leaf":
            found[node] = of_symbol(node.detail)
        elif node.operation in ("sum", "multiply"):
            found[node] = max(parts) if node.operation == "sum" else sum(parts)
        else:
            found[node] = math.inf if any(parts) else 0
    return found.get(formula, 0)


class Evaluator:
    """Computes some formulas together, and lets go of each array after its last use."""

    def __init__(self, formulas: Mapping[Any, Formula]) -> None:
        self._formulas, self._nodes = formulas, _in_order(formulas.values())
        last = {operand: node for node in self._nodes for operand in node.operands if isinstance(operand, Node)}
        self._spent: dict[Node, list[Node]] = {node: [] for node in self._nodes}
        for operand in last.keys() - set(formulas.values()):
            self._spent[last[operand]].append(operand)

    def __call__(self, value_of: Callable[[Symbol], Any]) -> dict[Any, Any]:
        """Numbers or arrays, by the formulas' keys. They may be infinite or NaN."""
        values: dict[Formula, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                operands = [values.get(operand, operand) for operand in node.operands]
                if node.operation == "leaf":
                    values[node] = value_of(node.detail)
                elif node.operation == "sum":
                    parts = (x if weight == 1 else weight * x for weight, x in zip(node.detail, operands, strict=True))
                    values[node] = sum(parts, next(parts))
                else:
                    values[node] = _function(node.operation)(*operands)
                for operand in self._spent[node]:
                    del values[operand]
        return {key: values.get(formula, formula) for key, formula in self._formulas.items()}
