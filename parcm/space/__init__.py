"""The global space: numbering, frames, constraints and functions."""
