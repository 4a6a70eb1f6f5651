import commands
import pytest

from parcm.runtime.parallel import MPI, has_package
from parcm.solvers.direct import mumps_failure

pytestmark = pytest.mark.skipif(not has_package(MPI.COMM_SELF, "mumps"), reason="this PETSc has no MUMPS")

LOWERED_THRESHOLD = (
    "import runpy; from parcm.solvers import direct; direct.PARALLEL_ANALYSIS_ENTRIES = 0;"
    "runpy.run_module('parcm.solve', run_name='__main__')"
)


def test_a_large_matrix_is_analysed_in_parallel_exactly_if_mumps_can():
    line = ["--dim", 2, "--box", 16, "--solver", "direct"]
    can = commands.run("solve", [*line, "-mat_mumps_icntl_28", 2], ranks=2).returncode == 0
    script = "import os; os.environ['PETSC_OPTIONS'] = '-ksp_view';" + LOWERED_THRESHOLD
    output = commands.python("-c", script, *line, ranks=2).stdout
    assert f"type of analysis done): {2 if can else 1}" in output and "No parallel ordering" not in output


@pytest.mark.parametrize(
    ("command", "line", "words"),
    [
        ("solve", "--solver direct -mat_mumps_icntl_25 5", "Drop any -mat_mumps options"),
        ("solve", "--solver iterative --coarse direct -coarse_mat_mumps_icntl_25 5", "Drop any -mat_mumps options"),
        ("eigen", "--solver direct -mat_mumps_icntl_25 5", "Drop any -mat_mumps options"),
        ("solve", "--solver direct --box 64 -mat_mumps_icntl_23 1", "Raise or drop -mat_mumps_icntl_23"),
    ],
)
def test_a_failure_in_any_phase_gives_one_message(command, line, words):
    """ICNTL(25) asks for a null vector that is not there, which fails in the solve phase."""
    commands.assert_one_message(commands.run(command, f"--dim 2 {line}", ranks=2), 1, "MUMPS failed", words)


def test_the_advice_fits_the_code():
    assert all("analysis" in str(mumps_failure(code)) for code in (-5, -7))
    assert "32-bit" in str(mumps_failure(-51)) and "memory" not in str(mumps_failure(-51))
    assert [code for code in range(-90, 0) if "Use more nodes" in str(mumps_failure(code))] == [-13]


def test_without_mumps_the_dry_run_counts_the_factor_on_every_rank(record_here, monkeypatch):
    def fullest(line, without):
        monkeypatch.setenv("PARCM_WITHOUT", without)
        return record_here("solve", f"{line} --dry-run")["memory_mb"]["max"]

    line = "--box 16 --refine 1 --ranks 512 --solver iterative --coarse"
    assert fullest(f"{line} direct", "") < 400 and 10_000 < fullest(f"{line} direct", "mumps") < 25_000
    assert fullest(f"{line} multilevel", "mumps") == fullest(f"{line} multilevel", "")
    assert fullest("--box 8 --ranks 64 --solver direct", "mumps") > 2500  # the factor alone
