"""The space of one element on one mesh, as problems cut that mesh ever further."""

from copy import copy

from parcm.basics.arrays import Bools
from parcm.element.decomposition import Element
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import reduce
from parcm.space.full import FullSpace, require_room


class Widening:
    """The earlier spaces are kept, so that their vectors keep their meaning. All calls are collective."""

    def __init__(self, mesh: Mesh, element: Element) -> None:
        require_room(mesh, element)
        self._element = element
        self._meshes: tuple[Mesh, ...] = (mesh,)
        self._spaces: dict[Mesh, FullSpace] = {}  # made when they are first needed

    def copy(self) -> "Widening":
        """One that widens by itself from here on."""
        return copy(self)

    def widen(self, cuts: Bools) -> None:
        """Give each side of the `cuts` (cell, facet) its own DoFs."""
        whole, known = self._meshes[0], self._meshes[-1].cuts
        if reduce(whole.comm, (cuts & ~known).any(), "max"):
            self._meshes += (whole.cut(cuts | known),)

    @property
    def dofs(self) -> int:
        """Of the widest. Not collective."""
        return self._element.dimension(self._meshes[-1].counts)

    def widest(self) -> FullSpace:
        return self._space(self._meshes[-1])

    def having(self, dofs: float) -> FullSpace | None:
        """The widest with so many DoFs, if there is one."""
        for mesh in reversed(self._meshes):
            if self._element.dimension(mesh.counts) == dofs:
                return self._space(mesh)
        return None

    def _space(self, mesh: Mesh) -> FullSpace:
        if mesh not in self._spaces:
            self._spaces[mesh] = FullSpace(mesh, self._element)
        return self._spaces[mesh]
