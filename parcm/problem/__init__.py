"""A form with its conditions on one mesh: its residual and its Jacobian."""
