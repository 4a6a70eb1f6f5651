"""The membrane forces that tractions in a plate's plane cause, by plane stress. Calls are collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parcm.analyses.answer import Answer
from parcm.analyses.newton import Newton
from parcm.assembly.coefficients import POSITIVE, Coefficient, coefficient, combine
from parcm.assembly.integration import series_of
from parcm.assembly.loads import FunctionLoad, add_load
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN
from parcm.assembly.terms import Term, entry_term
from parcm.basics.arrays import Floats, Ints
from parcm.basics.names import ELSEWHERE
from parcm.element.bernstein import lattice_points
from parcm.element.decomposition import Element
from parcm.element.simplex import barycentric
from parcm.errors import InputError, SolverError
from parcm.expressions.graph import Formula, Symbol, leaf, total
from parcm.expressions.taylor import Taylor
from parcm.mesh.mesh import Mesh
from parcm.models.plate.material import Material
from parcm.models.plate.tensors import TensorLike, entries_by_tag
from parcm.problem.conditions import Condition
from parcm.problem.form import Form, Integrand, symbol_of
from parcm.problem.posed import Posed, Statement
from parcm.runtime.parallel import reduce
from parcm.solvers.planning.choice import SolverOptions
from parcm.space.piecewise import Piecewise

_ENTRIES = ((0, 0), (1, 1), (0, 1))
_BEDDING = 1e-6  # of the stiffness over the squared extent: far below any strain's, and far above rounding
_SETTLED = 1e-9  # of the tractions
_UNBALANCED = 1e-3  # of the tractions. A curved edge's length is not known much better on a coarse mesh
_MOST_SWEEPS = 40
_TURN = 0.618  # of the mean slope; no round share, which might undo a shear's own rotation
_ANCHOR = "anchor"


class Traction(Condition):
    force_name = "traction"


@dataclass(frozen=True)
class Membrane:
    """The solved displacements in the plane. Nothing here is collective."""

    answer: Answer
    stiffness: Coefficient  # E t / (1 − ν²), up to a factor
    ratio: Coefficient

    def terms(self, sign: float) -> list[Term]:
        """∇v · N ∇u, times a sign."""
        return [
            entry_term(1, Coefficient(partial(self._force, entry, sign), False, self._regions), 2, *entry)
            for entry in _ENTRIES
        ]

    def forces(self, cells: Ints, points: Floats) -> Floats:
        """N (cell, point, 2, 2) at `points` (coordinate, cell, point)."""
        entries = [self._force(entry, 1.0, cells, points, 0).value for entry in _ENTRIES]
        xx, yy, xy = (np.broadcast_to(entry, points.shape[1:]) for entry in entries)
        return np.stack([np.stack([xx, xy], axis=-1), np.stack([xy, yy], axis=-1)], axis=-2)

    @property
    def _regions(self) -> tuple[Ints, ...]:
        return self.stiffness.regions + self.ratio.regions

    def _force(self, entry: tuple[int, int], sign: float, cells: Ints, points: Floats, order: int) -> Taylor:
        (displacements,), (a, b) = self.answer.functions, entry
        series = [_series(u, cells, points, order + 1) for u in displacements]
        ratio, steps = self.ratio.series(cells, points, order), ((1, 0), (0, 1))
        if a == b:
            strain = series[a].derivative(steps[a]) + ratio * series[1 - a].derivative(steps[1 - a])
        else:
            strain = (series[a].derivative(steps[b]) + series[b].derivative(steps[a])) * (1 - ratio) * 0.5
        return self.stiffness.series(cells, points, order) * strain * sign


def _series(u: Piecewise, cells: Ints, points: Floats, order: int) -> Taylor:
    """Without its value."""
    nodes = barycentric(u.mesh.corners[cells], u.mesh.gradients[cells], np.moveaxis(points, 0, -1))
    return series_of([u.derivatives(cells, nodes, j).swapaxes(0, 1) for j in range(1, order + 1)], 2, 1)


class Tractions:
    """Call it for the membrane on a mesh. Those of the last mesh are kept."""

    def __init__(self, given: TensorLike, material: Material) -> None:
        table = entries_by_tag(given, (2,), "a traction is a pair of entries, TX and TY")
        self._boundaries = [
            {ELSEWHERE: Condition("free")} | {tag: Traction("free", force=own[axis]) for tag, own in table.items()}
            for axis in range(2)
        ]
        self._material = material
        self._mesh: Mesh | None = None
        self._by_degree: dict[int, Membrane] = {}

    def __call__(self, mesh: Mesh, element: Element) -> Membrane:
        if mesh.dim != 2 or element.smoothness != 1:
            raise InputError("tractions act on a plate, of smoothness 1 in 2D. Give a prestress in their place.")
        if mesh is not self._mesh:
            self._require_edges(mesh)
            self._mesh, self._by_degree = mesh, {}
        if element.degree not in self._by_degree:
            statement = Statement(lambda own, _: _plane_stress(own, self._material), self._boundaries)
            posed = Posed(mesh, Element(2, 0, element.degree), statement, SolverOptions())
            coefficients = posed.form.coefficients
            self._by_degree[element.degree] = Membrane(_solved(posed), coefficients["stiffness"], coefficients["ratio"])
        return self._by_degree[element.degree]

    def _require_edges(self, mesh: Mesh) -> None:
        for key in self._boundaries[0]:
            if key != ELSEWHERE:
                mesh.tags.find(key, range(1, 2), "tag for a traction")


def _elasticity(mesh: Mesh, material: Material) -> tuple[Coefficient, Coefficient]:
    """The stiffness in the plane, and Poisson's ratio. Only the stiffness's variation matters to the forces."""
    ratio = coefficient(mesh, material.poisson_ratio, "Poisson's ratio")
    if material.stiffness is not None:
        raise InputError("an anisotropic plate's bending does not tell its stiffness in the plane. Give a prestress.")
    if material.young is not None and material.thickness is not None:
        young = coefficient(mesh, material.young, "Young's modulus", between=POSITIVE)
        thickness = coefficient(mesh, material.thickness, "the thickness", between=POSITIVE)
        return combine(lambda e, t, nu: e * t / (1 - nu * nu), young, thickness, ratio), ratio
    rigidity = coefficient(mesh, 1.0 if material.rigidity is None else material.rigidity, "the rigidity")
    if rigidity.regions or not rigidity.constant:
        raise InputError(
            "a rigidity that varies does not tell the stiffness in the plane, which tractions need. "
            "Give Young's modulus and the thickness in its place."
        )
    return rigidity, ratio


def _bedding(mesh: Mesh, stiffness: Coefficient) -> float:
    return _BEDDING * reduce(mesh.comm, stiffness.at_centres(mesh).min(initial=np.inf), "min") / mesh.extent**2


def _plane_stress(mesh: Mesh, material: Material) -> Form:
    """Nothing holds the plate in its plane, so it rests on a weak bedding."""
    stiffness, ratio = _elasticity(mesh, material)
    bedding = Coefficient.by_cell(np.full(len(mesh.cells), _bedding(mesh, stiffness)), 2)
    coefficients = {"stiffness": stiffness, "ratio": ratio, "bedding": bedding}
    a, nu, k = (leaf(symbol_of(name, own, 2)) for name, own in coefficients.items())
    (uxx, uyy, uxy), (vxx, vyy, vxy) = _strains(UNKNOWN), _strains(TEST)
    work = a * ((uxx + nu * uyy) * vxx + (uyy + nu * uxx) * vyy + (1 - nu) * 0.5 * uxy * vxy)
    integrand = Integrand(work + k * _product(UNKNOWN))
    return Form(lambda _: [integrand], coefficients=coefficients)


def _strains(name: str) -> tuple[Formula, Formula, Formula]:
    """Along x and y, and the change of their right angle."""
    (xx, xy), (yx, yy) = ([leaf(Symbol(name, part, index)) for index in ((1, 0), (0, 1))] for part in range(2))
    return xx, yy, xy + yx


def _product(name: str) -> Formula:
    """Of a vector with the test function."""
    return total(leaf(Symbol(name, part, (0, 0))) * leaf(Symbol(TEST, part, (0, 0))) for part in range(2))


def _solved(posed: Posed) -> Answer:
    """Each sweep moves the bedding to the last displacement. What it then carries is the tractions' imbalance."""
    method, comm = Newton(posed, None), posed.mesh.comm
    bedding = _bedding(posed.mesh, posed.form.coefficients["stiffness"])
    applied = _size(posed, method.residual.loads(method.residual.inputs(posed.product.vector())).coefficients)
    pull, carried, parts = posed.zeros(), posed.zeros().coefficients, None
    for _ in range(_MOST_SWEEPS):
        free, statistics = method.solve(parts, pull)
        parts = posed.parts(posed.product.field(free))
        before, last_pull, pull = carried, pull, _pull(posed, parts, bedding)
        carried = pull.coefficients - last_pull.coefficients
        if _size(posed, carried - before) <= _SETTLED * applied:
            break
    else:
        raise SolverError("the plate is too slender in its plane for its membrane forces to settle. Give a prestress.")
    if _size(posed, carried) > _UNBALANCED * applied:
        x, y = reduce(comm, carried.sum(axis=(1, 2))).round(-int(np.log10(_SETTLED * applied))) + 0.0
        what = f"add up to the force ({x:.4g}, {y:.4g})" if x or y else "turn the plate, or move a piece of it"
        share = _size(posed, carried) / applied
        raise InputError(f"the tractions do not balance, by {share:.1%}: they {what}. Add those of the supports.")
    parts = _turned(parts)
    return Answer(posed.with_form(_anchored(posed.form, parts)), [parts], statistics)


def _turned(parts: Sequence[Piecewise]) -> list[Piecewise]:
    """By a small rigid rotation, which changes no force. Else one might be rounding alone, and so have no error bar."""
    mesh = parts[0].mesh
    cells, centre = np.arange(len(mesh.cells)), np.full((1, 3), 1 / 3)
    slopes = np.max([np.abs(u.derivatives(cells, centre, 1)) for u in parts], axis=(0, 2, 3))
    total_slope, area = reduce(mesh.comm, [slopes @ mesh.volumes, mesh.volumes.sum()])
    arms = lattice_points(parts[0].element.degree, 2) @ mesh.corners - mesh.bounds.mean(axis=0)
    x, y = np.moveaxis(_TURN * total_slope / area * arms, -1, 0)
    return [replace(u, coefficients=u.coefficients + shift) for u, shift in zip(parts, (-y, x), strict=True)]


def _size(posed: Posed, loads: Floats) -> float:
    return float(reduce(posed.mesh.comm, np.abs(loads).sum()))


def _pull(posed: Posed, parts: Sequence[Piecewise], bedding: float) -> Polynomials:
    """The load that undoes the bedding's at this displacement."""
    loads = posed.zeros()
    for u, own in zip(parts, loads.coefficients, strict=True):
        add_load(posed.space, FunctionLoad(lambda value: value * bedding, u, 0), own)
    return loads


def _anchored(form: Form, parts: Sequence[Piecewise]) -> Form:
    """With the bedding at rest at the solution, so that the estimate does not take it for an error."""
    pull = Integrand(-leaf(Symbol("bedding")) * _product(_ANCHOR))
    return replace(form, integrands=lambda numbers: [*form.integrands(numbers), pull], functions={_ANCHOR: parts})
