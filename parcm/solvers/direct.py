"""Sparse Cholesky factorisation, by the best package that this PETSc has."""

from typing import Any

from parcm.errors import SolverError
from parcm.parallel import Comm, PETSc, has_package, reduce

# Rounding can make a very ill-conditioned matrix indefinite. It only preconditions, so its diagonal may grow.
_DIAGONAL_SHIFTS = (1e-15, 1e-14, 1e-13, 1e-12)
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
    elif comm.size == 1:
        pc.setType("cholesky")
        pc.setFactorOrdering("nd")
    else:
        pc.setType("redundant")
        set_defaults(pc.getOptionsPrefix(), redundant_pc_type="cholesky", redundant_pc_factor_mat_ordering_type="nd")


def factorise(comm: Comm, ksp: Any, matrix: Any) -> None:
    """Set up `ksp`, whose preconditioner is built from `matrix`. Collective."""
    pc = ksp.getPC()
    for shift in (*_DIAGONAL_SHIFTS, None):
        ksp.setUp()
        by_mumps = pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps"
        # INFOG(1) is the error code, where -10 is a zero pivot, and INFOG(12) counts negative pivots.
        code, negative = (pc.getFactorMatrix().getMumpsInfog(i) if by_mumps else 0 for i in (1, 12))
        if code < 0 and code != -10:
            raise SolverError(
                f"MUMPS failed with INFOG(1) = {code}, which mostly means too little memory. "
                "Use --solver iterative, more nodes, or -mat_mumps_icntl_14 60."
            )
        if not reduce(comm, bool(code < 0 or negative > 0), "max"):
            return
        if shift is not None:
            diagonal = matrix.getDiagonal()
            diagonal.scale(shift)
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD)
            ksp.setOperators(*ksp.getOperators())
    raise SolverError(NOT_POSITIVE)
