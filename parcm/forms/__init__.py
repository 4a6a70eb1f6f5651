"""Bilinear forms, loads and norms, on the Bernstein polynomials of each cell."""
