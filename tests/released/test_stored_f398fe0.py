"""What users stored with release f398fe0 must open, whole, ever after. These tests may grow, but never change.

That release wrote the records, levels, solutions and series in f398fe0/, from the problem files beside them.
"""

import json
import math
import shutil
from pathlib import Path
from xml.etree import ElementTree

import commands
import numpy as np
import pytest
from pytest import approx
from ufl import as_vector, dot, ds, dx

import parcm

STORED = Path(__file__).with_name("f398fe0")
# Each half of hinged.toml is 1/2 long. The span puts 1/4 on the spring of 10, and 1/4 on the cantilever of rigidity 2.
SAG_AT_HINGE = (1 / 128 + 1 / 96) / 2
SAG_AT_TIP = 1 / 40
SAG_AT_MIDSPAN = (SAG_AT_HINGE + SAG_AT_TIP) / 2 + 5 / 384 / 16


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def stored(name):
    return json.loads((STORED / name).read_text())


def keys_in(value):
    """The path to every key of a record. The libraries under `versions` are those of the machine."""
    if isinstance(value, list):
        return {path for item in value for path in keys_in(item)}
    if not isinstance(value, dict):
        return set()
    inner = {(key, *path) for key, item in value.items() if key != "versions" for path in keys_in(item)}
    return inner | {(key,) for key in value}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


def measure(mesh, over):
    return parcm.integrate(parcm.Constant(mesh, 1).ufl * over)


def check_hinged(record):
    hinge, midspan = record["probes"]
    assert (hinge["value"], midspan["value"]) == approx((SAG_AT_HINGE, SAG_AT_MIDSPAN))
    assert (midspan["moment"][0][0], midspan["unbounded"]) == (approx(1 / 32), False)
    assert 0 < midspan["scales"]["value"] < SAG_AT_TIP
    sides = {side["tags"][0]: side for side in hinge["sides"]}
    assert (sides["left"]["toward"], sides["right"]["toward"]) == (approx([-1, 0]), approx([1, 0]))
    assert sides["left"]["gradient"][0] == approx((1 / 48 + 1 / 32) / 2)
    assert sides["right"]["gradient"][0] == approx(2 * (SAG_AT_TIP - SAG_AT_HINGE) + 1 / 192)
    assert (sides["left"]["shear"][0], sides["right"]["shear"][0]) == approx((1 / 4, 1 / 4))

    wall, tip = record["reactions"]["wall"], record["reactions"]["tip"]
    assert (wall["force"], wall["moment"][0]) == approx((3 / 4, 1 / 4))
    assert (tip["force"], tip["moment"]) == (approx(1 / 4), approx([1 / 4, 1 / 8]))

    u, moment = record["extremes"]["u"], record["extremes"]["moment"]
    assert (u["min"], u["max"], moment["min"], moment["max"]) == approx((0, SAG_AT_TIP, -1 / 4, 1 / 32), abs=1e-7)
    assert (u["max_at"][0], moment["min_at"][0], moment["max_at"][0]) == approx((1, 0, 3 / 4), abs=1e-3)
    assert (moment["unbounded"], moment["unbounded_at"]) == (False, None)
    assert record["estimate"] < 1e-8 and len(record["estimate_place"]) == 2


def check_stretched(record):
    sag = 1 / (math.pi**4 * (1 / 4 + 1) ** 2 + 20 * math.pi**2 / 4)
    assert record["probes"][0]["value"] == approx(sag, rel=1e-3)
    assert record["extremes"]["u"]["max_at"] == approx([0, 0.5], abs=1e-2)
    assert record["reactions"]["*"]["force"] == approx(8 / math.pi**2, rel=1e-3)
    first, *_, last = record["adapted"]
    assert first["dofs"] < last["dofs"] == record["dofs"] <= 5000
    assert first["estimate"] > 1e-3 >= last["estimate"] == record["estimate"]
    assert record["shortfall"] is None


def check_buckling(record):
    assert record["eigenvalues"] == approx([4 * math.pi**2, 25 / 4 * math.pi**2], rel=1e-5)
    assert [probe["mode"] for probe in record["probes"]] == [1, 2]
    assert len(record["estimates"]) == 2
    assert 0 < record["estimate"] == max(record["estimates"]) < 1e-2


@pytest.mark.parametrize("source", ["problem file", "settings of the record"])
@pytest.mark.parametrize(
    ("command", "name", "check"),
    [("solve", "hinged", check_hinged), ("solve", "stretched", check_stretched), ("eigen", "buckling", check_buckling)],
)
def test_a_stored_problem_gives_its_closed_form_under_every_stored_key(copy, command, name, check, source):
    old = stored(f"{name}.json")
    if source == "settings of the record":
        lines = [f"{key} = {toml(value)}" for key, value in old["settings"].items() if key != "petsc"]
        (copy / f"{name}.toml").write_text("\n".join(lines))
    new = commands.record(command, f"{name}.toml --save again.sol", cwd=copy)
    assert keys_in(old) - keys_in(new) == set()
    check(old)
    check(new)


def test_a_problem_file_takes_the_other_spellings_of_its_keys(copy):
    record = commands.record("solve", "spellings.toml", cwd=copy)
    # A cantilever's 1/8, and the turn of the wall under a moment of 1/2.
    assert record["probes"][0]["value"] == approx(1 / 8 + 1 / 2 / 4)
    assert (record["estimate"], record["estimate_place"]) == (None, None)
    assert "<svg" in (copy / "spellings.svg").read_text()


def resumed_study(name, copy):
    """The study of a problem file, run beside the levels that the release kept."""
    old, new = stored(f"{name}.json"), commands.record("study", f"{name}.toml", cwd=copy)
    assert keys_in(old) - keys_in(new) == set()
    # Levels are filed under parcm's version, so under another they are solved again.
    if parcm.__version__ == old["runs"][0]["versions"]["parcm"]:
        assert [run["seconds"] for run in new["runs"]] == [run["seconds"] for run in old["runs"]]
    return old, new


def test_a_study_over_accuracies_takes_up_its_kept_levels(copy):
    _, study = resumed_study("accuracies", copy)
    assert (study["varied"], study["reference"]) == ("accuracy", "exact")
    # The square of sin(x + 2y), integrated over the box of 2 by 1.
    norm = math.sqrt(1 + (1 - 2 * math.cos(4) + math.cos(8)) / 16)
    for run, accuracy in zip(study["runs"], (1e-2, 1e-3), strict=True):
        assert run["estimate"] <= accuracy
        assert run["norms"][0] == approx(norm, rel=accuracy)


def test_a_study_with_an_interface_measures_its_kept_solutions(copy):
    old, study = resumed_study("degrees", copy)
    assert study["runs"][0]["errors"] == approx(old["runs"][0]["errors"], rel=1e-5)
    # The tip sags by ∫ M (1 − x) / D, with the moment M = 1/4 − x/3 + x⁴/12.
    x = np.polynomial.Polynomial([0, 1])
    work = ((1 / 4 - x / 3 + x**4 / 12) * (1 - x)).integ()
    assert study["runs"][1]["probes"][0]["value"] == approx(work(1) - work(0.5) / 2)


@pytest.mark.mpi
def test_a_scalar_saved_by_two_ranks_loads_with_its_bisected_mesh():
    u = parcm.Function.load(STORED / "scalar.sol")
    mesh = u.space.mesh
    assert (mesh.counts, u.space.element, u.space.components, u.time) == ([12, 24, 13], parcm.Element(2, 1), 1, None)
    assert max(u.errors("x^2*y^3 + x")) < 1e-11
    assert parcm.integrate(u.ufl * ds("xmin")) == approx(1 / 4 - 1)
    finer = mesh.refine(where="xmin")
    assert finer.counts[-1] > 13 and measure(finer, dx) == approx(2)


@pytest.mark.mpi
def test_a_saved_plate_keeps_its_hinge_and_its_tags():
    u = parcm.Function.load(STORED / "hinged.sol")
    assert u([[0.5, 0.3], [0.75, 0.6], [1, 0.1]]) == approx([SAG_AT_HINGE, SAG_AT_MIDSPAN, SAG_AT_TIP])
    # The file holds no material, so the moment is the rigidity times the curvature.
    assert (-2 * u([0, 0.3], 2)[0, 0], -u([0.75, 0.3], 2)[0, 0]) == approx((-1 / 4, 1 / 32))
    sides = {side["tags"][0]: side for side in u.sides([0.5, 0.3])}
    for old in stored("hinged.json")["probes"][0]["sides"]:
        assert sides[old["tags"][0]]["gradient"] == approx(old["gradient"], abs=1e-12)
    assert max(u.space.function(u.vector).errors(u)) < 1e-11
    assert (measure(u.space.mesh, dx("left")), measure(u.space.mesh, ds("wall"))) == approx((1 / 2, 1))


@pytest.mark.mpi
def test_a_saved_disc_keeps_its_curved_rim_and_its_curved_interface():
    # A moment of 1 on the rim, and a rigidity of 3 for r < 1/2. The slope is 4r/9 there, and (8r − 1/r)/9 outside.
    u = parcm.Function.load(STORED / "disc.sol")
    assert u([0, 0]) == approx(math.log(2) / 9 - 7 / 18, rel=1e-4)
    assert sorted(side["hessian"][0, 0] for side in u.sides([0.5, 0])) == approx([4 / 9, 4 / 3], rel=1e-2)
    assert u.space.interpolate(1).integral() == approx(math.pi, rel=1e-5)
    assert measure(u.space.mesh, dx("boss")) == approx(math.pi / 4, rel=1e-5)


@pytest.mark.mpi
def test_a_saved_vector_goes_on_from_its_time_and_adds_to_its_series(comm, folder):
    if comm.rank == 0:
        shutil.copytree(STORED, folder / "stored")
    state, series = parcm.Function.load(STORED / "drift.sol"), folder / "stored" / "drift.pvd"
    assert (state.time, state.space.components) == (0.5, 2)
    assert max(state.errors(["x*y + 0.5", "x^2 - 1"])) < 1e-8

    drift = parcm.Evolution(state.space, lambda t, u, rate, v: dot(rate - as_vector([1, -2]), v) * dx, "free")
    for _, u in drift.steps(state, end=1, step=0.25):
        u.write(series)
    assert u([0.5, 0.4]) == approx([0.2 + 1, 0.25 - 2])
    if comm.rank == 0:
        entries = list(ElementTree.parse(series).iter("DataSet"))
        assert [float(entry.get("timestep")) for entry in entries] == approx([0.25, 0.5, 0.75, 1])
        assert len({entry.get("file") for entry in entries}) == 4
        assert all(series.with_name(entry.get("file")).exists() for entry in entries)
        for name in ("drift-00000.vtu", "drift-00001.vtu"):
            assert series.with_name(name).read_bytes() == (STORED / name).read_bytes()


@pytest.mark.parametrize(
    ("name", "wall"),
    [
        ("short.bdf", 11),
        ("free.bdf", 11),
        ("long.nas", 11),
        ("plate.inp", "wall"),
        ("plate.unv", "wall"),
        ("plate.med.xz", "wall"),
        ("plate.exo.gz", "wall"),
        ("plate.e.bz2", "wall"),
        ("plate.xdmf", 11),
        ("plate.vtu", 11),
        ("plate.vtk", 11),
        ("plate.mesh", 11),
        ("plate.su2", "wall"),
        ("plate.vol", "wall"),
        ("plate.mphtxt", "wall"),
        ("plate.off", None),
    ],
)
def test_a_square_of_triangles_and_quadrilaterals_is_read_in_each_format(name, wall):
    mesh = parcm.Mesh.read(STORED / "meshes" / name)
    assert (mesh.counts, measure(mesh, dx)) == ([9, 16, 8], approx(1))
    if wall is not None:
        assert measure(mesh, ds(wall)) == approx(1)


@pytest.mark.parametrize(
    ("name", "skin", "surface", "tolerance"),
    [
        ("disc-v1.msh.gz", 11, 2 * math.pi, 1e-2),
        ("disc-binary-parts.msh.gz", "skin", 2 * math.pi, 1e-2),
        ("disc-v2-parametric.msh.gz", "skin", 2 * math.pi, 1e-2),
        ("quadrilaterals-order2.inp.gz", "skin", 2 * math.pi, 3e-3),
        ("hexahedra-order2.bdf.gz", 11, 4 * math.pi, 3e-3),
        ("prisms-order2.unv.gz", "skin", 4 * math.pi, 3e-3),
        ("pyramids.su2.gz", "skin", 2 + 4 * math.pi, 1e-6),
    ],
)
def test_gmshs_discs_cylinders_and_box_of_volume_pi_are_read(name, skin, surface, tolerance):
    mesh = parcm.Mesh.read(STORED / "meshes" / name, feature_angle=60)
    assert (measure(mesh, dx), measure(mesh, ds(skin))) == approx((math.pi, surface), rel=tolerance)
