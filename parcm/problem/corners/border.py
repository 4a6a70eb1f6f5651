"""The polynomials' system, with a border for the amplitudes of the singular functions. Everything here is collective.

A Vec holds the free DoFs, and on the last rank the amplitudes after them. Conjugate gradients solve for both. The
preconditioner is that of the polynomials, between two exact solves for the amplitudes and the DoFs around the corners.
"""

import numpy as np
from scipy import sparse

from parcm.assembly.operator import Operator
from parcm.basics.arrays import Floats, Ints, chunks
from parcm.problem.corners.enrichment import Coupling, Enrichment
from parcm.problem.jacobian import Jacobian
from parcm.runtime import report
from parcm.runtime.parallel import PC, Mat, PETSc, Vec, reduce
from parcm.solvers.krylov import LinearSolver

# A function that the polynomials nearly hold leaves an energy that rounding could make negative.
_STIFFENING = 1e-11
_NEARLY_HELD = 1.9  # the least exponent of such a function


class Bordered:
    """An operator with its border, as the context of a PETSc Python Mat."""

    def __init__(self, enrichment: Enrichment, operator: Operator, coupling: Coupling) -> None:
        self.enrichment, self.operator, self.coupling = enrichment, operator, coupling
        self._free, self._comm = operator.free, enrichment.posed.mesh.comm
        self._owned, self._is_last = self._free.numbering.owned, self._comm.rank == self._comm.size - 1
        stiffening = _STIFFENING * np.where(enrichment.labels[:, 2] > _NEARLY_HELD, 1, 1e-3)
        self.among = coupling.among + sparse.diags(stiffening * coupling.among.diagonal())
        pieces, layout = enrichment.pieces, self._free.space.layout
        loads = np.empty_like(coupling.on_polynomials)
        for chunk in chunks(len(pieces), loads.shape[1] ** 2):
            basis = self._free.bases.on(pieces.cells[chunk])
            loads[chunk] = basis.contract(coupling.on_polynomials[chunk, :, None])[:, :, 0]
        places = np.repeat(pieces.functions, loads.shape[1]), layout.of_cells[pieces.cells].ravel()
        # (function, entry of a local array): this rank's part
        self.border = sparse.csr_matrix((loads.ravel(), places), shape=(enrichment.count, layout.size))
        self._transposed = self.border.T

    def joined(self, free: Vec, amplitudes: Floats, result: Vec | None = None) -> Vec:
        """A `result`, by default new, from both parts."""
        own = np.append(free.array_r, amplitudes) if self._is_last else free.array_r
        if result is None:
            result = PETSc.Vec().createMPI((len(own), free.getSize() + len(amplitudes)), comm=self._comm)
        result.array_w[:] = own
        return result

    def parted(self, vector: Vec) -> tuple[Vec, Floats]:
        """A new Vec of the free DoFs, and the amplitudes (function,) on all ranks."""
        free = self._free.numbering.vector()
        free.array_w[:] = vector.array_r[: self._owned]
        own = vector.array_r[self._owned :] if self._is_last else np.zeros(self.enrichment.count)
        return free, reduce(self._comm, own)

    def on_functions(self, local: Floats, amplitudes: Floats) -> Floats:
        """The action (function,) of a local array of DoFs and of the `amplitudes`."""
        return reduce(self._comm, self.border @ local) + self.among @ amplitudes

    def apply(self, free: Vec, amplitudes: Floats) -> tuple[Vec, Floats]:
        with report.event("operator"):
            local = self._free.read(free)
            loads = self.operator.action(local) + self._transposed @ amplitudes
            return self._free.vector(loads), self.on_functions(local, amplitudes)

    def mult(self, _: Mat | None, x: Vec, y: Vec) -> None:
        self.joined(*self.apply(*self.parted(x)), y)

    def as_matrix(self) -> Mat:
        sizes = self.joined(self._free.numbering.vector(), np.zeros(self.enrichment.count)).getSizes()
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=self._comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix


class _NearCorners:
    """The exact solve for the amplitudes and the free DoFs around the corners. Every rank has all of its factor."""

    def __init__(self, system: Bordered) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and most problems have no need of it

        operator, numbering = system.operator, system.operator.free.numbering
        self._comm, self._numbering = numbering.comm, numbering
        numbers = operator.cell_numbers(np.arange(len(operator.special)))
        wanted = self._everywhere(numbers[system.enrichment.tips])
        on_curves = numbers[operator.free.space.mesh.curved.any(axis=1)]  # links couple more than their cells
        self._numbers = np.setdiff1d(wanted, self._everywhere(on_curves[np.isin(on_curves, wanted)]))
        size = len(self._numbers)

        cells = np.flatnonzero(np.isin(numbers, self._numbers).any(axis=1))
        inner = sparse.csr_matrix((size, size))
        for chunk in chunks(len(cells), numbers.shape[1] ** 2):
            places, matrices = self._places(numbers[cells[chunk]]), operator.cell_matrices(cells[chunk])
            cell, row, column = np.nonzero((places[:, :, None] >= 0) & (places[:, None] >= 0))
            inner += sparse.csr_matrix(
                (matrices[cell, row, column], (places[cell, row], places[cell, column])), inner.shape
            )
        places = self._places(numbering.numbers)
        (kept,) = np.nonzero(places >= 0)
        border = system.border @ sparse.csr_matrix((np.ones(len(kept)), (kept, places[kept])), (len(places), size))
        inner, border = self._comm.allreduce(inner), self._comm.allreduce(border)
        matrix = sparse.bmat([[inner, border.T], [border, system.among]]) if size else system.among
        self._scales = np.abs(matrix.diagonal()) ** -0.5
        scaled = sparse.csc_matrix(sparse.diags(self._scales) @ matrix @ sparse.diags(self._scales))
        self._factor = splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        rows = self._numbers - numbering.start
        self._owned = np.flatnonzero((rows >= 0) & (rows < numbering.owned))
        self._rows = rows[self._owned]

    def _everywhere(self, numbers: Ints) -> Ints:
        """Those that any rank gives, sorted, but for the −1 of fixed DoFs."""
        return np.unique(np.concatenate(self._comm.allgather(np.unique(numbers[numbers >= 0]))))

    def _places(self, numbers: Ints) -> Ints:
        """Among its own global numbers, or −1."""
        return np.where(np.isin(numbers, self._numbers), np.searchsorted(self._numbers, numbers), -1)

    def solve(self, loads: Vec, works: Floats) -> tuple[Vec, Floats]:
        near, free = np.zeros(len(self._numbers)), self._numbering.vector()
        near[self._owned] = loads.array_r[self._rows]
        found = self._scales * self._factor.solve(self._scales * np.append(reduce(self._comm, near), works))
        free.array_w[self._rows] = found[self._owned]
        return free, found[len(near) :]


class _Sandwich:
    """The context of a PETSc Python preconditioner."""

    def __init__(self, system: Bordered, polynomials: PC) -> None:
        self._system, self._polynomials, self._near = system, polynomials, _NearCorners(system)

    def apply(self, _: PC, residual: Vec, result: Vec) -> None:
        system = self._system
        loads, works = system.parted(residual)
        free, amplitudes = self._near.solve(loads, works)
        if free.getSize():
            step = free.duplicate()
            self._polynomials.apply(loads - system.apply(free, amplitudes)[0], step)
            free.axpy(1.0, step)
            on_dofs, on_functions = system.apply(free, amplitudes)
            step, change = self._near.solve(loads - on_dofs, works - on_functions)
            free.axpy(1.0, step)
            amplitudes = amplitudes + change
        system.joined(free, amplitudes, result)


def bordered_solver(system: Bordered, jacobian: Jacobian) -> LinearSolver:
    """From the `jacobian` of the polynomials, whose own solver is set up."""
    comm, own = system.enrichment.posed.mesh.comm, jacobian.solver
    with report.phase("solve"):
        sandwich = _Sandwich(system, own.ksp.getPC())
    solver = LinearSolver(comm, own.plan, own.tolerance, sandwich, definite=True, symmetric=True)
    # Users' options choose the polynomials' preconditioner, which this one wraps.
    solver.ksp.setType("cg")
    solver.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.ksp.getPC().setType("python")
    solver.ksp.getPC().setPythonContext(sandwich)
    matrix = system.as_matrix()
    solver.set_up(matrix, matrix, 2)
    return solver
