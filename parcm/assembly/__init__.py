"""Integrals over cells, boundaries and interfaces, on the Bernstein polynomials of each cell."""
