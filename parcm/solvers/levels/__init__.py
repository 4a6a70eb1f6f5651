"""The coarse correction of the cycle: polynomials at the vertices, and the levels below them."""
