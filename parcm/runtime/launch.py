"""Starting MPI and PETSc. Every function is collective over all ranks, and does its work once."""

import atexit
import logging
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

from parcm.basics.version import VERSION
from parcm.errors import InputError
from parcm.runtime import ending, launchers, threads

_INSTALL_HINT = (
    "Run jobs/local.sh from a checkout, which installs it; on a cluster, load the PETSc module; "
    "or build it with: pip install mpi4py petsc petsc4py"
)
_REAL_HINT = (
    "Load the module of such a build, or point PETSC_DIR and PETSC_ARCH at one; "
    "with conda, install 'petsc=*=*real*'; on Debian, python3-petsc4py-real."
)
_started = False


@cache
def start_mpi() -> Any:
    """The communicator of all ranks."""
    threads.cap()
    launchers.leave_slurm_shell()
    try:
        import mpi4py

        # Its default is MPI_THREAD_MULTIPLE, for which Open MPI may give up UCX. MPI4PY_RC_THREAD_LEVEL overrides this.
        vars(mpi4py.rc).setdefault("thread_level", "funneled")
        from mpi4py import MPI
    except ImportError as error:
        raise InputError(f"{error.name or 'MPI'} cannot be imported ({error}). {_INSTALL_HINT}") from None
    announced = launchers.launched_as()[1]
    if announced > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {announced} processes, but MPI sees each one alone, so they would run as "
            f"copies. Use the mpirun of mpi4py's MPI ({mpi_name()}), or give srun the matching --mpi=..."
        )
    ending.watch(MPI.COMM_WORLD)
    return MPI.COMM_WORLD


def start(petsc_arguments: Sequence[str] = ()) -> None:
    """Initialise MPI and PETSc, once the ranks have found that they can work together."""
    global _started
    if _started:
        return
    world = start_mpi()
    from mpi4py import MPI

    host = MPI.Get_processor_name()
    problems, builds, demands = zip(*world.allgather((*_load_petsc(), threads.demand(host))), strict=True)
    for problem, build, demand in zip(problems, builds, demands, strict=True):
        if problem:
            raise InputError(problem if all(problems) else f"on {demand.host}, {problem}")
        if build != builds[0]:
            raise InputError(
                f"rank 0 runs {builds[0]}, but a rank on {demand.host} runs {build}. Use one installation everywhere."
            )
    import petsc4py

    # PETSc's signal handler would print a stack of C functions on every rank.
    petsc4py.init(["parcm", "-no_signal_handler", *petsc_arguments])
    atexit.register(_finalise_petsc)
    _started = True
    if world.rank == 0 and (warning := threads.crowding(demands)):
        logging.getLogger("parcm").warning("warning: %s", warning)


def _load_petsc() -> tuple[str, str]:
    """What keeps this rank from using its PETSc, if anything, and else which build it has. Not collective."""
    try:
        import petsc4py.lib

        library = petsc4py.lib.ImportPETSc()
    except (ImportError, ValueError) as error:
        needs_numpy = "It needs the numpy that it was built with: pip install 'numpy<2'"
        return f"petsc4py cannot be loaded ({error}). {needs_numpy if 'numpy' in str(error) else _INSTALL_HINT}", ""
    scalars = library.ScalarType.__name__
    if scalars != "float64":
        return f"this PETSc's scalars are {scalars}, but parcm needs real ones in double precision. {_REAL_HINT}", ""
    return "", f"parcm {VERSION} on PETSc {petsc4py.__version__} with {library.IntType.__name__} indices"


def mpi_name() -> str:
    """Not collective."""
    from mpi4py import MPI

    return str(MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\x00 "))


def _finalise_petsc() -> None:
    """petsc4py would do this after Python has gone, and crash on freeing our Python matrices."""
    for name in ("slepc4py.SLEPc", "petsc4py.PETSc"):
        if name in sys.modules:
            sys.modules[name]._finalize()
