"""Sites that miss nothing of the data in a form: its parts that hang on the position, and on no field.

Nothing here is collective.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parcm.assembly.pointwise.sites import Inputs, Site, normal_data, sites_in
from parcm.assembly.pointwise.stresses import DIAMETER, NORMAL, TIME, UNKNOWN, VOLUME
from parcm.assembly.subdivision.domain import divided_facets, watchful_batches
from parcm.assembly.subdivision.watching import Watched, worth_watching
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.expressions.graph import POSITION, Evaluator, Formula, Node, Symbol, named, terms
from parcm.expressions.intervals import Traceable
from parcm.mesh.mesh import Mesh

_MOST_PARTS = 6  # of more, only the functions in them are watched, and not their sums and products


class Moving:
    """Stands for the sites of data that moves with time. They are found anew for each time."""

    def __init__(self, find: Callable[[Inputs], Iterable[Site]]) -> None:
        self._find = find
        self._time: object = None
        self._sites: list[Site] = []

    def at(self, inputs: Inputs) -> list[Site]:
        time = inputs.numbers[Symbol(TIME)]
        if time != self._time:
            self._sites, self._time = list(self._find(inputs)), time
        return self._sites


def settled(sites: Iterable[Site | Moving], inputs: Inputs) -> Iterator[Site]:
    """At the time of the `inputs`."""
    for site in sites:
        yield from site.at(inputs) if isinstance(site, Moving) else [site]


def moves(formulas: Iterable[Formula]) -> bool:
    """Whether a function in them that is no polynomial hangs on both the position and the time."""
    return any(named([atom], TIME) for atom in _outermost(formulas, _is_atom))


def watchful_sites(
    mesh: Mesh, where: Bools, count: int, degree: int, formulas: Mapping[Symbol, Formula], inputs: Inputs
) -> Iterator[Site]:
    """As `sites_in`, for `formulas` by the derivative of the test function that each multiplies."""
    watched = _watched(mesh, formulas, inputs)
    if where.ndim == 1 and watched:
        yield from map(Site, watchful_batches(mesh, watched, count, 2, np.flatnonzero(where), degree + 2))
        return
    if watched and not any(symbol.order for symbol in named(formulas.values(), NORMAL)):
        where = where.copy()
        for facet, chosen in enumerate(where.T):
            cells = np.flatnonzero(chosen)
            divided, batches = divided_facets(mesh, watched, cells, facet, count)
            chosen[cells[divided]] = False
            yield from (Site(batch, normal_data(normal)) for batch, normal in batches)
    yield from sites_in(mesh, where, count, degree)


def _watched(mesh: Mesh, formulas: Mapping[Symbol, Formula], inputs: Inputs) -> list[Watched]:
    numbers = _numbers(mesh, formulas.values(), inputs)

    def is_data(node: Node) -> bool:
        return all(symbol.name == POSITION or symbol in numbers for symbol in node.symbols)

    def is_data_atom(node: Node) -> bool:
        return _is_atom(node) and is_data(node)

    stiffnesses = [term for row in formulas if row.order for term in terms(formulas[row]) if named([term], UNKNOWN)]
    stiff = {*_outermost(stiffnesses, is_data), *_outermost(stiffnesses, is_data_atom)}

    def watch(node: Node) -> Watched:
        role = "a coefficient of the form" if node in stiff else "a function of the position in the form"
        by_cell = any(np.ndim(numbers.get(symbol, 0.0)) for symbol in node.symbols)
        return Watched(role, _function_of(mesh, node, numbers), by_cell, node in stiff)

    # Most data is smooth, which the few functions in it show more cheaply than all the formulas made of them.
    atoms = {watch(atom): atom for atom in _outermost(formulas.values(), is_data_atom)}
    watched = worth_watching(mesh, list(atoms))
    if watched:
        sharp = {atoms[own] for own in watched}
        parts = [p for p in _outermost(formulas.values(), is_data) if sharp.intersection(_outermost([p], _is_atom))]
        if len(parts) <= _MOST_PARTS:
            watched = [watch(part) for part in parts]
    for name in sorted({symbol.name for symbol in named(formulas.values(), *inputs.coefficients)}):
        stiffness = bool(named(stiffnesses, name))
        watched += [replace(own, stiffness=stiffness) for own in inputs.coefficients[name].watched]
    return watched


def _numbers(mesh: Mesh, formulas: Iterable[Formula], inputs: Inputs) -> dict[Symbol, float | Floats]:
    """The symbols that are one number in each cell."""
    numbers = {Symbol(DIAMETER): mesh.diameters, Symbol(VOLUME): mesh.volumes, **inputs.numbers}
    for symbol in named(formulas, *(name for name, field in inputs.fields.items() if field.degree == 0)):
        if symbol.name != UNKNOWN and symbol.order == 0:
            numbers[symbol] = inputs.fields[symbol.name].coefficients[symbol.part, :, 0]
    return numbers


def _function_of(
    mesh: Mesh, formula: Node, numbers: Mapping[Symbol, float | Floats]
) -> Callable[[Sequence[Traceable], Ints], Any]:
    evaluate = Evaluator({"value": formula})

    def function(point: Sequence[Any], cells: Ints) -> Any:
        def value_of(symbol: Symbol) -> Any:
            if symbol.name == POSITION:
                return mesh.placement.as_given(point)[symbol.part]
            number = numbers[symbol]
            return point[0].known(number[cells]) if isinstance(number, np.ndarray) else number

        return evaluate(value_of)["value"]

    return function


def _is_atom(node: Node) -> bool:
    """Whether it is a function of the position, other than a sum or a product."""
    return node.operation not in ("leaf", "sum", "multiply") and any(s.name == POSITION for s in node.symbols)


def _outermost(formulas: Iterable[Formula], wanted: Callable[[Node], bool]) -> list[Node]:
    """The `wanted` nodes that lie in no other."""
    found, seen, waiting = [], set(), list(formulas)
    while waiting:
        node = waiting.pop()
        if isinstance(node, Node) and node not in seen:
            seen.add(node)
            if wanted(node):
                found.append(node)
            else:
                waiting += node.operands
    return found
