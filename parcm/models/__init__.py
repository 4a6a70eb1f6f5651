"""What only one kind of equation knows. Each states its form in the engine's terms."""
