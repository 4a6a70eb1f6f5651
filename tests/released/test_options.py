"""Every released option, used as its manual gave it. These tests may grow, but never change."""

import json
import math
import re
from pathlib import Path

import commands
import pytest

PLATE = Path(__file__).with_name("version-1") / "plate.msh"
RECORD = (
    "format dim smoothness smoothness_vector degree ranks cells h dofs free_dofs errors probes solver seconds "
    "memory_mb imbalance settings versions"
)
FUNCTIONS = (
    "sin(x)+cos(x)+tan(x)+sinh(x)+cosh(x)+tanh(x)+asin(x)+arcsin(x)+acos(x)+atan(x)+asinh(x)+acosh(1+x)+atanh(x)"
    "+atan2(x,2)+exp(x)+log(x)+ln(x)+log2(x)+log10(x)+sqrt(x)+cbrt(x)+pow(x,2)+hypot(x,1)+abs(-x)+sign(x)"
    "+min(x,1)+max(x,1)+erf(x)+pi*e^x**2"
)


def test_solve(tmp_path):
    # For u = x⁴: 2 u'''' − (3 + 1) u'' + 5 u.
    record = commands.record(
        "solve",
        f"--mesh {PLATE} --refine 1 --feature-angle 0 --smoothness 2,1,0 --degree 6 --boundary-data x^4 "
        "--source left=48-48*x^2+5*x^4 --source right=48-48*x^2+5*x^4 --bc wall=clamped --bc 12=clamped "
        "--rigidity 2 --poisson-ratio 0.3 --tension 3 --foundation 5 --lower-order 1=1 --solver iterative "
        "--tolerance 1e-12 --coarse multilevel --assembled --probe 0.5,0.3 --probe 1,1 "
        "--output u.pvtu --plot u.svg --save u.sol -ksp_max_it 500 -coarse_ksp_type preonly",
        ranks=2,
        cwd=tmp_path,
    )
    assert set(RECORD.split()) <= set(record)
    probe = record["probes"][0]
    assert (probe["point"], probe["value"], probe["gradient"][0]) == ([0.5, 0.3], *map(pytest.approx, (1 / 16, 0.5)))
    assert (probe["hessian"][0][0], probe["moment"][0][0], probe["shear"][0]) == pytest.approx((3, -6, -24))
    assert (record["solver"]["kind"], record["solver"]["converged"], record["cells"]) == ("iterative", True, 32)
    assert all((tmp_path / name).exists() for name in ("u.pvtu", "u.svg", "u.sol"))


def test_a_beam_and_the_functions_of_expressions():
    line = "--dim 1 --box 2 --bc xmin=clamped --bc free --young 24 --thickness 1 --point-load 1=6 --probe 1"
    assert commands.record("solve", f"{line} --solver direct --coarse direct")["probes"][0]["value"] == pytest.approx(1)
    x, of_one = 0.5, "sin cos tan sinh cosh tanh asin asin acos atan asinh atanh exp log log log2 log10 sqrt cbrt erf"
    expected = sum(getattr(math, name)(x) for name in of_one.split()) + math.acosh(1 + x) + math.atan2(x, 2)
    expected += x**2 + math.hypot(x, 1) + x + 1 + x + 1 + math.pi * math.e ** (x**2)
    formula = re.sub(r"\bx\b", "(x0/4+0.25)", FUNCTIONS)
    record = commands.record("solve", f"--dim 1 --box 1 --smoothness 0 --probe 1 --boundary-data {formula}")
    assert record["probes"][0]["value"] == pytest.approx(expected)


def test_dry_run():
    plan = commands.record("solve", "--dim 3 --box 16 --dry-run --ranks 64 --solver auto")
    assert (plan["dofs"], plan["ranks"], plan["per_rank"]["cells"]) == (873267, 64, 384)
    assert plan["memory_mb"]["sum"] > plan["memory_mb"]["max"] > 0 and plan["nonzeros"] > plan["dofs"]


def test_study(tmp_path):
    line = "--dim 2 --degree 7 --box 2 4 --exact sin(4*x)*cos(5*y) --interpolate --checkpoint kept"
    files = "--csv t.csv --latex t.tex --plot t.pdf --json t.json --output u.vtu --save u.sol"
    assert commands.run("study", f"{line} {files}", cwd=tmp_path).returncode == 0
    study = json.loads((tmp_path / "t.json").read_text())
    assert {"format", "runs", "rates", "expected_rates", "roundoff", "varied", "reference"} <= set(study)
    assert [run["errors"][0] for run in study["runs"]] == pytest.approx([6.3298e-4, 2.5160e-6], rel=1e-3)
    assert (study["varied"], study["reference"], len(study["runs"][0]["norms"])) == ("box", "exact", 3)
    assert (tmp_path / "t.csv").read_text().startswith("box,h,cells,dofs,error_0,rate_0,roundoff_0,error_1")
    assert all((tmp_path / name).exists() for name in ("kept", "t.tex", "t.pdf", "u.vtu", "u.sol"))


def test_eigen(tmp_path):
    line = "--dim 2 --box 3 --degree 8 --bc simply-supported --count 1"
    modes = commands.record("eigen", f"{line} --density 4 --probe 0.5,0.5 --save m.sol --plot m.png", cwd=tmp_path)
    assert modes["eigenvalues"] == pytest.approx([math.pi**4])
    assert (modes["probes"][0]["mode"], modes["probes"][0]["value"]) == (1, pytest.approx(1, rel=1e-6))
    assert (tmp_path / "m-1.sol").exists() and (tmp_path / "m.png").exists()
    assert commands.record("eigen", f"{line} --buckling")["eigenvalues"] == pytest.approx([2 * math.pi**2])
