"""The lowest eigenvalues of K x = λ M x, by SLEPc."""

from types import ModuleType

import numpy as np

from parcm.basics.arrays import Floats
from parcm.errors import InputError, SolverError
from parcm.runtime import report
from parcm.runtime.parallel import PC, Comm, Mat, Vec, agreed, reduce
from parcm.solvers.krylov import LinearSolver

_TOLERANCE = 1e-10
_DIRECT_STEPS = 2
_DEPENDENT = 1e-4  # the least energy, for their size, of a combination of steps that is kept


class _Inverse:
    """Lets SLEPc solve with K through our solver, whose failures are kept until SLEPc has returned."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver = solver
        self.failure: SolverError | None = None

    def apply(self, _: PC, load: Vec, solution: Vec) -> None:
        try:
            if self.failure is None:
                self._solver.solve(load, solution)
                return
        except SolverError as error:
            self.failure = error
        solution.zeroEntries()


def lowest_pairs(comm: Comm, solver: LinearSolver, mass: Mat, count: int) -> tuple[list[tuple[float, Vec]], float]:
    """The `count` lowest eigenvalues with multiplicity, each with its PETSc Vec; and the next one. Collective.

    They are the largest of M x = (1/λ) K x, posed in K's inner product since M may be singular.
    """
    size = mass.getSize()[0]
    if count >= size:
        raise InputError(f"{count} eigenvalues were asked of {size} free DoFs. Ask for fewer, or refine the mesh.")
    pairs, following = _search(comm, solver, mass, count, []), 0.0
    # A Krylov method can miss a copy of a multiple eigenvalue, so look again away from all that were found.
    while len(pairs) < size - 1:
        extra = _search(comm, solver, mass, 1, [vector for _, vector in pairs])[0]
        if extra[0] <= pairs[count - 1][0] * (1 + 10 * _TOLERANCE):
            following = extra[0]
            break
        pairs = sorted([*pairs, extra], key=lambda pair: -pair[0])
    positive = sum(value > _TOLERANCE * abs(pairs[0][0]) for value, _ in pairs)
    if positive < count:
        raise SolverError(
            f"only {positive} of {count} eigenvalues are positive and finite. Ask for fewer, or refine the mesh."
        )
    following = max([following, *(value for value, _ in pairs[count:])])
    return [(1 / value, vector) for value, vector in pairs[:count]], 1 / following if following > 0 else np.inf


def corrected_pairs(solver: LinearSolver, mass: Mat, vectors: list[Vec], reduction: float) -> list[tuple[float, Vec]]:
    """From near eigenvectors: each after inverse iteration, with the Ritz values of them and the steps.

    The steps are solved for to that `reduction`. Collective.
    """
    stiffness, steps, corrected = solver.ksp.getOperators()[0], [], []
    for vector in vectors:
        # Under a stiff foundation one step is far too short. With a factor at hand, more cost little.
        for _ in range(_DIRECT_STEPS if solver.plan.kind == "direct" else 1):
            force, inertia, step = stiffness * vector, mass * vector, vector.duplicate()
            left = inertia * (force.dot(vector) / inertia.dot(vector)) - force
            solver.solve(left, step, max(reduction, solver.tolerance))
            steps.append(step)
            vector = vector + step
        corrected.append(vector)
    basis = [*vectors, *(step for step in steps if step.norm() > 0)]
    rows = np.array([vector.array_r for vector in basis])

    def gram(matrix: Mat) -> Floats:
        columns = [rows @ (matrix * vector).array_r for vector in basis]
        found = reduce(mass.getComm().tompi4py(), columns)
        return (found + found.T) / 2

    energies = gram(stiffness)
    scales = np.abs(energies.diagonal()) ** -0.5
    sizes, directions = np.linalg.eigh(energies * np.outer(scales, scales))
    kept = sizes > _DEPENDENT
    orthonormal = scales[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
    inverses = np.linalg.eigvalsh(orthonormal.T @ gram(mass) @ orthonormal)[::-1]
    return [(1 / inverse, vector) for inverse, vector in zip(inverses, corrected, strict=False)]


def _slepc(comm: Comm) -> ModuleType:
    """Starting SLEPc is collective, so all ranks first find out whether all can."""
    with agreed(comm):
        try:
            import slepc4py.lib

            slepc4py.lib.ImportSLEPc()
        except ImportError:
            raise InputError(
                "eigenvalues need slepc4py on every host. Run jobs/local.sh, load the SLEPc module, "
                "or: pip install slepc slepc4py"
            ) from None
    slepc4py.init()
    from slepc4py import SLEPc

    return SLEPc


def _search(comm: Comm, solver: LinearSolver, mass: Mat, count: int, known: list[Vec]) -> list[tuple[float, Vec]]:
    SLEPc = _slepc(comm)
    stiffness, inverse = solver.ksp.getOperators()[0], _Inverse(solver)
    search = SLEPc.EPS().create(comm)
    search.setOperators(mass, stiffness)
    search.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    search.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    search.setDimensions(count)
    search.setTolerances(_TOLERANCE, 200)
    ksp = search.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(inverse)
    search.setFromOptions()
    start = mass.createVecRight()
    start.array_w[:] = np.random.default_rng([comm.rank, len(known)]).standard_normal(start.getLocalSize())
    search.setInitialSpace([start])
    if known:
        search.setDeflationSpace(known)
    with report.phase("solve"):
        try:
            search.solve()
        finally:
            if inverse.failure is not None:  # SLEPc may itself have failed, on the zeros that it got instead
                raise inverse.failure from None
    if search.getConverged() < count:
        raise SolverError(
            f"only {search.getConverged()} of {count} eigenvalues converged. Raise -eps_ncv or -eps_max_it."
        )
    pairs = []
    for index in range(count):
        vector = mass.createVecRight()
        pairs.append((search.getEigenpair(index, vector).real, vector))
    search.destroy()
    return pairs
