"""Quadrature that misses no patch and no peak: cells are subdivided where bounds on the data call for it."""
