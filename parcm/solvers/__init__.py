"""Linear and eigenvalue solvers on PETSc, and the choice between them."""
