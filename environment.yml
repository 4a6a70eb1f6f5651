# parcm's dependencies from conda-forge, for machines without PETSc or root. jobs/local.sh makes .venv from this.
name: parcm
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - mpich
  - mpi4py
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  # Otherwise the solver may pair BLIS with the reference LAPACK, which is slow.
  - libblas=*=*openblas
  - numpy
  - scipy
  - meshio>=5.3.5
  - h5py
  - netcdf4
  - threadpoolctl
  - array-api-compat>=1.11
  - fenics-ufl>=2025.1
  - matplotlib-base
  # These build parcm and its kernel.
  - c-compiler
  - pip
  - setuptools>=74.1
