import json
import re
import subprocess

import commands
import numpy as np
import pytest
from scipy.integrate import solve_bvp

EXAMPLES = commands.ROOT / "examples"


def last_number(text, words):
    return float(re.findall(rf"{words} (-?[\d.e+-]*\d)", text)[-1])


@pytest.mark.parametrize(
    ("name", "side", "dofs", "error"),
    [
        ("1-interpolation-2d-c1", 2, 158, 6.3298e-4),
        ("2-interpolation-2d-c2", 2, 191, 1.0298e-4),
        ("3-interpolation-3d-c1", 1, 1158, 1.8331),
        ("4-biharmonic-2d", 8, 694, 2.8246e-4),
        ("5-triharmonic-2d", 2, 191, 4.9484e-4),
        ("6-biharmonic-3d", 1, 582, 5.4577e-1),
    ],
)
def test_the_papers_experiments(record_here, name, side, dofs, error):
    (run,) = record_here("study", [EXAMPLES / "paper" / f"{name}.toml", "--box", side])["runs"]
    assert (run["dofs"], run["errors"][0]) == (dofs, pytest.approx(error, rel=1e-2))


def test_cantilever(tmp_path):
    output = commands.python(EXAMPLES / "cantilever.py", ranks=2, cwd=tmp_path).stdout
    assert last_number(output, "tip") == pytest.approx(0.129075, rel=1e-4)


def test_convergence():
    assert last_number(commands.python(EXAMPLES / "convergence.py").stdout, "error") == pytest.approx(
        3.6165e-10, rel=1e-2
    )


def cahn_hilliard(folder, *arguments):
    """The columns of time, mass, energy and norm."""
    output = commands.python(EXAMPLES / "cahn_hilliard.py", *arguments, cwd=folder).stdout
    return np.array([re.findall(r" ([\d.e+-]*\d)", line) for line in output.splitlines()], dtype=float).T


def test_cahn_hilliard_keeps_its_mass_and_loses_energy(tmp_path):
    _, mass, energy, norm = cahn_hilliard(tmp_path, 0.02)
    assert np.abs(mass - 0.1).max() < 1e-11 and (np.diff(energy) < 0).all() and norm[-1] > 3 * norm[0]


def test_a_small_wave_grows_at_the_rate_of_linear_theory(tmp_path):
    time, _, _, norm = cahn_hilliard(tmp_path, 0.002, "1e-5*sin(4*pi*x + 1)*cos(2*pi*y)")
    square = 20 * np.pi**2
    assert np.polyfit(time, np.log(norm), 1)[0] == pytest.approx(square * (1 - 0.04**2 * square), rel=5e-3)


def test_the_von_karman_disc_obeys_its_radial_equations(tmp_path):
    def slopes(r, y):  # of w'/r, u/r, their derivatives, and w; the solver adds the terms in 1/r
        turn, shift, turn_slope, shift_slope, _ = y
        force = 12 * (1.3 * shift + r * shift_slope + (r * turn) ** 2 / 2)
        stretch = -turn * (turn + r * turn_slope) - 0.35 * turn**2
        return np.array([turn_slope, shift_slope, force * turn + 500 / 2, stretch, r * turn])

    radii = np.linspace(0, 1, 200)
    guess = np.outer([8, 0, 0, 0, 0], radii**2 - 1)
    radial = solve_bvp(
        slopes,
        lambda a, b: np.r_[a[2:4], b[:2], b[4]],
        radii,
        guess,
        S=np.diag([0, 0, -3, -3, 0]),
        tol=1e-7,
        max_nodes=10**5,
    )
    output = commands.python(EXAMPLES / "von_karman.py", ranks=2, cwd=tmp_path).stdout
    assert radial.success and last_number(output, "deflection") == pytest.approx(radial.y[4, 0], rel=1e-6)


def test_strain_gradient_elasticity_finds_its_manufactured_solution(tmp_path):
    outputs = (commands.python(EXAMPLES / "strain_gradient.py", side, ranks=2, cwd=tmp_path).stdout for side in (1, 2))
    coarse, fine = (last_number(output, "error") for output in outputs)
    assert np.log2(coarse / fine) > 9.5 and fine < 1e-5


def test_the_stream_function_is_kovasznays(tmp_path):
    output = commands.python(EXAMPLES / "kovasznay.py", ranks=2, cwd=tmp_path).stdout
    assert last_number(output, "error") < 1e-8


def test_the_fitted_thickness_is_the_true_one(tmp_path):
    output = commands.python(EXAMPLES / "thickness.py", cwd=tmp_path).stdout
    assert [float(x) for x in re.findall(r"[+-][\d.]+", output)] == pytest.approx([1, 0.4, 0, -0.3], abs=1e-3)


def test_differentiable():
    output = commands.python(EXAMPLES / "differentiable.py").stdout
    assert last_number(output, "gradient across the diagonal") < 1e-8
    assert last_number(output, "hessian across the diagonal") > 1e-2


def test_the_bracket_obeys_reciprocity(tmp_path):
    """A force at one probe moves the other as much as the reverse."""

    def deflections(*arguments):
        finished = commands.run("solve", [EXAMPLES / "bracket" / "bracket.toml", *arguments, "--json", "-"], ranks=2)
        return [probe["value"] for probe in json.loads(finished.stdout)["probes"]]

    at_tip, at_edge = deflections("--source", 0), deflections("--source", 0, "--point-load", "150,160=100")
    assert at_tip[1] > 0
    assert at_tip[0] == pytest.approx(at_edge[1], rel=1e-8)


@pytest.mark.parametrize("script", sorted(path.name for path in (commands.ROOT / "jobs").glob("*.[sp][lb]*")))
def test_the_bodies_of_the_batch_scripts_run(tmp_path, script):
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    environment = {
        "PARCM_HOME": str(commands.ROOT),
        "PARCM_PROBLEM": "--dim 2 --box 4 --exact (sin(2*pi*x)*sin(2*pi*y))^2",
        "SLURM_NTASKS": "2",
        "PBS_O_WORKDIR": str(tmp_path),
        "PBS_NODEFILE": str(tmp_path / "nodes"),
    }
    line = ["timeout", "120", "bash", commands.ROOT / "jobs" / script]
    subprocess.run(line, cwd=tmp_path, env=commands.ENVIRONMENT | environment, check=True, capture_output=True)
    record = json.loads(max(tmp_path.glob("*.json")).read_text())
    run = record.get("runs", [record])[0]
    assert (run["ranks"], run["errors"][0]) == (2, pytest.approx(1.6008e-2, rel=1e-3))
