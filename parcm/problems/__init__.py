"""The polyharmonic problem, its boundary conditions and its eigenproblems."""
