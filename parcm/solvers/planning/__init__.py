"""The predicted cost of each solver, and the choice among them."""
