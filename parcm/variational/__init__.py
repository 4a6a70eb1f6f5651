"""Users' own forms: their integrals, residuals and Jacobians, and PETSc's nonlinear and time solvers."""
