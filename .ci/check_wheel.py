"""Fails unless the parcm that is imported is an installed one, with its compiled kernel. Prints what it runs on."""

import platform
import sys
from pathlib import Path

import petsc4py

import parcm
from parcm.basics.programs import compiled_kernel
from parcm.runtime.launch import mpi_name

if not Path(parcm.__file__).is_relative_to(sys.prefix):
    sys.exit(f"ci: error: {parcm.__file__} hides the wheel that is installed in {sys.prefix}.")
if compiled_kernel() is None:
    sys.exit("ci: error: the wheel has no compiled kernel that loads.")
print(f"ci: Python {platform.python_version()}, PETSc {petsc4py.__version__}, {mpi_name()}")
