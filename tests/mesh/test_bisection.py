import meshes
import numpy as np
import pytest

import parcm
from parcm.element.lattice import faces
from parcm.element.simplex import measures
from parcm.runtime.parallel import MPI, reduce

pytestmark = pytest.mark.mpi


def tagged_measure(mesh, dim, chosen):
    return reduce(mesh.comm, measures(mesh.corners[:, np.array(faces(mesh.dim, dim))][chosen]).sum())


def shapes(mesh):
    """Each cell's volume over its diameter's power, from all ranks."""
    return np.sort(np.concatenate(mesh.comm.allgather(mesh.volumes / mesh.diameters**mesh.dim)))


def refined_at_random(mesh, seed, steps):
    rng = np.random.default_rng(seed)
    centre = rng.random(mesh.dim).round(1)
    for step in range(steps):
        middle, radius = centre + rng.normal(0, 0.1, mesh.dim) / 2**step, 0.4 / 2**step
        mesh = mesh.refine(where=lambda *x, m=middle, r=radius: np.abs(np.array(x).T - m).max(axis=1) < r)
    return mesh


@pytest.mark.parametrize(("dim", "steps"), [(1, 8), (2, 12), (3, 4), (4, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_bisection_conforms_keeps_its_angles_and_ignores_numbers_and_ranks(dim, steps, seed):
    points, cells = meshes.jittered(dim, 3 if dim < 3 else 2, seed)
    tags = meshes.side_tags(points, cells) if dim > 1 else {}
    first = parcm.Mesh.from_arrays(*meshes.renumbered(points, cells, tags, seed))
    mesh = refined_at_random(first, seed, steps)
    assert mesh.counts[-1] > first.counts[-1]
    assert reduce(mesh.comm, mesh.volumes.sum()) == pytest.approx(1)
    # A hanging node would leave facets with one cell inside the cube.
    assert tagged_measure(mesh, dim - 1, mesh.on_boundary) == pytest.approx(2 * dim)
    assert sum(count * (-1) ** j for j, count in enumerate(mesh.counts)) == 1
    assert tagged_measure(mesh, dim - 1, mesh.marks(dim - 1) > 0) == pytest.approx(len(tags))
    if dim < 4:  # every shape turns up within d² generations
        generations = [first.bisect(np.full(first.cuts.shape, depth)) for depth in range(dim**2)]
        assert shapes(mesh)[0] >= min(shapes(uniform)[0] for uniform in generations) * (1 - 1e-9)
    assert shapes(mesh)[0] > shapes(first)[0] / 2**dim
    alone = refined_at_random(parcm.Mesh.from_arrays(points, cells, tags, comm=MPI.COMM_SELF), seed, steps)
    assert alone.counts == mesh.counts and shapes(alone) == pytest.approx(shapes(mesh))
    assert len(mesh.cells) <= 1.2 * mesh.counts[-1] / mesh.comm.size + 2


def test_refinement_at_a_tag_follows_its_curve_and_stays_near_it():
    first = meshes.boss()
    mesh = first.refine(4, where="ring")
    on_ring = mesh.corners[:, np.array(faces(2, 1))][mesh.marks(1) > 0]
    assert np.linalg.norm(on_ring, axis=2) == pytest.approx(0.5, rel=1e-5)
    assert reduce(mesh.comm, len(on_ring)) == 2 * 18 * 2**4
    assert mesh.counts[-1] < first.counts[-1] * 4**4 / 8
    assert meshes.volume(mesh) == pytest.approx(meshes.volume(first), rel=1e-12)


@pytest.mark.parametrize(
    ("where", "words"), [("rng", "Did you mean 'ring'"), (lambda x: x > 0, "2 arrays"), (np.add, "true or false")]
)
def test_a_bad_choice_of_cells_is_refused(where, words):
    with pytest.raises(parcm.InputError, match=words):
        meshes.boss().refine(where=where)
