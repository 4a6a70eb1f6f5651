"""Array idioms, limits and names that every layer uses. It needs numpy alone."""
