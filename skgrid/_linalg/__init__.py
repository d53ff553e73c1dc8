"""Linear algebra on any array backend. Vectors come in batches, along the first axis."""
