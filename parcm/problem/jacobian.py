"""The Jacobian of a posed form, applied without a matrix, with its solver. Everything here is collective."""

from collections.abc import Callable, Sequence
from functools import partial

from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.integrals import Linearised
from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import UNKNOWN
from parcm.errors import SolverError
from parcm.problem.posed import Posed
from parcm.problem.product import Product
from parcm.problem.residual import Residual
from parcm.problem.rigid import require_held
from parcm.runtime import report
from parcm.runtime.parallel import KSP, PC, Mat, PETSc, Vec, reduce
from parcm.solvers.cycle import Cycle
from parcm.solvers.krylov import LinearSolver

_SPARE_ITERATIONS = 5  # for which an old preconditioner is kept, beyond a third more than it took when new
_FAR = 0.25  # of the solution, or of the shift, from where the preconditioner was made


class Action:
    """An operator for each component plus some linearised integrals, as the context of a PETSc Python Mat."""

    def __init__(self, product: Product, operators: Sequence[Operator], parts: Sequence[Linearised] = ()) -> None:
        self.product, self.operators, self.parts = product, operators, parts

    def as_matrix(self, *, symmetric: bool = False) -> Mat:
        matrix = PETSc.Mat().createPython((self.product.sizes,) * 2, self, comm=self.product.comm)
        matrix.setUp()
        if symmetric:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def mult(self, _: Mat | None, x: Vec, y: Vec) -> None:
        self.product.by_component([partial(operator.mult, None) for operator in self.operators], x, y)
        if self.parts:
            y.axpy(1.0, self.of_parts(x))

    def multTranspose(self, _: Mat | None, x: Vec, y: Vec) -> None:
        self.product.by_component([partial(operator.mult, None) for operator in self.operators], x, y)
        if self.parts:
            y.axpy(1.0, self.of_parts(x, Linearised.add_transposed_action))

    def of_parts(
        self, x: Vec, add_action: Callable[[Linearised, Polynomials, Polynomials], None] = Linearised.add_action
    ) -> Vec:
        """A new Vec: the integrals' action alone."""
        with report.event("pointwise_operator"):
            direction = self.product.field(x, with_data=False)
            loads = direction.zeros()
            for part in self.parts:
                add_action(part, direction, loads)
            return self.product.loads(self.operators, loads)


class Cycles:
    """A cycle for each component, as the context of a PETSc Python preconditioner."""

    def __init__(self, product: Product) -> None:
        self._product = product
        self.each: list[Cycle] = []

    def apply(self, _: PC, residual: Vec, result: Vec) -> None:
        if self.each:
            self._product.by_component([partial(cycle.apply, None) for cycle in self.each], residual, result)

    applyTranspose = apply


class Jacobian:
    def __init__(self, residual: Residual, solves: float, ksp: KSP | None = None) -> None:
        """Its preconditioner will serve about so many `solves`, by its own KSP or by that of a SNES."""
        posed = residual.posed
        self.residual, self._product, self._cycles = residual, posed.product, Cycles(posed.product)
        self.plan = posed.plan(solves)
        self.solver = LinearSolver(
            posed.mesh.comm,
            self.plan,
            posed.options.reduction,
            self._cycles,
            definite=posed.form.definite,
            symmetric=posed.symmetric,
            ksp=ksp,
        )
        self.action = Action(self._product, residual.operators)
        self.operator = self.action.as_matrix()
        self.matrix = self._new_matrix() if self.plan.assembled else self.operator
        self._made: tuple[Vec, float] | None = None  # the free DoFs and the shift at which the preconditioner was
        self._first_iterations: int | None = None

    def _new_matrix(self) -> Mat:
        with report.phase("assemble"):
            return self._product.matrix(self.residual.operators)

    def take(self, residual: Residual) -> None:
        """Go on with other constants or penalties."""
        self.residual, self.action.operators = residual, residual.operators
        if not residual.same_jacobian:
            self.release()
            if self.plan.assembled:  # other penalties may couple other DoFs
                self.matrix = self._new_matrix()

    def release(self) -> None:
        """Let go of the derivative and the preconditioner, which `move` and `precondition` make again."""
        self._made, self.action.parts, self._cycles.each = None, [], []
        self.solver.ksp.getPC().reset()

    def move(self, inputs: Inputs) -> None:
        """Take the derivative at these inputs, and leave the preconditioner."""
        self.action.parts = []  # so that two sets are never held
        with report.phase("assemble"):
            self.action.parts = self.residual.linearised(inputs)
        if not reduce(self._product.comm, all(part.finite for part in self.action.parts), "min"):
            raise SolverError(
                "the form's derivative is not finite, as that of a root or of a norm is at zero. Give a guess away "
                "from there, or add a small number under the root."
            )

    def assembled(self) -> Mat:
        """The AIJ matrix that the preconditioner was made from, or else a new one."""
        return self.matrix if self.plan.assembled else self._filled(self._new_matrix())

    def _filled(self, matrix: Mat) -> Mat:
        if matrix.assembled:
            matrix.zeroEntries()
        degree = self.residual.posed.element.degree
        others = (found for part in self.action.parts for found in part.matrices(degree))
        self._product.fill(matrix, self.residual.operators, others)
        return matrix

    def precondition(self, free: Vec, shift: float = 0.0) -> None:
        """Set up the solver for the derivative taken at the `free` DoFs, unless the old preconditioner will do."""
        if self._will_do(free, shift):
            return
        posed = self.residual.posed
        self._made, self._first_iterations, self._cycles.each = None, None, []
        with report.phase("assemble"):
            if self.plan.assembled:
                self._filled(self.matrix)
            if self.solver.uses(self._cycles) and self._product.sizes[1]:
                near = self.residual.definite(self.action.parts)
                self._cycles.each = [Cycle(equations.operator, self.plan) for equations in near]
        operator = self.operator
        if posed.form.definite:  # conjugate gradients must not see the fins, which are not symmetric
            operator = Action(self._product, self.residual.operators).as_matrix(symmetric=True)
        self.solver.set_up(operator, self.matrix if self.plan.assembled else operator, posed.mesh.dim)
        self._made = free.copy(), shift

    def _will_do(self, free: Vec, shift: float) -> bool:
        if self._made is None:
            return False
        (before, old_shift), iterations = self._made, self.solver.ksp.getIterationNumber()
        if self._first_iterations is None:
            self._first_iterations = iterations
        near = self.residual.posed.affine or (free - before).norm() <= _FAR * free.norm()
        slow = iterations > 4 * self._first_iterations // 3 + _SPARE_ITERATIONS
        return near and not slow and abs(shift - old_shift) <= _FAR * shift


def jacobian_at_zero(posed: Posed, solves: float) -> Jacobian:
    """With its solver set up, for a body that is held."""
    require_held(posed)
    inputs = posed.given.plus({UNKNOWN: posed.zeros()})
    jacobian = Jacobian(Residual(posed, inputs), solves)
    jacobian.move(inputs)
    jacobian.precondition(posed.product.vector())
    return jacobian
