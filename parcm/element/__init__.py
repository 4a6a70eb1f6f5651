"""The C^m element on one simplex. It needs no mesh, MPI or PETSc, and takes arrays of numpy, PyTorch or JAX.

The construction is that of Chen, Chen, Gao, Huang and Wei, "Implementation and Basis Construction for
Smooth Finite Element Spaces".
"""

from parcm.element.bernstein import bernstein, bernstein_integral, bernstein_mass, dual_functionals
from parcm.element.decomposition import Element
from parcm.element.lattice import lattice, lattice_index
from parcm.element.local import local_basis, local_dof_matrix, local_frame, local_to_global
from parcm.element.quadrature import quadrature
from parcm.element.simplex import barycentric_gradients, normal_frames
from parcm.element.tables import basis_coefficients, dof_matrix, stiffness, tabulate
from parcm.element.tensors import full_tensor, symmetric_power, symmetric_product

__all__ = [
    "Element",
    "barycentric_gradients",
    "basis_coefficients",
    "bernstein",
    "bernstein_integral",
    "bernstein_mass",
    "dof_matrix",
    "dual_functionals",
    "full_tensor",
    "lattice",
    "lattice_index",
    "local_basis",
    "local_dof_matrix",
    "local_frame",
    "local_to_global",
    "normal_frames",
    "quadrature",
    "stiffness",
    "symmetric_power",
    "symmetric_product",
    "tabulate",
]
