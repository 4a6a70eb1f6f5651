"""The collective calls that the other layers are built from. Importing this starts MPI and PETSc."""

# ruff: noqa: E402
from parcm.runtime import launch

launch.start()

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from parcm.basics.arrays import Array, Floats, Ints, starts
from parcm.errors import ParcmError

Comm: TypeAlias = MPI.Intracomm
CommLike: TypeAlias = Comm | PETSc.Comm | None  # None stands for all ranks
Vec: TypeAlias = PETSc.Vec
Mat: TypeAlias = PETSc.Mat
KSP: TypeAlias = PETSc.KSP
PC: TypeAlias = PETSc.PC
SNES: TypeAlias = PETSc.SNES
TS: TypeAlias = PETSc.TS
Result = TypeVar("Result")

_OPERATIONS = {"sum": MPI.SUM, "max": MPI.MAX, "min": MPI.MIN}
_MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit


def communicator(comm: CommLike) -> Comm:
    """An mpi4py communicator from one of mpi4py or PETSc, or from None for all ranks."""
    if comm is None:
        return MPI.COMM_WORLD
    return comm.tompi4py() if hasattr(comm, "tompi4py") else comm


def has_package(comm: Comm, name: str) -> bool:
    """Whether every rank's PETSc has an external package, and no rank's $PARCM_WITHOUT lists it. Collective."""
    shunned = os.environ.get("PARCM_WITHOUT", "").lower().replace(",", " ").split()
    return bool(reduce(comm, name not in shunned and bool(PETSc.Sys.hasExternalPackage(name)), "min"))


@contextmanager
def agreed(comm: Comm) -> Iterator[None]:
    """Raise on every rank the ParcmError that the block raises on any. Collective; the block must not be."""
    error = None
    try:
        yield
    except ParcmError as caught:
        error = caught
    first = int(reduce(comm, comm.size if error is None else comm.rank, "min"))
    if first < comm.size:
        raise comm.bcast(error, root=first)


def on_root(comm: Comm, compute: Callable[[], Result]) -> Result:
    """Run `compute` on rank 0, and give its small result or its ParcmError to all. Collective."""
    with agreed(comm):
        result = compute() if comm.rank == 0 else None
    return comm.bcast(result)


def reduce(comm: Comm, values: ArrayLike, operation: str = "sum") -> Any:
    """The sum, max or min over ranks of a number or an array. Collective."""
    result = np.array(values, order="C")
    if result.dtype == bool:
        result = result.astype(np.int64)
    comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), _OPERATIONS[operation])
    return result if result.ndim else result.item()


def bounding_box(comm: Comm, points: Floats) -> Floats:
    """The lowest and the highest coordinates (end, coordinate) of all ranks' `points`. Collective."""
    high = reduce(comm, points.max(axis=0, initial=-np.inf), "max")
    low = reduce(comm, points.min(axis=0, initial=np.inf), "min")
    return np.array([low, high])


def offset(comm: Comm, count: int) -> int:
    """The sum of `count` over the lower ranks. Collective."""
    return comm.exscan(int(count)) or 0


def share(comm: Comm, total: int, rank: int | None = None) -> range:
    """A rank's part of an even split of range(total); by default, this rank's."""
    rank = comm.rank if rank is None else rank
    return range(total * rank // comm.size, total * (rank + 1) // comm.size)


def _send_bytes(comm: Comm, content: bytes, rank: int) -> None:
    comm.send(len(content), dest=rank)
    for start in range(0, len(content), _MESSAGE_BYTES):
        comm.Send(memoryview(content)[start : start + _MESSAGE_BYTES], dest=rank)


def _receive_bytes(comm: Comm, rank: int) -> bytes:
    received = bytearray(comm.recv(source=rank))
    for start in range(0, len(received), _MESSAGE_BYTES):
        comm.Recv(memoryview(received)[start : start + _MESSAGE_BYTES], source=rank)
    return bytes(received)


def stream_to_root(comm: Comm, content: bytes) -> Iterator[bytes]:
    """Yield on rank 0 each rank's `content` in turn, so that it holds one at a time. Collective."""
    if comm.rank != 0:
        comm.recv(source=0)  # wait to be asked, or eager sends would pile up on rank 0
        _send_bytes(comm, content, 0)
        return
    yield content
    for rank in range(1, comm.size):
        comm.send(None, dest=rank)
        yield _receive_bytes(comm, rank)


def stream_from_root(comm: Comm, produce: Callable[[int], bytes]) -> bytes:
    """This rank's content, which rank 0 makes for one rank at a time, or its ParcmError. Collective."""
    with agreed(comm):
        if comm.rank != 0:
            return _receive_bytes(comm, 0)
        waiting = list(range(1, comm.size))
        try:
            while waiting:
                _send_bytes(comm, produce(waiting[0]), waiting[0])
                del waiting[0]
        except ParcmError:
            for rank in waiting:
                _send_bytes(comm, b"", rank)
            raise
        return produce(0)


_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


def _private(comm: Comm) -> Comm:
    """A copy on which no message of a user's can be met. Collective."""
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return comm.Get_attr(_PRIVATE)


class Route:
    """Carries row i of an array to the rank destinations[i], and replies back. All calls are collective."""

    def __init__(self, comm: Comm, destinations: Ints) -> None:
        self._comm = _private(comm)
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @property
    def sources(self) -> Ints:
        """The rank that each delivered row came from."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def send(self, rows: Array) -> Array:
        """The rows delivered here, by source rank and then in their order there."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Given a row for each one delivered here, the replies to the rows that this rank sent."""
        replies = self._exchange(rows, self._received, self._sent)
        result = np.empty_like(replies)
        result[self._order] = replies
        return result

    def _exchange(self, rows: Array, outgoing: Ints, incoming: Ints) -> Array:
        result = np.empty((incoming.sum(), *rows.shape[1:]), dtype=rows.dtype)
        row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
        if row_bytes == 0:
            return result
        # Counting rows, not bytes, keeps messages over 2 GB within MPI's 32-bit counts.
        row = MPI.BYTE.Create_contiguous(row_bytes).Commit()
        # Most routes reach a few neighbours, and Alltoallv may greet every rank.
        requests = []
        for post, array, counts in (
            (self._comm.Irecv, result, incoming),
            (self._comm.Isend, np.ascontiguousarray(rows), outgoing),
        ):
            ranks = np.flatnonzero(counts)
            messages = np.column_stack([ranks, starts(counts)[ranks], counts[ranks]])
            for rank, first, count in messages.tolist():
                requests.append(post([array[first : first + count], count, row], rank))
        MPI.Request.Waitall(requests)
        row.Free()
        return result


class Gather:
    """Reads chosen entries of PETSc vectors laid out like `template`, and adds to them. Collective."""

    def __init__(self, template: Vec, indices: Ints) -> None:
        self._local = PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(template, wanted, self._local, None)

    def read(self, vector: Vec) -> Array:
        """A copy of the chosen entries (index,)."""
        self._scatter.scatter(vector, self._local, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self._local.array_r.copy()

    def add(self, values: Array, vector: Vec) -> None:
        """Add `values` (index,) to the chosen entries."""
        self._local.array_w[:] = values
        self._scatter.scatter(self._local, vector, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
