"""Integrals over the true boundary and over interfaces, and what curves add to the cells beside them."""
