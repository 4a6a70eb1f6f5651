import math
from itertools import combinations

import meshes
import numpy as np
import pytest

import parcm
from parcm.mesh.counts import box_counts, refined_counts
from parcm.mesh.partition import bisect_geometrically

pytestmark = pytest.mark.mpi


def gathered(comm, array):
    return np.concatenate(comm.allgather(array))


@pytest.mark.parametrize(("dim", "side"), [(1, 1), (1, 7), (2, 5), (3, 3), (4, 2), (5, 1)])
def test_a_box_has_the_predicted_counts_and_even_shares(comm, dim, side):
    mesh = parcm.Mesh.box(dim, side)
    assert mesh.counts == box_counts(dim, side)
    assert sum((-1) ** i * count for i, count in enumerate(mesh.counts)) == 1
    assert comm.allreduce(mesh.volumes.sum()) == pytest.approx(1)
    assert np.ptp(comm.allgather(len(mesh.cells))) <= 1
    assert ((mesh.marks(dim - 1) > 0) == mesh.on_boundary).all()


@pytest.mark.parametrize("seed", range(6))
def test_every_entity_has_one_owner_and_one_number(comm, seed):
    dim = 2 + seed % 2
    mesh = meshes.random_mesh(dim, 6 - dim, seed)
    cells = gathered(comm, mesh.cells.vertices).tolist()
    for size, entities in enumerate(mesh.entities, 1):
        expected = {face for cell in cells for face in combinations(cell, size)}
        assert sorted(map(tuple, gathered(comm, entities.vertices[entities.owned]).tolist())) == sorted(expected)
        labelled = np.unique(gathered(comm, np.column_stack([entities.numbers, entities.vertices])), axis=0)
        assert labelled[:, 0].tolist() == list(range(len(expected)))


def test_ownership_is_spread_evenly(comm):
    for entities in parcm.Mesh.box(3, 6).entities:
        assert max(comm.allgather(entities.owned.sum())) <= 1.03 * entities.total / comm.size


@pytest.mark.parametrize("without", ["", "ptscotch,parmetis"])
@pytest.mark.parametrize("seed", range(3))
def test_partitions_are_even_and_compact(comm, monkeypatch, seed, without):
    monkeypatch.setenv("PARCM_WITHOUT", without)
    mesh = meshes.random_mesh(2, 16, seed)
    assert mesh.counts == box_counts(2, 16)
    assert max(comm.allgather(len(mesh.cells))) <= 1.06 * 512 / comm.size
    assert comm.allreduce((~mesh.entities[1].owned).sum()) <= 30 * (comm.size - 1)


def test_bisection_cuts_through_rows_of_equal_coordinates(comm):
    centres = np.array(list(np.ndindex(7, 5)), dtype=float)[comm.rank :: comm.size]
    counts = np.bincount(gathered(comm, bisect_geometrically(comm, centres)))
    assert len(counts) == comm.size and np.ptp(counts) <= 1


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_a_refined_box_is_the_finer_box_with_its_tags(comm, dim):
    def described(mesh):
        tags = np.sort(mesh.marks(dim - 1), axis=1)
        return sorted(gathered(comm, np.column_stack([mesh.corners.sum(axis=1), tags])).tolist())

    times = 1 if dim == 4 else 2
    refined = parcm.Mesh.box(dim, 1).refine(times)
    assert refined.counts == refined_counts(box_counts(dim, 1), times) == box_counts(dim, 2**times)
    assert described(refined) == described(parcm.Mesh.box(dim, 2**times))


def test_refinement_does_not_depend_on_the_numbering(comm):
    points, cells = meshes.jittered(3, 2, 0)
    refined = [parcm.Mesh.from_arrays(*meshes.renumbered(points, cells, {}, seed)).refine() for seed in (1, 2)]
    first, second = (np.sort(gathered(comm, mesh.corners.mean(axis=1) @ [1, math.e, math.pi])) for mesh in refined)
    assert first == pytest.approx(second, abs=1e-14)


def test_meshes_beyond_the_limits_are_refused_at_once():
    with pytest.raises(parcm.InputError, match="beyond the limit"):
        parcm.Mesh.box(3, 100000)
    with pytest.raises(parcm.InputError, match="but the job has"):
        parcm.Mesh.box(2, 1).refine(18)
