"""Plates, and the polyharmonic equations that share their form."""
