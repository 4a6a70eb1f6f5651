"""A plate's singular functions ψ, with their energies and loads. Calls are collective unless they say otherwise."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from parcm.assembly.graded import graded_batches, off_vertices, radial_rule, repeated
from parcm.assembly.integration import Batch, series_of
from parcm.assembly.loads import FunctionLoad
from parcm.assembly.norms import derivatives_on
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.terms import Term, stiffness_of
from parcm.basics.arrays import Floats, Ints, sum_by
from parcm.element.bernstein import bernstein_mass, derivatives_at
from parcm.element.lattice import extend, faces, lattice, multinomials
from parcm.errors import InputError
from parcm.expressions.fields import Field
from parcm.mesh.locate import locate
from parcm.problem.conditions import Applied
from parcm.problem.corners.fans import is_plate, survey
from parcm.problem.corners.functions import interpolated, singular_functions
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import agreed, reduce
from parcm.space.piecewise import Piecewise
from parcm.space.singular import Pieces, Singular
from parcm.space.supports import Support
from parcm.space.transfer import carried

_ROUNDING = 3e-17  # of s in its interpolant, but for a factor of two with each degree
_ByOrder: TypeAlias = dict[int, Floats]  # arrays (piece, γ, point)


@dataclass(frozen=True)
class Coupling:
    """A bilinear form on the singular functions."""

    on_polynomials: Floats  # (piece, α): a(ψ, B^α)
    among: sparse.csr_matrix  # (function, function): a(ψ, ψ'), on all ranks


def enrichment_of(posed: Posed) -> "Enrichment | None":
    """None unless it is a plate with singular corners."""
    if not is_plate(posed) or posed.split.pointwise:
        return None
    with report.phase("space"):
        found = survey(posed)
        if not found.corners:
            return None
        return Enrichment(posed, *singular_functions(posed.space, posed.whole_mesh, found))


class Enrichment:
    def __init__(self, posed: Posed, pieces: Pieces, labels: Floats) -> None:
        self.posed, self.pieces, self.labels = posed, pieces, labels
        self.count = len(labels)

    def _sampled(self, orders: Iterable[int], others: Sequence[Pieces] = ()) -> Iterator[tuple[Ints, Batch, _ByOrder]]:
        """Runs of pieces, each with its cell's rule and its derivatives there. The rule suits the `others` too."""
        mesh, ascending = self.posed.mesh, sorted(set(orders))
        for batch in graded_batches(mesh, [self.pieces, *others], self.posed.element.degree, ascending[-1]):
            places, chosen = self.pieces.within(batch.cells)
            if len(chosen):
                series = self._series(chosen, batch.barycentric, ascending)
                yield chosen, repeated(batch, places), dict(zip(ascending, series, strict=True))

    def _series(self, chosen: Ints, barycentric: Floats, orders: Sequence[int]) -> list[Floats]:
        some, mesh = self.pieces.take(chosen), self.posed.mesh
        return some.series(mesh.corners[some.cells], mesh.gradients[some.cells], barycentric, orders)

    def _summed(self, values: Floats) -> Floats:
        """(function,), from (piece,)."""
        return reduce(self.posed.mesh.comm, sum_by(self.pieces.functions, values, self.count))

    def coupling(self, terms: Sequence[Term]) -> Coupling:
        comm, element, functions = self.posed.mesh.comm, self.posed.element, self.pieces.functions
        on_polynomials = np.zeros((len(self.pieces), element.size))
        entries = [(np.zeros(0), functions[:0], functions[:0])]
        with report.phase("assemble"), agreed(comm):
            for chosen, batch, series in self._sampled(term.order for term in terms):
                stresses = _stresses(terms, batch, series)
                for order, stress in stresses.items():
                    on_polynomials[chosen] += batch.loads(stress, element.degree, order)
                tests = np.hstack([series[order] for order in stresses]).reshape(len(chosen), -1)
                weighted = (np.hstack(list(stresses.values())) * batch.weights[:, None]).reshape(len(chosen), -1)
                for gap in range(np.bincount(batch.cells - batch.cells.min()).max()):
                    first = np.flatnonzero(batch.cells[gap:] == batch.cells[: len(chosen) - gap])
                    works = np.einsum("pi,pi->p", weighted[first], tests[first + gap]) / (1 if gap else 2)
                    entries.append((works, functions[chosen[first]], functions[chosen[first + gap]]))
        works, rows, columns = (np.concatenate(column) for column in zip(*entries, strict=True))
        half = comm.allreduce(sparse.csr_matrix((works, (rows, columns)), shape=(self.count, self.count)))
        return Coupling(on_polynomials, (half + half.T + sparse.diags(self._roundings(terms))).tocsr())

    def _roundings(self, terms: Sequence[Term]) -> Floats:
        """An energy (function,) that keeps the amplitudes from fitting rounding.

        Where the polynomials resolve s, only rounding is left of s − I s. That is not C¹, so it would relax the plate.
        """
        mesh, pieces, bending = self.posed.mesh, self.pieces, [term for term in terms if term.order == 2]
        if not bending:
            return np.zeros(self.count)
        with agreed(mesh.comm):
            weights = (stiffness_of(mesh, bending) * mesh.volumes)[pieces.cells]
        squares = ((mesh.corners[pieces.cells] - pieces.origins[:, None]) ** 2).sum(axis=2).max(axis=1)
        curvatures = np.abs(pieces.interpolants).max(axis=1) / squares
        return _ROUNDING * 2.0**self.posed.element.degree * self._summed(weights * curvatures**2)

    def action(self, coupling: Coupling, amplitudes: Floats) -> Polynomials:
        """On the Bernstein polynomials, of the functions with these `amplitudes`. Not collective."""
        own = coupling.on_polynomials * amplitudes[self.pieces.functions, None]
        return Polynomials(self.posed.element.degree, sum_by(self.pieces.cells, own, len(self.posed.mesh.cells))[None])

    def stated_loads(self, on_polynomials: Polynomials) -> Floats:
        """The work (function,) of the problem's own loads, whose work `on_polynomials` is known.

        That serves for the polynomial nearest to each piece, so a load that is too sharp for these rules is not missed.
        """
        posed = self.posed
        with report.phase("assemble"):
            if posed.exact is not None:
                return self._of_exact(posed.exact)
            with agreed(posed.mesh.comm):
                nearest, works = self._of_sources()
                works += (nearest * on_polynomials.coefficients[0][self.pieces.cells]).sum(axis=1)
                for applied in posed.conditions[0]:
                    if applied.force or applied.moment:
                        for support, share in applied.shares():
                            works += share * self._of_edge_loads(applied, support, nearest)
            if len(posed.forces):
                located = locate(posed.mesh, posed.load_points, "the point load at")
                places, chosen = self.pieces.within(located.cells)
                if len(chosen):
                    (values,) = self._remainders(chosen, nearest, located.barycentric[places, None], 0)
                    np.add.at(
                        works, chosen, (posed.forces[:, 0] / located.holders)[located.point[places]] * values.ravel()
                    )
            return self._summed(works)

    def _of_exact(self, exact: Field) -> Floats:
        """An exact solution's source and natural data do the work a(exact, ψ)."""
        works, terms = np.zeros(len(self.pieces)), self.posed.split.terms[0]
        with agreed(self.posed.mesh.comm):
            for chosen, batch, series in self._sampled(term.order for term in terms):
                given = exact.series(batch.points, 2)
                for order, stress in _stresses(terms, batch, series).items():
                    partials = given.stacked(lattice(order, 2), batch.weights.shape)
                    works[chosen] += np.einsum("gpq,pgq,pq->p", partials, stress, batch.weights)
        return self._summed(works)

    def _of_sources(self) -> tuple[Floats, Floats]:
        """The polynomials (piece, α) nearest in L2, and the sources' work (piece,) on the rest. Not collective."""
        mesh, element = self.posed.mesh, self.posed.element
        nearest, works = np.zeros((len(self.pieces), element.size)), np.zeros(len(self.pieces))
        for chosen, batch, series in self._sampled([0]):
            values = series[0]
            moments = batch.moments(values[:, 0], element.degree) / mesh.volumes[batch.cells, None]
            nearest[chosen] = np.linalg.solve(bernstein_mass(element.degree, 2), moments.T).T
            rest = (values - batch.derivatives(nearest[chosen], element.degree, 0))[:, 0] * batch.weights
            for source in self.posed.form.sources:
                works[chosen] += (source.values(batch.cells, batch.points) * rest).sum(axis=1)
        return nearest, works

    def _remainders(self, chosen: Ints, nearest: Floats, barycentric: Floats, highest: int) -> list[Floats]:
        """The derivatives of some pieces less their `nearest` polynomials. Not collective."""
        gradients, degree = self.posed.mesh.gradients[self.pieces.cells[chosen]], self.posed.element.degree
        return [
            values - derivatives_at(nearest[chosen], gradients, barycentric, degree, order)
            for order, values in enumerate(self._series(chosen, barycentric, range(highest + 1)))
        ]

    def _of_edge_loads(self, applied: Applied, support: Support, nearest: Floats) -> Floats:
        """Their work (piece,) on some of the condition's facets. Not collective."""
        mesh, works = self.posed.mesh, np.zeros(len(self.pieces))
        radii, weights = radial_rule(self.posed.element.degree + 6)
        from_start = np.column_stack([1 - radii / 2, radii / 2])
        along, weights = np.vstack([from_start, from_start[:, ::-1]]), np.tile(weights / 2, 2)
        for facet, face in enumerate(faces(2, 1)):
            chosen = self.pieces.within(support.cells[support.faces == facet])[1]
            if not len(chosen):
                continue
            cells, nodes = self.pieces.cells[chosen], extend(along, face, 2)
            points, inward = list(off_vertices(mesh, cells, nodes)), mesh.gradients[cells, 2 - facet]
            steepness = np.linalg.norm(inward, axis=1)
            normal = -inward / steepness[:, None]
            normals = [np.broadcast_to(n[:, None], points[0].shape) for n in normal.T]
            values, slopes = self._remainders(chosen, nearest, nodes, 1)
            for load, trace in ((applied.force, values), (applied.moment, normal[:, None] @ slopes)):
                if load is not None:
                    works[chosen] += (
                        (load(points, normals) * trace[:, 0]) @ weights * 2 * mesh.volumes[cells] * steepness
                    )
        return works

    def function_loads(self, loads: Sequence[FunctionLoad]) -> Floats:
        """Their work (function,)."""
        works = np.zeros(len(self.pieces))
        with report.phase("assemble"), agreed(self.posed.mesh.comm):
            for load in loads:
                others = [] if load.u.singular is None else [load.u.singular.pieces]
                for chosen, batch, series in self._sampled([load.order], others):
                    stress = _stress_of(load, batch)
                    works[chosen] += np.einsum("pgq,pgq,pq->p", stress, series[load.order], batch.weights)
        return self._summed(works)

    def function(self, polynomials: Polynomials, amplitudes: Floats) -> Piecewise:
        (u,) = self.posed.parts(polynomials)
        return replace(u, singular=Singular(self.pieces.times(amplitudes), self.labels, amplitudes))

    def split(self, u: Piecewise) -> tuple[Polynomials, Floats]:
        """Polynomials and amplitudes that come near to a function on any mesh of the domain, of no higher degree."""
        posed, mesh = self.posed, self.posed.mesh
        u = carried(u, mesh)
        field = posed.field([u])
        if u.singular is None:
            return field, np.zeros(self.count)
        singular, cells = u.singular, np.flatnonzero(u.irregular)
        field.coefficients[0, cells] += interpolated(
            posed.space, cells, lambda chunk, nodes, order: singular.derivatives(mesh, cells[chunk], nodes, order)
        )
        known = dict(zip(_keys(singular.labels), singular.amplitudes.tolist(), strict=True))
        return field, np.array([known.get(key, 0.0) for key in _keys(self.labels)])

    @cached_property
    def tips(self) -> Ints:
        """The local cells that touch a corner."""
        offsets = self.posed.mesh.corners[self.pieces.cells] - self.pieces.origins[:, None]
        return np.unique(self.pieces.cells[~offsets.any(axis=2).all(axis=1)])


def _keys(labels: Floats) -> list[tuple[float, ...]]:
    """A corner's place, and the number of one of its functions."""
    return [tuple(row) for row in labels[:, [0, 1, 4]].tolist()]


def _stresses(terms: Sequence[Term], batch: Batch, series: _ByOrder) -> _ByOrder:
    """By order, what multiplies the test function's derivatives (piece, γ, point). Not collective."""
    found: _ByOrder = {}
    for term in terms:
        own = term.pairing @ series[term.order] * term.coefficient.values(batch.cells, batch.points)[:, None]
        found[term.order] = found[term.order] + own if term.order in found else own
    return found


def _stress_of(load: FunctionLoad, batch: Batch) -> Floats:
    """What multiplies the test function's derivatives (cell, γ, point). Not collective."""
    series = series_of([derivatives_on(load.u, batch, order).swapaxes(0, 1) for order in range(load.order + 1)], 2)
    with np.errstate(all="ignore"):
        values = series.lift(load.formula(series)).stacked(lattice(load.order, 2), batch.weights.shape)
    if not np.isfinite(values).all():
        where = batch.mesh.place(batch.points[:, ~np.isfinite(values).all(axis=0)][:, 0])
        raise InputError(f"a Load is not finite at {where}. Check its formula.")
    return values.swapaxes(0, 1) * multinomials(load.order, 2)[:, None]


def add_singular_loads(posed: Posed, loads: Sequence[FunctionLoad], result: Polynomials) -> None:
    """Add what the singular parts of the loads' functions change in their work on the Bernstein polynomials."""
    degree = posed.element.degree
    with report.phase("assemble"), agreed(posed.mesh.comm):
        for load in loads:
            if load.u.singular is not None:
                plain = replace(load, u=replace(load.u, singular=None))
                for batch in graded_batches(posed.mesh, [load.u.singular.pieces], degree):
                    change = _stress_of(load, batch) - _stress_of(plain, batch)
                    result.coefficients[0, batch.cells] += batch.loads(change, degree, load.order)
