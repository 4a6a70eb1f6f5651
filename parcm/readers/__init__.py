"""Mesh files, read into plain arrays and tags. One rank does this."""
