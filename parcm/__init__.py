"""C^m-conforming finite elements on simplicial meshes, in parallel.

The public interface is the names in `__all__` and in `parcm.element.__all__`. They are imported on first use,
so that the element can be had without starting MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parcm.basics.version import VERSION as __version__

if TYPE_CHECKING:
    from parcm.element import Element
    from parcm.errors import InputError, ParcmError, SolverError
    from parcm.library.functions import Function, Space
    from parcm.library.polyharmonic import Load, Polyharmonic
    from parcm.library.problems import Modes
    from parcm.library.variational import Constant, Evolution, Variational, integrate
    from parcm.mesh.mesh import Mesh
    from parcm.output.decomposition import plot_decomposition
    from parcm.problem.conditions import Condition

__all__ = [
    "Condition",
    "Constant",
    "Element",
    "Evolution",
    "Function",
    "InputError",
    "Load",
    "Mesh",
    "Modes",
    "ParcmError",
    "Polyharmonic",
    "SolverError",
    "Space",
    "Variational",
    "__version__",
    "integrate",
    "plot_decomposition",
]

_HOMES = {
    "Condition": "problem.conditions",
    "Element": "element",
    "Mesh": "mesh.mesh",
    "Modes": "library.problems",
    "plot_decomposition": "output.decomposition",
    **dict.fromkeys(("Function", "Space"), "library.functions"),
    **dict.fromkeys(("Load", "Polyharmonic"), "library.polyharmonic"),
    **dict.fromkeys(("Constant", "Evolution", "Variational", "integrate"), "library.variational"),
    **dict.fromkeys(("InputError", "ParcmError", "SolverError"), "errors"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parcm' has no attribute '{name}'")
    return getattr(import_module(f"parcm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
