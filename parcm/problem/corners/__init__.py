"""The singular functions at a plate's corners, as further unknowns beside the DoFs."""
