"""Bounds on input, set above real use, so that a slip is refused before it costs time or memory."""

DIMENSION = 6
DEGREE = 30
CELL_DOFS = 6500  # admits C¹ in 4D (5,985) and degree 30 in 3D (5,456)
REFINEMENTS = 20
LOCAL_REFINEMENTS = 40
LEAST_CELL = 1e-13  # of the largest coordinate
CELLS = 2**40
GEOMETRY_ORDER = 10
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 400
EXPONENT = 1000
EIGENVALUES = 1000
COMPONENTS = 64
DIGITS = 11  # round-off leaves no more
