"""Integrals of any formula, evaluated at the quadrature points."""
