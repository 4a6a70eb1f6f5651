"""Sparse Cholesky factorisation, by the best package that this PETSc has."""

from typing import Any

from parcm.errors import SolverError
from parcm.runtime.parallel import Comm, PETSc, has_package

# Rounding can make a very ill-conditioned matrix indefinite. It only preconditions, so its diagonal may grow.
_DIAGONAL_SHIFTS = (1e-15, 1e-14, 1e-13, 1e-12)
_MINIMUM_DEGREE_ROWS = 100_000  # up to here, in 2D, nested dissection takes longer to find than it saves
_SHORT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)  # values of INFOG(1) that a larger ICNTL(14) cures
_SINGULAR = (-10, -40)
NOT_POSITIVE = (
    "the matrix is not positive definite. Look for compression beyond the buckling load, "
    "a negative coefficient, or cells too small for double precision at this order."
)


def set_defaults(prefix: str, **defaults: object) -> None:
    """Put options in PETSc's database where the user has not."""
    options = PETSc.Options(prefix or None)
    for name, value in defaults.items():
        if not options.hasName(name):
            options[name] = value


def choose_cholesky(comm: Comm, pc: Any) -> None:
    """Make `pc` a Cholesky solve. Call this before its setFromOptions."""
    if has_package("mumps"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        return
    pc.setType("cholesky" if comm.size == 1 else "redundant")
    # The test for zero pivots is absolute, and so would depend on the units. A factor that is kept definite
    # lets conjugate gradients notice a matrix that is not.
    set_defaults(
        (pc.getOptionsPrefix() or "") + "redundant_" * (comm.size > 1),
        **({"pc_type": "cholesky"} if comm.size > 1 else {}),
        pc_factor_mat_ordering_type="nd",
        pc_factor_zeropivot=1e-300,
        pc_factor_shift_type="positive_definite",
    )


def factorise(ksp: Any, matrix: Any, dim: int) -> None:
    """Set up `ksp`, whose preconditioner is built from `matrix` if there is one. Collective."""
    pc = ksp.getPC()
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        ksp.setUp()
        return
    shifts, spare_percent, operators = list(_DIAGONAL_SHIFTS), 40, ksp.getOperators()
    while True:
        pc.reset()  # PETSc will not use a failed factor again, and reads the next flag only for a new one
        matrix.setOption(PETSc.Mat.Option.SPD, True)  # MUMPS then does not pivot
        ksp.setOperators(*operators)
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(14, spare_percent)
        if dim < 3 and matrix.getSize()[0] < _MINIMUM_DEGREE_ROWS:
            factor.setMumpsIcntl(7, 0)
        ksp.setUp()
        code, negative_pivots = factor.getMumpsInfog(1), factor.getMumpsInfog(12)
        if code >= 0 and negative_pivots == 0:
            return
        if code in _SHORT_OF_WORKSPACE and spare_percent < 200:
            spare_percent *= 3
        elif code < 0 and code not in _SINGULAR:
            raise SolverError(
                f"MUMPS failed with INFOG(1) = {code}, which mostly means too little memory. "
                "Use more nodes; or --solver iterative, if need be with --coarse multilevel."
            )
        elif shifts:
            diagonal = matrix.getDiagonal()
            diagonal.scale(shifts.pop(0))
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD)
        else:
            raise SolverError(NOT_POSITIVE)
