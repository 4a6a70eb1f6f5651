"""Sparse factorisation, by the best package that this PETSc has."""

import ctypes
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from parcm.errors import ParcmError, SolverError
from parcm.runtime.parallel import KSP, PC, Comm, Mat, PETSc, has_package, reduce

# Rounding can make a very ill-conditioned matrix indefinite. It only preconditions, so its diagonal may grow.
_DIAGONAL_SHIFTS = (1e-15, 1e-14, 1e-13, 1e-12)
_MINIMUM_DEGREE_ROWS = 100_000  # up to here, in 2D, nested dissection takes longer to find than it saves
_SHORT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)  # values of INFOG(1) that a larger ICNTL(14) cures
_SINGULAR = (-10, -40)
_SYMMETRY = 1e-11  # of a row, which the rounding of its entries does not reach
PARALLEL_ANALYSIS_ENTRIES = 5e7  # a smaller graph fits rank 0, which finds a better ordering by itself
_LEANER = "--solver iterative, if need be with --coarse multilevel"
_ADVICE = {
    (-5, -7): (
        "it could not allocate memory for its analysis. Unless MUMPS was built with PT-Scotch or ParMETIS, rank 0 does "
        f"that alone and more nodes do not help: give rank 0 a node of its own, or use {_LEANER}"
    ),
    (-13,): f"it could not allocate memory. Use more nodes; or {_LEANER}",
    (-19,): "the memory that ICNTL(23) allows is too little. Raise or drop -mat_mumps_icntl_23",
    (-51,): (
        "the matrix has too many entries for an ordering package with 32-bit integers. Use an ordering of MUMPS's own "
        f"(-mat_mumps_icntl_28 1 -mat_mumps_icntl_7 2), packages with 64-bit integers, or {_LEANER}"
    ),
    (-38,): "it was built without a parallel ordering. Drop -mat_mumps_icntl_28 2",
    _SHORT_OF_WORKSPACE: "its workspace is too small. Raise -mat_mumps_icntl_14",
}
NOT_POSITIVE = (
    "the matrix is not positive definite. Look for a prestress or compression past buckling (parcm eigen --buckling "
    "finds its factor), a negative coefficient, or cells too small for double precision at this order."
)


def mumps_failure(code: int) -> SolverError:
    """The error for a value of INFOG(1)."""
    others = f"see the error codes in its manual. Drop any -mat_mumps options, or use {_LEANER}"
    advice = next((text for codes, text in _ADVICE.items() if code in codes), others)
    return SolverError(f"MUMPS failed with INFOG(1) = {code}: {advice}.")


@contextmanager
def explaining_mumps() -> Iterator[None]:
    """Turn the PETSc error that MUMPS causes, on all ranks alike, into a SolverError."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while cause is not None:  # an error inside a Python preconditioner is wrapped in another
            if isinstance(cause, ParcmError):
                raise cause from None
            if found := re.search(r"MUMPS.*INFOG\(1\)=(-\d+)", str(cause)):
                raise mumps_failure(int(found[1])) from None
            cause = cause.__cause__ or cause.__context__
        raise


def set_defaults(prefix: str, **defaults: object) -> None:
    """Put options in PETSc's database where the user has not."""
    options = PETSc.Options(prefix or None)
    for name, value in defaults.items():
        if not options.hasName(name):
            options[name] = value


@contextmanager
def with_defaults(prefix: str, defaults: Mapping[str, object]) -> Iterator[None]:
    """`set_defaults` for one block, so that later solvers of another kind do not meet them."""
    options = PETSc.Options(prefix or None)
    added = [name for name in defaults if not options.hasName(name)]
    set_defaults(prefix, **defaults)
    try:
        yield
    finally:
        for name in added:
            del options[name]


def choose_cholesky(comm: Comm, pc: PC) -> None:
    """Make `pc` a Cholesky solve. Call this before its setFromOptions."""
    if has_package(comm, "mumps"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        return
    pc.setType("cholesky" if comm.size == 1 else "redundant")
    # The test for zero pivots is absolute, and so would depend on the units. A factor that is kept definite
    # lets conjugate gradients notice a matrix that is not.
    prefix = pc.getOptionsPrefix() or ""
    if comm.size > 1:
        prefix += "redundant_"
        set_defaults(prefix, pc_type="cholesky")
    set_defaults(
        prefix, pc_factor_mat_ordering_type="nd", pc_factor_zeropivot=1e-300, pc_factor_shift_type="positive_definite"
    )


def choose_factorisation(comm: Comm, pc: PC, symmetric: bool) -> None:
    """Make `pc` an exact solve with a matrix that need not be definite. Call this before its setFromOptions."""
    if has_package(comm, "mumps"):
        pc.setType("cholesky" if symmetric else "lu")
        pc.setFactorSolverType("mumps")
        return
    pc.setType("lu" if comm.size == 1 else "redundant")
    prefix = "" if comm.size == 1 else "redundant_"
    set_defaults(prefix, pc_factor_mat_ordering_type="nd", pc_factor_zeropivot=1e-300)


def _is_symmetric(matrix: Mat) -> bool:
    """By products with random vectors. Each row is judged by its own size, so units do not matter. Collective."""
    comm, (x, image) = matrix.getComm().tompi4py(), matrix.createVecs()
    random, mirrored = np.random.default_rng(comm.rank), image.duplicate()
    sizes, gaps = np.zeros((2, x.getLocalSize()))
    for _ in range(3):  # one product may be small by chance
        x.array_w[:] = random.standard_normal(len(sizes))
        matrix.mult(x, image)
        matrix.multTranspose(x, mirrored)
        sizes += np.abs(image.array_r)
        gaps += np.abs(image.array_r - mirrored.array_r)
    return bool(reduce(comm, (gaps <= _SYMMETRY * sizes).all(), "min"))


def suit_factorisation(pc: PC, matrix: Mat) -> None:
    """Go over to LU if the `matrix` is not symmetric, since Cholesky would read only half of it. Collective.

    A symmetric form does not ensure that: its components may get unlike signs, and its terms on curves are one-sided.
    """
    if pc.getType() != "cholesky" or PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type") or _is_symmetric(matrix):
        return
    package = pc.getFactorSolverType()
    pc.setType("lu")
    pc.setFactorSolverType(package)
    pc.setFromOptions()


def _by_mumps(pc: PC) -> bool:
    return pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps"


def met_zero_pivot(ksp: KSP) -> bool:
    """Whether MUMPS, which pivots, found the matrix of a `ksp` that is set up to be singular."""
    pc = ksp.getPC()
    return _by_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(1) in _SINGULAR


def _orders_in_parallel() -> bool:
    """Whether MUMPS was built with PT-Scotch or ParMETIS, which PETSc having them does not tell.

    It then has these wrappers. Merely trying would make it complain on standard output.
    """
    libraries = ctypes.CDLL(PETSc.__file__), ctypes.CDLL(None)
    return any(hasattr(library, name) for library in libraries for name in ("mumps_dgraphinit_", "mumps_parmetis_"))


def _set_up(ksp: KSP, matrix: Mat, dim: int, spare_percent: int) -> Mat:
    """Have MUMPS factorise, and return its factor."""
    comm, pc = matrix.getComm().tompi4py(), ksp.getPC()
    large = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] >= PARALLEL_ANALYSIS_ENTRIES
    in_parallel = comm.size > 1 and large and reduce(comm, _orders_in_parallel(), "min")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(14, spare_percent)
    factor.setMumpsIcntl(28, 2 if in_parallel else 1)
    if dim < 3 and matrix.getSize()[0] < _MINIMUM_DEGREE_ROWS:
        factor.setMumpsIcntl(7, 0)
    ksp.setUp()
    return factor


@explaining_mumps()
def factorise(ksp: KSP, matrix: Mat, dim: int, *, definite: bool = True) -> None:
    """Set up `ksp`, whose preconditioner is built from `matrix`. Collective.

    A matrix that should be `definite` and is not is refused. Any other singular one is left for the solve.
    """
    pc = ksp.getPC()
    if not _by_mumps(pc):
        ksp.setUp()
        return
    definite = definite and pc.getType() == "cholesky"
    shifts, spare_percent, operators = list(_DIAGONAL_SHIFTS), 40, ksp.getOperators()
    while True:
        if definite:
            pc.reset()  # PETSc reads the next flag only for a new factor
            matrix.setOption(PETSc.Mat.Option.SPD, True)  # MUMPS then does not pivot
            ksp.setOperators(*operators)
        factor = _set_up(ksp, matrix, dim, spare_percent)
        code, negative_pivots = factor.getMumpsInfog(1), factor.getMumpsInfog(12)
        if code in _SHORT_OF_WORKSPACE and spare_percent < 200:
            spare_percent *= 3
        elif code < 0 and code not in _SINGULAR:
            raise mumps_failure(code)
        elif not definite or (code >= 0 and negative_pivots == 0):
            return
        elif shifts:
            diagonal = matrix.getDiagonal()
            diagonal.scale(shifts.pop(0))
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD)
        else:
            raise SolverError(NOT_POSITIVE)
        pc.reset()  # PETSc will not use a failed factor again
        ksp.setOperators(*operators)
