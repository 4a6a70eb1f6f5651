"""The smoother of the cycle: exact solves on the DoFs around each vertex."""
