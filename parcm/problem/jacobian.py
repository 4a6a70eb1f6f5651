"""The Jacobian of a user's form, applied without a matrix, and its preconditioner. Everything here is collective."""

from typing import Any

from parcm.assembly.pointwise.integrals import Linearised
from parcm.assembly.pointwise.sites import Inputs
from parcm.errors import SolverError
from parcm.problem.residual import Residual
from parcm.runtime import report
from parcm.runtime.parallel import PETSc, reduce
from parcm.solvers.cycle import Cycle
from parcm.solvers.direct import choose_factorisation, factorise_any
from parcm.space.numbering import stacked

_MOST_ITERATIONS = {"direct": 200, "iterative": 1000}
_RESTART = 100
_SPARE_ITERATIONS = 5  # for which an old preconditioner is kept, beyond a third more than it took when new
_FAR = 0.25  # of the solution, or of the shift, from where the preconditioner was made


class Jacobian:
    """It serves PETSc as a Python Mat, and as a Python preconditioner with a cycle for each component."""

    def __init__(self, residual: Residual, ksp: Any) -> None:
        self.residual, self._product, self._ksp, posed = residual, residual.posed.product, ksp, residual.posed
        self.plan = posed.plan(posed.whole_mesh, pointwise=residual.pointwise)
        self.parts: list[Linearised] = []
        self.operator = PETSc.Mat().createPython((self._product.sizes,) * 2, self, comm=self._product.comm)
        self.operator.setUp()
        self.matrix = self._new_matrix()
        self._made: tuple[Any, float] | None = None  # the free DoFs and the shift at which the preconditioner was
        self._first_iterations: int | None = None
        self._cycles: list[Cycle] = []
        # On the left, the preconditioner makes the residual a measure of the error, in any units.
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(atol=1e-300, divtol=1e12, max_it=_MOST_ITERATIONS[self.plan.kind])
        ksp.setMonitor(lambda _, n, norm: report.progress(self._product.comm, f"iteration {n}, residual {norm:.2e}"))
        if self.plan.kind == "direct":
            choose_factorisation(self._product.comm, ksp.getPC(), posed.symmetric)
        else:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_Cycles(self))

    def _new_matrix(self) -> Any:
        operators = [equations.operator for equations in self.residual.equations]
        return self._product.matrix(operators) if self.plan.assembled else self.operator

    def take(self, residual: Residual) -> None:
        """Go on with other constants or penalties."""
        self.residual = residual
        if not residual.same_jacobian:
            self.matrix, self._made, self.parts = self._new_matrix(), None, []
            self._ksp.getPC().reset()

    def move(self, inputs: Inputs) -> None:
        """Take the derivative at these inputs, and leave the preconditioner."""
        self.parts = []  # so that two sets are never held
        with report.phase("assemble"):
            self.parts = self.residual.linearised(inputs)
        if not reduce(self._product.comm, all(part.finite for part in self.parts), "min"):
            raise SolverError(
                "the form's derivative is not finite, as that of a root or of a norm is at zero. Give a guess away "
                "from there, or add a small number under the root."
            )

    def precondition(self, free: Any, shift: float = 0.0) -> None:
        """Set up the KSP for the derivative taken at the `free` DoFs, unless the old preconditioner will do."""
        if self._made is not None and self._will_do(free, shift):
            return
        self._made, self._first_iterations, self._cycles = (free.copy(), shift), None, []
        posed, operators = self.residual.posed, [equations.operator for equations in self.residual.equations]
        with report.phase("assemble"):
            if self.plan.assembled:
                if self.matrix.assembled:
                    self.matrix.zeroEntries()
                others = (found for part in self.parts for found in part.matrices(posed.space.element.degree))
                self._product.fill(self.matrix, operators, others)
            if self._ksp.getPC().getType() == "python" and self._product.sizes[1]:
                self._cycles = [Cycle(own.operator, self.plan) for own in self.residual.definite(self.parts)]
        self._ksp.setOperators(self.operator, self.matrix)
        with report.phase("solve"):
            factorise_any(self._ksp, posed.space.mesh.dim)

    def _will_do(self, free: Any, shift: float) -> bool:
        assert self._made is not None
        (before, old_shift), iterations = self._made, self._ksp.getIterationNumber()
        if self._first_iterations is None:
            self._first_iterations = iterations
        near = self.residual.posed.affine or (free - before).norm() <= _FAR * free.norm()
        slow = iterations > 4 * self._first_iterations // 3 + _SPARE_ITERATIONS
        return near and not slow and abs(shift - old_shift) <= _FAR * shift

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._multiply(x, y, Linearised.add_action)

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        self._multiply(x, y, Linearised.add_transposed_action)

    def _multiply(self, x: Any, y: Any, add_action: Any) -> None:
        operators, parts = [own.operator for own in self.residual.equations], self._product.split(x)
        images = [part.duplicate() for part in parts]
        for operator, part, image in zip(operators, parts, images, strict=True):
            operator.mult(None, part, image)
        stacked(images, y)
        if self.parts:
            with report.event("pointwise_operator"):
                direction = self._product.field(x, with_data=False)
                loads = direction.zeros()
                for linearised in self.parts:
                    add_action(linearised, direction, loads)
                y.axpy(1.0, self._product.loads(operators, loads))

    def cycle(self, residual: Any, result: Any) -> None:
        parts = self._product.split(residual)
        corrections = [part.duplicate() for part in parts]
        for cycle, part, correction in zip(self._cycles, parts, corrections, strict=False):
            cycle.apply(None, part, correction)
        stacked(corrections, result)


class _Cycles:
    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian

    def apply(self, _: Any, residual: Any, result: Any) -> None:
        self._jacobian.cycle(residual, result)

    applyTranspose = apply
