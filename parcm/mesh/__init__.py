"""Distributed simplicial meshes: making, reading, partitioning and refining them."""
